"""Classes of traffic, and the caps on what a node's flows may ask for."""

import math
from dataclasses import dataclass

from ofcproto.laws.classes import DEFAULT_CLASS, ClassRule
from ofcproto.model.ip import MatchRule
from ofcproto.units import Rate


@dataclass(frozen=True)
class TrafficClass:
    """One entry of `[classes]`: a slice of every bottleneck. Its rates are like a flow's."""

    weight: float = 1.0
    min_rate: Rate | None = None
    max_rate: Rate | None = None
    parent: str = ""
    match: tuple[MatchRule, ...] = ()
    redundant: bool | None = None
    """Whether each packet goes on two paths. None follows the parent."""
    max_rate_per: str = "link"
    """With "node", the maximum is for all of a node's links together, in each direction."""

    def __str__(self) -> str:
        per = " for each node" if self.max_rate_per == "node" else ""
        parts = (
            f"weight {self.weight:g}",
            self.min_rate and f"at least {self.min_rate}",
            self.max_rate and f"at most {self.max_rate}{per}",
            self.parent and f"within {self.parent}",
            self.redundant is not None and ("redundant" if self.redundant else "not redundant"),
            self.match and f"for IP packets with {'; or '.join(map(str, self.match))}",
        )
        return ", ".join(part for part in parts if part)

    def rule(self, packet_size: int, unit_bps: float) -> ClassRule:
        return ClassRule(
            self.weight,
            self.min_rate.bps(packet_size) / unit_bps if self.min_rate else 0.0,
            self.max_rate.bps(packet_size) / unit_bps if self.max_rate else math.inf,
            self.parent,
        )


BUILT_IN_CLASSES = {
    "high": TrafficClass(100.0),
    DEFAULT_CLASS: TrafficClass(1.0),
    "low": TrafficClass(0.01),
}


@dataclass(frozen=True, slots=True)
class Cap:
    """The most that a flow may have if it starts or ends at a node."""

    weight: float = math.inf
    min_rate: Rate | None = None
    """With None, a cap on the weight allows no minimum rate, and any other cap allows all."""
    classes: tuple[str, ...] = ()
    """As the file lists them. `allowed_classes` has those that apply."""

    def __str__(self) -> str:
        limits_weight = self.weight < math.inf
        parts = (
            limits_weight and f"weight {self.weight:g}",
            (limits_weight or self.min_rate) and f"minimum rate {self.min_rate or 'none'}",
            self.classes and f"classes {', '.join(self.classes)}",
        )
        return ", ".join(part for part in parts if part)

    def min_rate_bps(self, packet_size: int) -> float:
        """The largest minimum rate."""
        if self.min_rate:
            return self.min_rate.bps(packet_size)
        return 0.0 if self.weight < math.inf else math.inf

    @property
    def allowed_classes(self) -> tuple[str, ...]:
        """A cap on the weight would be worthless if a flow could move itself to `high`."""
        return self.classes or (DEFAULT_CLASS, "low")
