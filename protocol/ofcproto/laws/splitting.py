"""How a flow with several paths divides its demand among them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from ofcproto.laws.classes import Claim, fill
from ofcproto.laws.utilities import Demand, Utility

# How much of a link's price change a source expects from each other priced link on its path.
# At 0.5 or less, links that carry the same flows could overshoot together for ever.
COUPLING = 0.6


def coupling_gain(congested: int) -> float:
    """How far a path's price is expected to move, when one of its priced links moves by 1."""
    return 1 + COUPLING * max(congested - 1, 0)


@dataclass(slots=True)
class PathState:
    """What a splitter knows about one of a flow's paths."""

    price: float = 0.0
    bottleneck: float = 0.0
    up: bool = False
    delivery: float = 1.0
    """The share of its packets that arrive."""
    echoes: int = 0
    """The number of echoes so far."""
    asked_s: float = -math.inf
    """When the probe that brought the price was sent."""
    congested: int = 0
    """The number of its links that have a price."""
    equal_rate: float = 0.0
    """An equal share of its most crowded link."""


class Splitter(Protocol):
    """Divides a flow's demand among its paths. Each path then runs the source law on its part."""

    def update(self, demand: Demand, paths: Sequence[PathState], now: float) -> bool:
        """Called after each echo. Return whether the demands change."""

    def demands(self, demand: Demand, paths: Sequence[PathState]) -> list[Demand]:
        """One for each path. At least one path is up, and paths may have been added."""

    def start_from(self, rates: Sequence[float]) -> None:
        """Take a scenario's initial rate for each path, before the first update."""


@dataclass(frozen=True, slots=True)
class Portion(Utility):
    """The utility s U(x / s), whose demand at any price is the share s of U's."""

    whole: Utility
    share: float
    steepness: float = 1.0
    """Links are told of a curve that is so much steeper, since the share moves with the price."""

    def marginal(self, rate: float) -> float:
        return self.whole.marginal(rate / self.share)

    def rate_at(self, price: float) -> float:
        return self.share * self.whole.rate_at(price)

    def curve(self, rate: float) -> tuple[float, float, float]:
        reach, scale, exponent = self.whole.curve(rate / self.share)
        return self.share * reach, scale, self.steepness * exponent


# An expensive path keeps this share, so that it goes on hearing its price.
_LEAST_SHARE = 0.001
# The gains on a path's price error and on the change of that error.
_INTEGRAL_GAIN = 1.3
_PROPORTIONAL_GAIN = 1.1
# A path with a small share moves as one with this share would, if its links have room for that.
_STRIDE = 0.25
# A step gives up at most this part of a share.
_MOST_FALL = 0.5
# A step has overshot if the error changes sign and keeps this much of its size. Steps then shrink,
# until the error stays on one side.
_OVERSHOT = 0.4
_CALM_DOWN, _CALM_UP, _LEAST_CALM = 0.7, 1.3, 0.02
# A price that is too low to hold a flow below its maximum rate counts for this much.
_UNFELT = 0.05
# No price slows a minimum rate, so no path is given more of one than this part of its capacity.
_NEARLY_FULL = 0.98
_MOST_FACTOR = 3.0
_LEAST_ELASTICITY = 0.02
# Prices closer than this count as equal.
_TIE = 0.0003


@dataclass(slots=True)
class _PathShare:
    """One path's share of a flow, and the state of the controller that adjusts it."""

    share: float = 0.0
    error: float | None = None
    """The logarithm of the flow's mean price over this path's, at the last step."""
    stepped_s: float = -math.inf
    calm: float = 1.0
    """The part of the gains that is used."""
    steepness: float = 1.0

    def step(
        self, error: float, share: float, room: float, softness: float, congested: int
    ) -> float:
        """The change in a `share` of the flow. `room` is the path's equal rate, as such a share."""
        last, self.error = error if self.error is None else self.error, error
        if error < 0 and share <= 1.5 * _LEAST_SHARE:
            self.steepness = 1.0
            return 0.0
        if abs(error) < _TIE:
            return 0.0
        if error * last > 0:
            self.calm = min(self.calm * _CALM_UP, 1.0)
        elif abs(error) > _OVERSHOT * abs(last):
            self.calm = max(self.calm * _CALM_DOWN, _LEAST_CALM)
        # The path's links each expect the others to move too, which allows for part of this.
        self.steepness = 1 + self.calm * _INTEGRAL_GAIN * (1 - share) / coupling_gain(congested)
        stride = max(share, min(_STRIDE, room))
        step = _INTEGRAL_GAIN * stride * error + _PROPORTIONAL_GAIN * share * (error - last)
        return min(max(self.calm * softness * step, -_MOST_FALL * share), stride)


@dataclass(slots=True)
class ProportionalSplitter:
    """`auto`'s splitter: a path's share grows while its price is below the flow's mean price.

    Each path takes a step as soon as the links have answered its last one. It tells them how its
    share will follow their price, so they allow for that and do not overshoot.
    """

    _shares: list[_PathShare] = field(default_factory=list)

    def update(self, demand: Demand, paths: Sequence[PathState], now: float) -> bool:
        live = self._live(paths)
        if len(live) < 2:
            return False
        total = sum([part.share for _, part in live])
        shares = [part.share / total for _, part in live]
        prices = [path.price / path.delivery for path, _ in live]
        wanted = demand.rate_at(mean := _mean(prices, shares))
        # With a steep demand curve, a small change of share moves the price far.
        softness = min(1.0, _elasticity(demand.utility, wanted, mean))
        errors, claims, has_changed = _errors(prices, shares, demand), [], False
        for (path, part), share, error in zip(live, shares, errors, strict=True):
            step, steepness = 0.0, part.steepness
            # A first echo has a price from before the path declared any rate.
            if path.echoes > 1 and path.asked_s >= part.stepped_s:
                part.stepped_s = now
                room = path.equal_rate / wanted if wanted else 0.0
                step = part.step(error, share, room, softness, path.congested)
            has_changed = has_changed or bool(step) or part.steepness != steepness
            most = _NEARLY_FULL * path.bottleneck / demand.min_rate if demand.min_rate else math.inf
            claims.append(Claim(share + step, 0.0, max(most, _LEAST_SHARE)))
        if has_changed:
            shares = fill(1.0, claims)
            for (_, part), share in zip(live, shares, strict=True):
                part.share = total * max(share / sum(shares), _LEAST_SHARE)
        return has_changed

    def demands(self, demand: Demand, paths: Sequence[PathState]) -> list[Demand]:
        total = sum(part.share for _, part in self._live(paths))
        return [
            portion(demand, part.share / total, part.steepness)
            if path.up
            else Demand(demand.utility, 0.0, 0.0)
            for path, part in zip(paths, self._shares, strict=True)
        ]

    def start_from(self, rates: Sequence[float]) -> None:
        self._shares = [_PathShare(max(rate, _LEAST_SHARE * sum(rates))) for rate in rates]

    def _live(self, paths: Sequence[PathState]) -> list[tuple[PathState, _PathShare]]:
        """A path starts with a share in proportion to its capacity, and keeps it while down."""
        self._shares += [_PathShare() for _ in paths[len(self._shares) :]]
        live = [(path, part) for path, part in zip(paths, self._shares, strict=True) if path.up]
        for path, part in live:
            part.share = part.share or path.bottleneck
        if len(live) == 1:
            live[0][1].steepness = 1.0
        return live


def portion(demand: Demand, share: float, steepness: float = 1.0) -> Demand:
    """One path's part of a flow's demand."""
    utility = Portion(demand.utility, share, steepness)
    return Demand(utility, share * demand.min_rate, share * demand.max_rate)


def _mean(prices: Sequence[float], shares: Sequence[float]) -> float:
    return sum([price * share for price, share in zip(prices, shares, strict=True)])


def _errors(prices: Sequence[float], shares: Sequence[float], demand: Demand) -> list[float]:
    """How much cheaper each path is than the flow's mean.

    The least overload takes a price from zero to where it slows a flow at its maximum rate. Only
    what lies above that says how large the overload is.
    """
    least = demand.utility.marginal(demand.max_rate) if demand.max_rate < math.inf else 0.0
    felt = [max(price, least) for price in prices] if least < math.inf else prices
    mean, felt_mean = _mean(prices, shares), _mean(felt, shares)
    return [
        max(_log_ratio(felt_mean, felt_price), _UNFELT * _log_ratio(mean, price), key=abs)
        for price, felt_price in zip(prices, felt, strict=True)
    ]


def _log_ratio(mean: float, price: float) -> float:
    if not (mean and price):
        return math.copysign(math.log(_MOST_FACTOR), mean - price) if mean or price else 0.0
    return min(max(math.log(mean / price), -math.log(_MOST_FACTOR)), math.log(_MOST_FACTOR))


def _elasticity(utility: Utility, rate: float, price: float) -> float:
    """The price elasticity of demand: the relative fall in rate for a relative rise in price."""
    if not (0 < rate < math.inf and price):
        return 1.0
    reach, scale, exponent = utility.curve(rate)
    slope = reach * exponent / scale if scale else math.inf
    return max(slope * max(price, utility.marginal(rate)) / rate, _LEAST_ELASTICITY)
