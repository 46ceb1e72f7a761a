"""What a control law is. Laws count rates in the network's `unit`, and see no packets or clocks.

An algorithm is a frozen dataclass of parameters that makes one law for each link and one for
each source. Its fields are the keys of `[control]`; a field that ends in `_s` is a time, and its
key has no suffix.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, Protocol

from ofcproto.errors import InputError
from ofcproto.laws.splitting import Splitter
from ofcproto.laws.utilities import CURVED, Demand

Marks = Literal["even", "random"]


@dataclass(slots=True)
class Declaration:
    """What a link knows of one flow that crosses it."""

    rate: float = 0.0
    hints: tuple[float, ...] = ()
    """Whatever the source's law tells the links' laws."""
    seen_price: float = 0.0
    """This link's part of the path price that the source had heard when it declared."""
    upstream_rise: float = 0.0
    """How much the links before this one have raised the path price since then."""
    loop_s: float = 0.0
    """The time from that price's stamp to the declaration's arrival."""


@dataclass(slots=True)
class LinkSample:
    """One interval on a link."""

    load: float
    """Declared or measured, as the algorithm asks, with control traffic where that counts."""
    capacity: float
    backlog: float
    """Rate times seconds: the virtual queue, or the real one if that is longer."""
    elapsed_s: float
    flows: Collection[Declaration]
    unit_pps: float = 1.0
    """The packets a second in a rate of 1."""


@dataclass(slots=True)
class PathSample:
    """What one echo tells a source."""

    price: float
    congested: int
    """How many of the path's links have a price."""
    bottleneck: float
    """The least capacity on the path."""
    rtt_s: float
    elapsed_s: float
    """Since the previous echo."""
    declared: float
    """The rate that the echoed probe told the links."""
    fullness: float
    """The highest load on the path as a share of its link's capacity, up to 2.55."""
    least_rtt_s: float = 0.0
    unit_pps: float = 1.0
    """The packets a second in a rate of 1."""
    received: int = 0
    """Data packets since the previous echo, as are the next two. Zero unless links mark."""
    marked: int = 0
    lost: int = 0


class LinkLaw(Protocol):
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

    @abstractmethod
    def update(self, path: PathSample) -> None: ...


class BestResponse(SourceLaw):
    """Low and Lapsley's source law: the rate that is worth most at the path's price."""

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
    """The parts of an algorithm that links and sources ask for, with the usual answers."""

    @abstractmethod
    def link(self) -> LinkLaw: ...

    def source(self, demand: Demand) -> SourceLaw:
        return BestResponse(demand)

    def splitter(self) -> Splitter:
        """How a flow divides its demand among several paths."""
        raise InputError(
            'this algorithm takes one path for each flow. Use one, or "auto" or "proximal".'
        )

    @abstractmethod
    def link_interval_s(self, flows: int) -> float:
        """The time until a link that carries so many flows next updates its price."""

    def update_after(self, flows: int) -> float:
        """The number of probes after which a link updates without waiting for its interval."""
        return math.inf

    @abstractmethod
    def probe_gap_s(self, affordable_s: float, rtt_s: float) -> float:
        """The time to a source's next probe. Probing every `affordable_s` keeps to its budget."""

    def check_utility(self, name: str) -> None:
        """Raise InputError if the source's law cannot serve a utility."""
        if name not in CURVED:
            raise InputError(
                f'the utility "{name}" is not strictly concave, so under this algorithm no price '
                f'would settle the rate. Use the algorithm "count" or "proximal", or a '
                f"utility from: {', '.join(CURVED)}."
            )

    def implied_demand(self, demand: Demand, rtt_s: float, unit_pps: float) -> Demand:
        """What a source maximises in effect, if its law takes no notice of its utility."""
        return demand

    def mark_probability(self, price: float) -> float:
        return min(price, 1.0)

    @property
    def marks(self) -> Marks | None:
        """How links choose the data packets that they mark, if they mark any."""
        return None

    @property
    def follows_price(self) -> bool:
        """Whether a source sends at most its best response to the price in its echoes."""
        return type(self).source is Algorithm.source

    @property
    def heeds_utility(self) -> bool:
        """False if `implied_demand` takes the place of the flow's own."""
        return True

    @property
    def has_prices(self) -> bool:
        """Whether what the links signal can be compared with the optimal prices."""
        return True

    @property
    def watches_queue(self) -> bool:
        """Whether the backlog is part of what a run shows."""
        return False

    @property
    def price_range(self) -> tuple[float, float]:
        """The optimal path prices for which these parameters work."""
        return 0.0, math.inf

    @property
    def terms(self) -> str:
        """The parameters, in words, on which the meaning of a price or a mark depends."""
        return ""

    @property
    def gradient_step(self) -> float | None:
        """The step, if Low and Lapsley's Theorem 1 bounds it."""
        return None

    @property
    def adapts(self) -> bool:
        """Whether a link's capacity is a ceiling, below which it is learnt."""
        return False

    @property
    def hurries(self) -> bool:
        """Whether a source saves up its probe budget, to spend while its rate is changing."""
        return False

    @property
    def catch_up(self) -> float:
        """How much faster than its rate a source may send, to make up for a late timer."""
        return 0.2

    @property
    def max_backlog_s(self) -> float:
        """The size of a link's virtual queue."""
        return math.inf

    @property
    def measures_load(self) -> bool:
        return False

    @property
    def windows(self) -> tuple[int, int]:
        """How many declared rates a link averages, and how many prices a source does."""
        return 1, 1


@dataclass(frozen=True, kw_only=True)
class Clocked(Algorithm):
    """An algorithm whose links update at an interval that the file sets."""

    interval_s: float = 0.5
    load: Literal["declared", "measured"] = "declared"

    def link_interval_s(self, flows: int) -> float:
        return self.interval_s

    def probe_gap_s(self, affordable_s: float, rtt_s: float) -> float:
        # One probe fetches a price and the next declares the answer. At four to an interval both
        # fit, as in the papers' lock-step model, even if one is lost.
        return min(max(affordable_s, self.interval_s / 4), self.interval_s)

    def intervals_in(self, elapsed_s: float) -> float:
        """How many steps a source takes for an echo. A long silence earns only a few."""
        return min(elapsed_s / self.interval_s, 4.0)

    def round_trip_s(self, rtt_s: float) -> float:
        """The round trip of the papers' models, in which no news is quicker than an interval."""
        return max(rtt_s, self.interval_s)

    @property
    def measures_load(self) -> bool:
        return self.load == "measured"


@dataclass(frozen=True, kw_only=True)
class Periodic(Clocked):
    """The same, with the averaging of Low and Lapsley's asynchronous algorithm."""

    average_rates: int = 1
    average_prices: int = 1

    @property
    def windows(self) -> tuple[int, int]:
        return self.average_rates, self.average_prices
