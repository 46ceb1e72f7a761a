"""Kelly, Maulloo and Tan's laws, as Low and Lapsley's equations (10) to (13) give them.

The paper leaves the two price functions open; those here are ours.
"""

import math
from dataclasses import dataclass

from ofcproto.laws.base import MAX_PRICE, LinkSample, PathSample, Periodic, SourceLaw
from ofcproto.laws.registry import register
from ofcproto.laws.steps import Stepped
from ofcproto.laws.utilities import Demand

# A flow pays x U'(x), which can be zero at a rate of zero. So it starts at this share of its path's
# capacity.
_SEED = 0.001
# Keeps the penalty finite on a link that is far over capacity.
MAX_LOG_PENALTY = 50.0


@dataclass(slots=True)
class Penalty:
    """The price is a steep function of the load."""

    full_price: float
    steepness: float
    price: float = 0.0

    def update(self, link: LinkSample) -> None:
        fullness = link.load / link.capacity
        power = self.steepness * math.log(fullness) if fullness > 0 else -math.inf
        self.price = self.full_price * math.exp(min(power, MAX_LOG_PENALTY))


class PayingRate(SourceLaw):
    """The rate rises by what the flow is willing to pay, and falls by what it is charged."""

    def __init__(self, demand: Demand, algorithm: "KellyPrimal") -> None:
        super().__init__(demand)
        self._algorithm = algorithm

    def update(self, path: PathSample) -> None:
        step = self._algorithm.step * self._algorithm.intervals_in(path.elapsed_s)
        rate = self.rate or _SEED * path.bottleneck
        willing = rate * self.demand.utility.marginal(rate)
        # Charging for the new rate keeps it positive at any price.
        rise = step and step * willing  # a steep utility can be infinite near a rate of zero
        rate = (rate + rise) / (1 + step * path.price)
        self.rate = self.demand.clamp(min(rate, self.rate + path.bottleneck))


@register("kelly-primal")
@dataclass(frozen=True, kw_only=True)
class KellyPrimal(Periodic):
    """Kelly's primal algorithm: sources integrate, and a price is a function of the load."""

    source_keys = ("step",)
    interval_s: float = 0.025
    step: float = 0.00015
    full_price: float = 60.0
    steepness: float = 40.0

    def link(self) -> Penalty:
        return Penalty(self.full_price, self.steepness)

    def source(self, demand: Demand) -> PayingRate:
        return PayingRate(demand, self)


@dataclass(slots=True)
class SupplyPrice:
    """The price follows the load less a supply, which is capacity * price / (price + softness)."""

    algorithm: "KellyDual"
    price: float = 0.0

    def update(self, link: LinkSample) -> None:
        # The supply is evaluated at the new price; otherwise the price of an underused link would
        # oscillate. The new price is then the positive root of p^2 - lead p - pull.
        step, softness = self.algorithm.step_at(self.price, link.capacity), self.algorithm.softness
        raised = self.price + step * link.load
        lead = raised - step * link.capacity - softness
        pull = raised * softness
        root = math.sqrt(lead * lead + 4 * pull)
        price = (lead + root) / 2 if lead > 0 else 2 * pull / (root - lead)
        self.price = min(price, MAX_PRICE) if link.load or price > softness else 0.0


@register("kelly-dual")
@dataclass(frozen=True, kw_only=True)
class KellyDual(Stepped, Periodic):
    """Kelly's dual algorithm: links integrate, and a rate is a function of the price."""

    gain_per_s = 1.5
    max_gain = 0.3
    interval_s: float = 0.1
    softness: float = 0.02

    def link(self) -> SupplyPrice:
        return SupplyPrice(self)
