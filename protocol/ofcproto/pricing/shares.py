"""The flows and classes at one link or line, and what each is due.

The egress tree, the policer and the status read this. `Pricer` keeps it up to date.
"""

import math
from typing import NamedTuple

from ofcproto.averages import LatestMean
from ofcproto.laws import Declaration
from ofcproto.laws.classes import DEFAULT_CLASS, ClassTree
from ofcproto.laws.slices import SlicedLink
from ofcproto.limits import MIN_RATE_BPS
from ofcproto.model.network import Link, Network
from ofcproto.pricing.marking import Marker

# A flow that has declared nothing yet must not wait long for its turns.
_IDLE_WEIGHT = 0.02


class ClassLoad(NamedTuple):
    """One class at one link, for status and metrics."""

    name: str
    flows: int
    declared_bps: float
    entitled_bps: float
    """What it would get if it wanted more, given what the other classes want."""
    price: float
    capped_by: str
    """The class whose maximum rate holds this one. Empty if none does."""


class LinkFlow(Declaration):
    """A flow's declaration, and what the link needs to keep it up to date."""

    __slots__ = ("expires_s", "marker", "number", "rates", "stamps", "traffic_class")

    def __init__(self, number: int, window: int) -> None:
        super().__init__()
        self.number = number
        self.expires_s = 0.0
        self.traffic_class = DEFAULT_CLASS
        self.marker: Marker | None = None
        self.rates = LatestMean(window) if window > 1 else None
        self.stamps: list[tuple[int, float, float, float]] = []
        """Of each probe that the source may yet base a rate on: its number, the price that it
        came with, the price that was added, and the time."""


class Shares:
    """Answers by circuit and by class, from the declarations and the law's last update."""

    def __init__(self, network: Network, link: Link) -> None:
        self.label = link.label
        self.capacity_bps = network.line(link).bps
        self.packet_size = network.packet_size
        self.price = 0.0
        """With classes, the highest price of one that this link's capacity holds back."""
        self._unit_bps = network.unit_bps
        self._has_classes = network.control.algorithm.has_classes
        self._flows: dict[int, LinkFlow] = {}
        self._declared = 0.0
        self._sliced: SlicedLink | None = None
        """None while all flows are in the default class, and that has no maximum rate."""
        self.set_classes(network.class_tree)

    def set_classes(self, tree: ClassTree) -> None:
        """Follow a changed file. A flow whose class has gone is in the default one for now."""
        self._tree = tree
        self._shares: dict[tuple[str, bool], float] = {}
        self._parents = {rule.parent for rule in tree.rules.values()}
        for flow in self._flows.values():
            if flow.traffic_class not in tree.rules:
                flow.traffic_class = DEFAULT_CLASS
        if self._sliced:
            self._sliced.set_tree(tree)
        self._default_is_capped = tree.ceiling(DEFAULT_CLASS) < math.inf

    @property
    def flows(self) -> int:
        return len(self._flows)

    def price_of(self, circuit: int) -> float:
        """What a probe of this flow would be charged now."""
        if self._sliced and (flow := self._flows.get(circuit)):
            return self._sliced.price_of(flow.traffic_class)
        return self.price

    def limit_of(self, circuit: int) -> float:
        """The most that this flow's class lets it send now, in bit/s."""
        if self._sliced and (flow := self._flows.get(circuit)):
            limit_bps = self._sliced.flow_limit(flow.traffic_class) * self._unit_bps
            return max(limit_bps, MIN_RATE_BPS)  # a probe cannot carry a bottleneck of zero
        return math.inf

    @property
    def classes(self) -> int:
        """How many classes had flows here at the last update, unless all were in the default."""
        return len(self._sliced.slices) if self._sliced else 0

    def class_of(self, circuit: int) -> str:
        return flow.traffic_class if (flow := self._flows.get(circuit)) else DEFAULT_CLASS

    def rate_of(self, circuit: int) -> float:
        """A flow's weight in the link's tree: its declared rate, or else a small share."""
        rate_bps = flow.rate * self._unit_bps if (flow := self._flows.get(circuit)) else 0.0
        return max(rate_bps, _IDLE_WEIGHT * self.capacity_bps / (len(self._flows) + 1))

    def class_rate_of(self, name: str) -> float:
        """The sum of `rate_of` over a class's flows, as at the last update."""
        part = self._sliced.slices.get(name) if self._sliced else None
        declared_bps = (part.declared if part else self._declared) * self._unit_bps
        return max(declared_bps, _IDLE_WEIGHT * self.capacity_bps)

    def is_light(self, circuit: int, share: float) -> bool:
        """Whether a flow wants no more than it has, and that is under a share of the link."""
        flow = self._flows.get(circuit)
        if flow is None or flow.rate * self._unit_bps > share * self.capacity_bps:
            return False
        return len(flow.hints) != 5 or flow.hints[3] < 0

    def parents_of(self, name: str) -> tuple[str, ...]:
        """The classes above a class's own flows, nearest first. It is one if it has children."""
        lineage = self._tree.lineage.get(name, ())
        return lineage if name in self._parents else lineage[1:]

    def share_of(self, name: str, with_children: bool = False) -> float:
        """The share of the link that a class would get if all that are here wanted more."""
        if not self._sliced:
            return 1.0
        if not self._shares:
            capacity = self.capacity_bps / self._unit_bps
            wants = dict.fromkeys(self._sliced.slices, math.inf)
            for each, (rate, _) in self._tree.divide(capacity, wants).items():
                share = self._shares[each, False] = max(rate / capacity, 1e-9)
                for parent in self.parents_of(each):
                    self._shares[parent, True] = self._shares.get((parent, True), 0.0) + share
        return self._shares.get((name, with_children), 1 / (self.classes + 1))

    def class_loads(self) -> list[ClassLoad]:
        """Each class that had flows here at the last update. Empty under a law without classes."""
        unit = self._unit_bps
        if sliced := self._sliced:
            return [
                ClassLoad(
                    name=name,
                    flows=part.flows,
                    declared_bps=part.declared * unit,
                    entitled_bps=sliced.entitlement(name) * unit,
                    price=part.law.price,
                    capped_by=part.capped_by,
                )
                for name, part in sorted(sliced.slices.items())
            ]
        if not (self._flows and self._has_classes):
            return []
        declared_bps, capacity_bps = self._declared * unit, self.capacity_bps
        return [ClassLoad(DEFAULT_CLASS, self.flows, declared_bps, capacity_bps, self.price, "")]
