"""Lin and Shroff's algorithm A, section 3.2, for flows with several paths.

A flow's rates maximise its utility less their price and less a penalty for straying from anchors.
The anchors then follow the rates, so the penalty vanishes at the optimum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from ofcproto.errors import InputError
from ofcproto.laws.base import BestResponse, Clocked, Coordinator, LinkSample, PathSample, SourceLaw
from ofcproto.laws.best_split import split
from ofcproto.laws.parameters import Endless
from ofcproto.laws.registry import register
from ofcproto.laws.splitting import PathState, Splitter
from ofcproto.laws.utilities import Demand

# Every path declares at least this share of its capacity. At zero it would count as idle, and its
# price would go stale.
_TOKEN = 1e-18
# With K = infinity, prices have converged once a step changes none by more than this share.
_AT_REST = 1e-6


@dataclass(slots=True)
class ProximalPrice:
    """The link law, equation (11): the price follows excess demand."""

    algorithm: "Proximal"
    price: float = 0.0
    age_s: float = 0.0

    def update(self, link: LinkSample) -> None:
        step = self.algorithm.step * self.algorithm.shrinking(self.age_s)
        self.price = max(0.0, self.price + step * (link.load - link.capacity))
        self.age_s = self.age_s + link.elapsed_s if link.flows else 0.0


class ProximalSplitter:
    """Sets a flow's path rates and moves their anchors, by equation (12), on the source's clock."""

    def __init__(self, algorithm: "Proximal") -> None:
        self._algorithm = algorithm
        self.anchors: list[float] = []
        self.is_called = False
        """With K = infinity, whether the coordinator has called for the anchors to move."""
        self._prices: list[float] = []
        self._asked: object = None
        self._found: list[float] = []
        self._started_s = self._due_s = math.nan

    def update(self, demand: Demand, paths: Sequence[PathState], now: float) -> bool:
        algorithm = self._algorithm
        period_s = algorithm.updates * algorithm.interval_s
        if math.isnan(self._started_s):
            # The links' timers may have started with this flow. An offset of half an interval keeps
            # the anchors from moving at the same instant as the prices.
            self._started_s, self._due_s = now, now + period_s - algorithm.interval_s / 2
        before, self._prices = self._prices, [path.price for path in paths]
        if self.is_called:
            self.is_called = False
        elif now >= self._due_s:
            self._due_s += period_s * (1 + (now - self._due_s) // period_s)
        else:
            return before != self._prices
        step = algorithm.anchor_step * algorithm.shrinking(now - self._started_s)
        pairs = zip(self.rates(demand, paths), self.anchors, strict=True)
        self.anchors = [anchor + step * (rate - anchor) for rate, anchor in pairs]
        return True

    def start_from(self, rates: Sequence[float]) -> None:
        self.anchors = list(rates)

    def rates(self, demand: Demand, paths: Sequence[PathState]) -> list[float]:
        self.anchors += [0.0] * (len(paths) - len(self.anchors))
        live = [index for index, path in enumerate(paths) if path.up]
        maximum = demand.max_rate
        if maximum == math.inf:
            capacity = sum(paths[index].bottleneck for index in live)
            maximum = max(BestResponse.OVERSHOOT * capacity, demand.min_rate)
        prices, anchors = [paths[i].price for i in live], [self.anchors[i] for i in live]
        # Most echoes repeat the previous price, so the last solution is cached.
        if (asked := (demand, prices, anchors, maximum)) != self._asked:
            stiffness, marginal = self._algorithm.stiffness, demand.utility.marginal
            self._found = split(marginal, prices, anchors, stiffness, demand.min_rate, maximum)
            self._asked = asked
        found = iter(self._found)
        return [next(found) if path.up else 0.0 for path in paths]

    def demands(self, demand: Demand, paths: Sequence[PathState]) -> list[Demand]:
        pairs = zip(self.rates(demand, paths), paths, strict=True)
        rates = (max(rate, min(_TOKEN * path.bottleneck, demand.max_rate)) for rate, path in pairs)
        return [Demand(demand.utility, rate, rate) for rate in rates]


class ProximalRate(SourceLaw):
    """The source law of one path. If the flow has several, the splitter fixes each one's rate."""

    def __init__(self, demand: Demand, algorithm: "Proximal") -> None:
        super().__init__(demand)
        self.splitter = ProximalSplitter(algorithm)
        self._age_s = 0.0

    def start_from(self, rate: float) -> None:
        self.splitter.start_from([rate])

    def update(self, path: PathSample) -> None:
        self._age_s += path.elapsed_s
        if self.demand.min_rate == self.demand.max_rate:
            self.rate = self.demand.min_rate
            return
        paths = [PathState(path.price, path.bottleneck, up=True)]
        self.splitter.update(self.demand, paths, self._age_s)
        (self.rate,) = self.splitter.rates(self.demand, paths)


class ProximalCoordinator:
    """Algorithm P, which is K = infinity: the anchors wait until all prices have converged."""

    def __init__(self) -> None:
        self._prices: list[float] = []

    def update(
        self, sources: Sequence[tuple[SourceLaw, PathSample]], splitters: Sequence[Splitter]
    ) -> None:
        before, self._prices = self._prices, [path.price for _, path in sources]
        if len(before) != len(self._prices):
            return
        pairs = zip(before, self._prices, strict=True)
        if all(math.isclose(old, new, rel_tol=_AT_REST) for old, new in pairs):
            own = (law.splitter for law, _ in sources if isinstance(law, ProximalRate))
            for splitter in (*splitters, *own):
                assert isinstance(splitter, ProximalSplitter)
                splitter.is_called = True
            # The next prices do not answer the new anchors yet, so they must not count.
            self._prices = []


@register("proximal")
@dataclass(frozen=True, kw_only=True)
class Proximal(Clocked):
    """Lin and Shroff's multipath algorithm. docs/lab/algorithms.md has its keys."""

    source_keys = ("anchor_step", "stiffness")
    interval_s: float = 0.1
    step: float = 0.05
    stiffness: float = field(default=1.0, metadata={"zero": True})
    anchor_step: float = 0.5
    price_updates: Endless = 1
    steps: Literal["constant", "diminishing"] = "constant"
    patience_s: float = 10.0

    def __post_init__(self) -> None:
        if self.updates == math.inf:
            object.__setattr__(self, "price_updates", "inf")
        if self.anchor_step > 1:
            raise InputError(
                "anchor_step is the share of the way that an anchor moves. Use 1 or less."
            )

    def link(self) -> ProximalPrice:
        return ProximalPrice(self)

    def source(self, demand: Demand) -> ProximalRate:
        return ProximalRate(demand, self)

    def splitter(self) -> ProximalSplitter:
        return ProximalSplitter(self)

    def coordinator(self) -> Coordinator | None:
        return ProximalCoordinator() if self.updates == math.inf else None

    @property
    def updates(self) -> float:
        """The paper's K."""
        return float(self.price_updates)

    def check_utility(self, name: str) -> None:
        """Any concave utility will do."""

    def shrinking(self, age_s: float) -> float:
        """Proposition 5's factor for both steps."""
        return 1 / (1 + age_s / self.patience_s) if self.steps == "diminishing" else 1.0

    def step_bound(self, crowding: int, price_updates: float) -> float:
        """Proposition 4. `crowding` is the longest path times the most paths on one link."""
        factor = {1: 0.5, math.inf: 2.0}.get(price_updates)
        factor = factor or 0.8 / (price_updates * (price_updates + 1))
        return factor * self.stiffness / crowding
