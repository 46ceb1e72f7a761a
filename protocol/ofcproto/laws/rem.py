"""Random exponential marking: the link law of Mehyar, Spanos and Low's Table 1.1, with sources that
see only the mark bit, as Low and Lapsley's section I-B outlines."""

import math
from dataclasses import dataclass, field

from ofcproto.averages import LatestMean
from ofcproto.errors import InputError
from ofcproto.laws.base import MAX_PRICE, BestResponse, Clocked, LinkSample, Marks, PathSample
from ofcproto.laws.marks import MarkWindow, mark_exponent
from ofcproto.laws.parameters import OPTIONAL
from ofcproto.laws.registry import register
from ofcproto.laws.steps import Stepped
from ofcproto.laws.utilities import Demand

# A flow that sent nothing would never learn that the price had fallen.
_MIN_PACKETS_PER_INTERVAL = 0.05
# The share of its backlog that a link sets out to drain in a second, by default.
_DRAIN_PER_S = 0.15


@dataclass(slots=True)
class RemPrice:
    """The price follows excess demand and backlog, so both are zero in equilibrium."""

    algorithm: "Rem"
    past: LatestMean
    price: float = 0.0

    def update(self, link: LinkSample) -> None:
        algorithm = self.algorithm
        drain = algorithm.backlog_weight * link.backlog / algorithm.interval_s
        step = algorithm.step_at(self.price, link.capacity)
        price = self.past.add(self.price) + step * (drain + link.load - link.capacity)
        self.price = min(max(0.0, price), MAX_PRICE)


class MarkedRate(BestResponse):
    """Infers the path price q from the share of packets that arrive unmarked, which is base^-q."""

    def __init__(self, demand: Demand, algorithm: "Rem") -> None:
        super().__init__(demand)
        self._algorithm = algorithm
        self._marks = MarkWindow()

    def update(self, path: PathSample) -> None:
        algorithm, marks = self._algorithm, self._marks
        marks.add(path, algorithm.window, algorithm.interval_s)
        self.estimate = mark_exponent(marks.packets, marks.marked, algorithm.base)
        minimum = _MIN_PACKETS_PER_INTERVAL / algorithm.interval_s / path.unit_pps
        self.rate = self.demand.clamp(max(self.respond(self.estimate, path), minimum))


def check_base(base: float) -> None:
    if base <= 1:
        raise InputError(f"a base of {base:g} would mark no packet. Use one above 1, such as 1.01.")


@register("rem")
@dataclass(frozen=True, kw_only=True)
class Rem(Stepped, Clocked):
    """Random exponential marking: links signal their price with one bit in each data packet."""

    gain_per_s = 0.7
    max_gain = 0.25
    source_keys = ("window",)
    interval_s: float = 0.1
    backlog_weight: float = 0.0
    """Zero selects a default that suits the interval."""
    base: float = 1.01
    window: int = 100
    marking: Marks = "even"
    past_prices: int = field(default=1, metadata=OPTIONAL)
    """How many of its latest prices a link averages before a step, which offsets some delay."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_base(self.base)
        weight = self.backlog_weight or float(f"{min(_DRAIN_PER_S * self.interval_s, 0.1):.3g}")
        object.__setattr__(self, "backlog_weight", weight)

    def link(self) -> RemPrice:
        return RemPrice(self, LatestMean(int(self.past_prices)))

    def source(self, demand: Demand) -> MarkedRate:
        return MarkedRate(demand, self)

    def mark_probability(self, price: float) -> float:
        return 1 - math.pow(self.base, -price)

    @property
    def marks(self) -> Marks:
        return self.marking

    @property
    def terms(self) -> str:
        return f"base {self.base!r}"
