"""Kar, Sarkar and Tassiulas's rate control from a count of congested links, (7) to (10)."""

import math
from dataclasses import dataclass, field
from typing import Literal

from ofcproto.errors import InputError
from ofcproto.laws.base import Clocked, LinkSample, Marks, PathSample, SourceLaw
from ofcproto.laws.marks import mark_exponent
from ofcproto.laws.parameters import OPTIONAL
from ofcproto.laws.registry import register
from ofcproto.laws.utilities import Demand

# The paper assumes a bounded U', which a logarithm's is not. So one echo raises a rate by at most
# this share of the path's capacity.
_MAX_RISE = 0.05
# Thresholds for a rate's net change divided by the sum of its moves: below the first it oscillates
# in place, and above the second it is heading somewhere.
_HOVERING = 0.02
_DRIFTING = 0.06
_MIN_SCALE = 1 / 8
# A measured load counts as too high once its excess adds up to this many times its noise. More
# keeps the links of a long path in step, but makes rates swing further.
_THRESHOLD_NOISES = 24.0
_NOISE_INTERVALS = 32
# Senders' bursts are shorter than this, so any larger excess is real.
_LONGEST_BURST_S = 0.02


@dataclass(slots=True)
class Indicator:
    """The link law: the price is 1 while congested, so a path's price is a count of links."""

    backlog_target: float
    price: float = 0.0

    def update(self, link: LinkSample) -> None:
        backlogged = 0 < self.backlog_target < link.backlog * link.unit_pps
        # A load that is exactly the capacity must not depend on rounding.
        self.price = float(link.load > link.capacity * (1 + 1e-9) or backlogged)


@dataclass(slots=True)
class MeasuredIndicator:
    """An Indicator for counted packets. The paper leaves open how a link estimates its load.

    One interval's count is mostly noise, from rounding and from the senders' timers. But what it
    has too many the next has too few, so the link sums its excess, and changes state only when the
    sum has moved by more than the noise explains.
    """

    price: float = 0.0
    excess: float = 0.0
    total: float = 0.0
    noise: float = 0.0
    """The mean change of the excess from one interval to the next."""

    def update(self, link: LinkSample) -> None:
        excess = (link.load - link.capacity) * link.elapsed_s
        self.noise += (abs(excess - self.excess) - self.noise) / _NOISE_INTERVALS
        threshold = min(_THRESHOLD_NOISES * self.noise, _LONGEST_BURST_S * link.capacity)
        self.excess, self.total = excess, min(max(self.total + excess, 0.0), threshold)
        if excess > 0 and self.total == threshold:
            self.price = 1.0
        elif self.total <= threshold / 2:
            self.price = 0.0


class CountedRate(SourceLaw):
    """The source law: rise by the marginal utility, or fall by the number of congested links."""

    def __init__(self, demand: Demand, algorithm: "Count") -> None:
        super().__init__(demand)
        self._algorithm = algorithm
        self._scale = 1.0
        self._age_s = self._net = self._moved = 0.0

    def update(self, path: PathSample) -> None:
        algorithm, before = self._algorithm, self.demand.clamp(self.rate)
        # The steps that fell due since the last echo are all taken now.
        elapsed_s = min(path.elapsed_s, 4 * algorithm.probe_gap_s(0.0, 0.0) + path.rtt_s)
        steps = self._scale * elapsed_s / algorithm.interval_s
        up, down = algorithm.step_up, algorithm.step_down
        self._age_s += elapsed_s
        if algorithm.steps == "diminishing":
            age = 1 + self._age_s / algorithm.patience_s
            up, down = up / age, down / math.sqrt(age)
        self.estimate = count = self._count(path)
        if count:
            change = -steps * down * count
        else:
            step = steps * up  # it may be zero, and the marginal utility infinite
            change = step and step * self.demand.utility.marginal(before)
        self.rate = self.demand.clamp(before + min(change, _MAX_RISE * path.bottleneck))
        if algorithm.steps == "hovering":
            self._watch(self.rate - before)

    def _count(self, path: PathSample) -> float:
        algorithm = self._algorithm
        if not algorithm.marks:
            return min(path.congested, 1) if algorithm.one_bit else path.congested
        # With n congested links, the share (1 - mark_share)^n of the packets arrives unmarked.
        return mark_exponent(path.received, path.marked, 1 / (1 - algorithm.mark_share))

    def _watch(self, change: float) -> None:
        """Shrink the steps while the rate oscillates in place. Both scale alike, because their
        ratio sets the equilibrium.
        """
        self._net += change
        self._moved += abs(change)
        if self._age_s < self._algorithm.patience_s:
            return
        if abs(self._net) < _HOVERING * self._moved:
            self._scale = max(self._scale / 2, _MIN_SCALE)
        elif abs(self._net) > _DRIFTING * self._moved:
            self._scale = 1.0
        self._age_s = self._net = self._moved = 0.0


@register("count")
@dataclass(frozen=True, kw_only=True)
class Count(Clocked):
    """Rate control from the number of congested links. docs/lab/algorithms.md has its keys."""

    source_keys = ("step_up", "step_down")
    interval_s: float = 0.00025
    step_up: float = 0.001
    step_down: float = 0.005
    steps: Literal["constant", "diminishing", "hovering"] = "constant"
    patience_s: float = 1.0
    backlog_target: float = 0.0
    one_bit: bool = False
    feedback_s: float = 0.004
    """Links update and sources probe this often, unless the interval is longer."""
    mark_share: float = field(default=0.0, metadata=OPTIONAL)
    """If set, a congested link marks this share of its packets, and sources infer the count."""

    def __post_init__(self) -> None:
        if self.mark_share >= 1:
            raise InputError(
                "with every packet marked, one congested link looks like many. "
                "Use a mark_share below 1, such as 0.3, or one_bit = true."
            )
        if self.mark_share and self.one_bit:
            raise InputError("mark_share and one_bit both say what a source hears. Remove one.")

    def link(self) -> Indicator | MeasuredIndicator:
        # Waiting for a sum would let the backlog overshoot its target.
        is_summed = self.measures_load and not self.backlog_target
        return MeasuredIndicator() if is_summed else Indicator(self.backlog_target)

    def source(self, demand: Demand) -> CountedRate:
        return CountedRate(demand, self)

    def check_utility(self, name: str) -> None:
        """Any concave utility will do."""

    def link_interval_s(self, flows: int) -> float:
        return max(self.interval_s, self.feedback_s)

    def probe_gap_s(self, affordable_s: float, rtt_s: float) -> float:
        return self.source_interval_s or self.link_interval_s(1)

    def mark_probability(self, price: float) -> float:
        return self.mark_share if price else 0.0

    @property
    def marks(self) -> Marks | None:
        return "random" if self.mark_share else None

    @property
    def terms(self) -> str:
        return f"mark_share {self.mark_share!r}" if self.mark_share else ""
