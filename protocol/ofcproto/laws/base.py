"""The interfaces of control laws. Rates are in the network's `unit`; laws see no packets or clocks.

An algorithm is a frozen dataclass of parameters that makes one law for each link and one for each
source. Its fields are the keys of `[control]`; a field that ends in `_s` is a time, and its key has
no suffix.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Protocol, Self

from ofcproto.errors import InputError
from ofcproto.laws.parameters import OPTIONAL, check_arguments
from ofcproto.laws.splitting import Splitter
from ofcproto.laws.utilities import CURVED, Demand

Marks = Literal["even", "random"]
AlongPath = Literal["sum", "greatest", "least"]

# The largest price that a probe can carry. A law whose price can grow exponentially stops here,
# because an infinite price would never come down again.
MAX_PRICE = 3.4e38
# A probe carries a link's load in one byte, as a percentage of its capacity.
MAX_FULLNESS = 2.55


@dataclass(slots=True)
class Declaration:
    """What a link knows of one flow that crosses it."""

    rate: float = 0.0
    hints: tuple[float, ...] = ()
    """Numbers that the source's law passes to the links' laws."""
    seen_price: float = 0.0
    """This link's contribution to the path price on which the source based this declaration."""
    upstream_rise: float = 0.0
    """How much the links before this one have raised the path price since then."""
    loop_s: float = 0.0
    """The loop delay: from this link stamping that price to this declaration arriving."""


@dataclass(slots=True)
class LinkSample:
    """The input of a link law: what the link saw in one update interval."""

    load: float
    """Declared or measured, as the algorithm asks, with control traffic where that counts."""
    capacity: float
    backlog: float
    """In units of rate times seconds. It is the longer of the virtual queue and the real one."""
    elapsed_s: float
    flows: Collection[Declaration]
    unit_pps: float = 1.0
    """The packets a second in a rate of 1."""
    is_learnt: bool = False
    """Whether the capacity follows measurements, and so changes from one sample to the next."""
    tick_scale: float = 1.0
    """The algorithm's `tick_scale`."""
    drain_s: float = 0.0
    """With a learnt capacity, the time in which the flows can clear a backlog."""

    def __post_init__(self) -> None:
        # Rounding can leave a difference just below zero, and a law may take its logarithm.
        if not (self.load >= 0 and self.backlog >= 0 and self.elapsed_s >= 0):
            self.load, self.backlog = max(0.0, self.load), max(0.0, self.backlog)
            self.elapsed_s = max(0.0, self.elapsed_s)


@dataclass(slots=True)
class PathSample:
    """The input of a source law: what one echo reports about the path."""

    price: float
    congested: int
    """How many of the path's links have a price."""
    bottleneck: float
    """The least capacity on the path."""
    rtt_s: float
    """Smoothed. `last_rtt_s` is the round trip of this echo alone."""
    elapsed_s: float
    """The time since the previous echo."""
    declared: float
    """The rate that the echoed probe told the links."""
    fullness: float
    """The highest load on the path as a share of its link's capacity, up to 2.55."""
    least_rtt_s: float = 0.0
    unit_pps: float = 1.0
    """The packets a second in a rate of 1."""
    received: int = 0
    """Data packets received since the previous echo; `marked` and `lost` cover the same time. All
    are zero unless links mark.
    """
    marked: int = 0
    lost: int = 0
    last_rtt_s: float = 0.0

    def __post_init__(self) -> None:
        # As in a LinkSample, no law has to expect a negative value.
        if not (self.price >= 0 and self.elapsed_s >= 0 and self.declared >= 0):
            self.price, self.declared = max(0.0, self.price), max(0.0, self.declared)
            self.elapsed_s = max(0.0, self.elapsed_s)


class LinkLaw(Protocol):
    """Sets one link's `price`, once in each update interval."""

    price: float

    def update(self, link: LinkSample) -> None: ...


class SourceLaw(ABC):
    """Sets `rate` from each echo. `demand` is replaced when the flow's weight changes."""

    rate: float = 0.0
    declared: float | None = None
    """The rate to tell the links, if it is not `rate`."""
    hints: tuple[float, ...] = ()
    """Up to seven numbers for the links' laws."""
    estimate: float | None = None
    """The path price as the law has inferred it, if it does not read it from the echo."""

    def __init__(self, demand: Demand) -> None:
        self.demand = demand

    def start_from(self, rate: float) -> None:
        """Take a scenario's initial rate, before the first update."""
        self.rate = rate

    @abstractmethod
    def update(self, path: PathSample) -> None: ...


class Coordinator(Protocol):
    """The part of a central algorithm that sees every flow, and steers their laws."""

    def update(
        self, sources: Sequence[tuple[SourceLaw, PathSample]], splitters: Sequence[Splitter]
    ) -> None: ...


def combine(along_path: AlongPath, so_far: float, price: float) -> float:
    """A path's price after one more link. A link whose price is zero has no say."""
    if along_path == "sum" or not (so_far and price):
        return so_far + price
    return max(so_far, price) if along_path == "greatest" else min(so_far, price)


class BestResponse(SourceLaw):
    """Low and Lapsley's source law: the rate that maximises utility less the path's cost."""

    # A flow with no maximum would want an infinite rate at a zero price. Its cap must exceed the
    # bottleneck, or a lone flow would never raise the price.
    OVERSHOOT = 1.25

    def update(self, path: PathSample) -> None:
        self.rate = self.respond(path.price, path)

    def respond(self, price: float, path: PathSample) -> float:
        rate = self.demand.rate_at(price)
        if self.demand.max_rate == math.inf:
            return min(rate, max(self.OVERSHOOT * path.bottleneck, self.demand.min_rate))
        return rate


@dataclass(frozen=True, kw_only=True)
class Algorithm(ABC):
    """The base class of a control algorithm: its parameters, and a factory for its laws.

    A subclass must define `link`, `link_interval_s` and `probe_gap_s`; `Periodic` supplies the
    last two. Every other member has a default. They are grouped below by who reads them.
    """

    source_keys: ClassVar[tuple[str, ...]] = ()
    """The fields that only sources read, and that a scenario may set for one flow."""
    tick_scale: ClassVar[float] = 1.0
    """Multiplies the times that suit a host's millisecond timers. Only the simulator lowers it."""

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        # Checked here because a subclass's `__post_init__` need not call ours.
        check_arguments(cls, positional, named)
        return super().__new__(cls)

    def changed(self, changes: Iterable[tuple[str, Any]]) -> Self:
        """The algorithm as a link or a source runs it that has some parameters of its own."""
        named = dict(changes)
        return replace(self, **named).on_tick_scale(self.tick_scale) if named else self

    def on_tick_scale(self, tick_scale: float) -> Self:
        scaled = copy.copy(self)
        object.__setattr__(scaled, "tick_scale", tick_scale)
        return scaled

    # The laws.

    @abstractmethod
    def link(self) -> LinkLaw:
        """Make the law that prices one link."""

    def source(self, demand: Demand) -> SourceLaw:
        """Make the law that sets one flow's rate."""
        return BestResponse(demand)

    def splitter(self) -> Splitter:
        """Make the law that divides one flow's demand among several paths."""
        raise InputError(
            'this algorithm takes one path for each flow. Use one, or "auto" or "proximal".'
        )

    def coordinator(self) -> Coordinator | None:
        """Make the central part, if the algorithm has one. It then runs only in lock-step."""
        return None

    def check_utility(self, name: str) -> None:
        """Raise InputError if the source's law cannot serve a utility."""
        if name not in CURVED:
            raise InputError(
                f'the utility "{name}" is not strictly concave, so under this algorithm no price '
                f'would settle the rate. Use the algorithm "count" or "proximal", or a '
                f"utility from: {', '.join(CURVED)}."
            )

    # Read by a daemon, to run a link.

    @abstractmethod
    def link_interval_s(self, flows: int) -> float:
        """The time between price updates on a link that carries this many flows."""

    def update_after(self, flows: int) -> float:
        """The number of probes after which a link updates without waiting for its interval."""
        return math.inf

    def mark_probability(self, price: float) -> float:
        """The share of data packets that a link marks at a price, if `marks` is set."""
        return min(price, 1.0)

    @property
    def marks(self) -> Marks | None:
        """How links choose the data packets that they mark. None means that they mark none."""
        return None

    @property
    def along_path(self) -> AlongPath:
        """How the prices of a path's links make the one that its source hears."""
        return "sum"

    @property
    def measures_load(self) -> bool:
        """Whether a link's load is the traffic it counted, not the sum of declared rates."""
        return False

    @property
    def adapts(self) -> bool:
        """Whether the configured capacity is only a ceiling, and the real one is estimated."""
        return False

    @property
    def has_classes(self) -> bool:
        """Whether a link can be divided between classes, which takes `auto`'s demand curves."""
        return False

    @property
    def max_backlog_s(self) -> float:
        """The size of a link's virtual queue, in seconds at the link's capacity."""
        return math.inf

    @property
    def windows(self) -> tuple[int, int]:
        """How many declared rates a link averages, and how many prices a source averages."""
        return 1, 1

    @property
    def follows_price(self) -> bool:
        """Whether a source sends at most its best response to the price, which can be policed."""
        return type(self).source is Algorithm.source

    @property
    def terms(self) -> str:
        """The parameters that give a price or a mark its meaning. Neighbours must agree on them."""
        return ""

    # Read by a source, to probe and to pace.

    @abstractmethod
    def probe_gap_s(self, affordable_s: float, rtt_s: float) -> float:
        """The time to a source's next probe. `affordable_s` is the gap that its budget allows."""

    @property
    def hurries(self) -> bool:
        """Whether a source saves unused probe budget, to probe faster while its rate changes."""
        return False

    @property
    def catch_up(self) -> float:
        """The share by which a source may exceed its rate, to make up for a late timer."""
        return 0.2

    # What the sources maximise, which decides the optimum.

    def implied_demand(self, demand: Demand, rtt_s: float, unit_pps: float) -> Demand:
        """What a source maximises in effect, if its law ignores the flow's utility."""
        return demand

    @property
    def heeds_utility(self) -> bool:
        """False if the law ignores the flow's utility, and `implied_demand` replaces it."""
        return type(self).implied_demand is Algorithm.implied_demand


@dataclass(frozen=True, kw_only=True)
class Clocked(Algorithm):
    """The base class of algorithms whose links update at a configured interval."""

    interval_s: float = 0.5
    load: Literal["declared", "measured"] = "declared"
    source_interval_s: float = field(default=0.0, metadata=OPTIONAL)
    """The time between a source's updates. With zero it answers each price as soon as it can."""

    def link_interval_s(self, flows: int) -> float:
        return self.interval_s

    def probe_gap_s(self, affordable_s: float, rtt_s: float) -> float:
        # One probe fetches a price and the next declares the response. With four probes in an
        # interval both happen within it, as in the papers' synchronous model, even if one is lost.
        soonest_s = min(max(affordable_s, self.interval_s / 4), self.interval_s)
        return self.source_interval_s or soonest_s

    def intervals_in(self, elapsed_s: float) -> float:
        """The number of steps that a source takes for one echo, capped in case echoes were lost."""
        return min(elapsed_s / self.interval_s, 4.0)

    def round_trip_s(self, rtt_s: float) -> float:
        """The round trip of the papers' models, in which feedback takes at least one interval."""
        return max(rtt_s, self.interval_s)

    @property
    def measures_load(self) -> bool:
        return self.load == "measured"


@dataclass(frozen=True, kw_only=True)
class Periodic(Clocked):
    """A clocked algorithm with the averaging of Low and Lapsley's asynchronous version."""

    average_rates: int = 1
    average_prices: int = 1

    @property
    def windows(self) -> tuple[int, int]:
        return int(self.average_rates), int(self.average_prices)
