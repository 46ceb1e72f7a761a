"""The source laws of Mehyar, Spanos and Low's Table 1.1, with the link laws that suit each.

These sources take no notice of a flow's utility or weight: each implies a utility of its own.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

from ofcproto.errors import InputError
from ofcproto.laws.aqm import Delay, PacketRem, Red
from ofcproto.laws.base import Clocked, Marks, PathSample, SourceLaw
from ofcproto.laws.registry import refuse, register
from ofcproto.laws.rem import check_base
from ofcproto.laws.utilities import Alpha, Demand, Reno1, Reno2, Utility

# A sawtooth's peak is 4/3 of its mean, so halving the peak removes 2/3 of the mean.
_CUT = 2 / 3


@dataclass(frozen=True, kw_only=True)
class Tcp(Clocked):
    """The base class of the TCP models, whose utility follows from their round-trip time."""

    interval_s: float = 0.02
    load: Literal["declared", "measured"] = "measured"

    @abstractmethod
    def utility(self, delay_s: float, unit_pps: float) -> Utility: ...

    def implied_demand(self, demand: Demand, rtt_s: float, unit_pps: float) -> Demand:
        return replace(demand, utility=self.utility(self.round_trip_s(rtt_s), unit_pps))


class RenoRate(SourceLaw):
    """Additive increase, multiplicative decrease: one more packet a round trip, half on a mark."""

    def __init__(self, demand: Demand, algorithm: "Reno") -> None:
        super().__init__(demand)
        self._algorithm = algorithm

    def update(self, path: PathSample) -> None:
        algorithm = self._algorithm
        delay_s = algorithm.round_trip_s(path.least_rtt_s)
        trips = algorithm.intervals_in(path.elapsed_s) * algorithm.interval_s / delay_s
        window = self.rate * path.unit_pps * delay_s
        if algorithm.marks:
            marks: float = path.marked + path.lost
            self.estimate = probability = marks / max(path.received + path.lost, 1)
            kept = math.exp(-_CUT * marks)
        else:
            probability = min(path.price, 1.0)
            marks = probability * window * trips
            kept = 1 - _CUT * marks
        # Reno-1 does not grow for a marked packet, and Reno-2 not in a marked round trip.
        growth = trips - (marks if algorithm.by_round_trip else probability * trips)
        self.rate = self.demand.clamp((window * kept + growth) / (path.unit_pps * delay_s))


@dataclass(frozen=True, kw_only=True)
class Reno(Tcp):
    """The base class of Reno-1 and Reno-2, which read either the probability or real marks."""

    by_round_trip: ClassVar[bool] = False
    feedback: Literal["price", "marks"] = "price"

    def source(self, demand: Demand) -> RenoRate:
        return RenoRate(demand, self)

    def utility(self, delay_s: float, unit_pps: float) -> Utility:
        return (Reno2 if self.by_round_trip else Reno1)(delay_s * unit_pps)

    @property
    def marks(self) -> Marks | None:
        return "even" if self.feedback == "marks" else None

    @property
    def terms(self) -> str:
        return f"feedback {self.feedback}"


@register("reno+red")
@dataclass(frozen=True, kw_only=True)
class RenoRed(Reno):
    """Reno-1 sources with RED links."""

    min_backlog: float = 10.0
    max_backlog: float = 200.0
    max_probability: float = 0.1
    smoothing: float = 0.5

    def __post_init__(self) -> None:
        if self.min_backlog >= self.max_backlog:
            raise InputError("min_backlog is not below max_backlog. Lower one or raise the other.")
        for key in ("max_probability", "smoothing"):
            if getattr(self, key) > 1:
                raise InputError(f"{key} is a share of a whole. Use 1 or less.")

    def link(self) -> Red:
        return Red(self.min_backlog, self.max_backlog, self.max_probability, self.smoothing)


@register("reno+rem")
@dataclass(frozen=True, kw_only=True)
class RenoRem(Reno):
    """Reno-1 sources with REM links."""

    step: float = 0.03
    backlog_weight: float = 0.01
    base: float = 1.01

    def __post_init__(self) -> None:
        check_base(self.base)

    def link(self) -> PacketRem:
        return PacketRem(self.step, self.backlog_weight, self.base)


@register("reno2+red")
@dataclass(frozen=True, kw_only=True)
class Reno2Red(RenoRed):
    """Reno-2 sources, which halve at most once in a round trip, with RED links."""

    by_round_trip: ClassVar[bool] = True


@register("reno2+rem")
@dataclass(frozen=True, kw_only=True)
class Reno2Rem(RenoRem):
    """Reno-2 sources, which halve at most once in a round trip, with REM links."""

    by_round_trip: ClassVar[bool] = True


class VegasRate(SourceLaw):
    """Moves the window by one packet a round trip, towards a target number of queued packets.

    The target is `backlog` packets for each interval of the path's propagation delay.
    """

    def __init__(self, demand: Demand, algorithm: "Vegas") -> None:
        super().__init__(demand)
        self._algorithm = algorithm
        self._window = 0.0

    def update(self, path: PathSample) -> None:
        algorithm = self._algorithm
        delay = algorithm.round_trip_s(path.least_rtt_s) / algorithm.interval_s
        # The paper's round trip includes queueing delay. Sending one window in that time damps the
        # queue.
        trip = delay + path.price
        wanted = algorithm.backlog * delay / path.price * trip if path.price else math.inf
        step = algorithm.intervals_in(path.elapsed_s) / trip
        per_rate = path.unit_pps * algorithm.interval_s * trip
        before = self._window or self.rate * per_rate  # at first, that of the initial rate
        window = min(max(wanted, before - step), before + step)
        self.rate = self.demand.clamp(window / per_rate)
        self._window = self.rate * per_rate


@dataclass(frozen=True, kw_only=True)
class Vegas(Tcp):
    """The base class of the Vegas models, whose price is a queueing delay in intervals."""

    backlog: float = 4.0

    def source(self, demand: Demand) -> VegasRate:
        return VegasRate(demand, self)

    def utility(self, delay_s: float, unit_pps: float) -> Utility:
        return Alpha(self.backlog * delay_s / (self.interval_s**2 * unit_pps))

    @property
    def terms(self) -> str:
        return f"interval {self.interval_s:.6g} s"


@register("vegas+delay")
@dataclass(frozen=True, kw_only=True)
class VegasDelay(Vegas):
    """Vegas sources with plain FIFO links, whose price is their queueing delay."""

    def link(self) -> Delay:
        return Delay(self.interval_s)


@register("vegas+rem")
@dataclass(frozen=True, kw_only=True)
class VegasRem(Vegas):
    """Vegas sources with REM links."""

    step: float = 0.02
    backlog_weight: float = 0.01

    def link(self) -> PacketRem:
        return PacketRem(self.step, self.backlog_weight)


_NO_DELAY = 'Reno needs a probability, and a delay is not one. Use "{0}+red" or "{0}+rem".'
refuse("reno+delay", _NO_DELAY.format("reno"))
refuse("reno2+delay", _NO_DELAY.format("reno2"))
refuse(
    "vegas+red",
    'Vegas needs a price that can rise without limit, and RED\'s stops at 1. Use "vegas+delay" or '
    '"vegas+rem".',
)
