"""`auto` on a link that carries several classes. docs/guide/classes.md gives the reasons.

Each class's flows have declared their demand curves, so the link knows what the class would take
if the link were free. It divides its capacity by those wants, and then prices each class's slice
as it would a whole link.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from ofcproto.laws.auto import MAX_DRAIN, ROUNDING, TRICKLE, AutoPrice, DeclaredDemand
from ofcproto.laws.base import Declaration, LinkSample
from ofcproto.laws.classes import Claim, ClassTree, Entitlements, fill

# Probes come too seldom to be measured over one short interval.
_CONTROL_SMOOTHING_S = 0.5


def control_rate(rate: float, sent: float, elapsed_s: float, tick_scale: float) -> float:
    """Bring a smoothed rate of control traffic up to date."""
    smoothing_s = _CONTROL_SMOOTHING_S * tick_scale
    # After a long interval the old rate is cancelled whole, which can round to below zero.
    return max(0.0, rate + (sent - rate * elapsed_s) / max(elapsed_s, smoothing_s))


@dataclass(slots=True)
class Slice:
    """One class at one link."""

    flows: int = 0
    declared: float = 0.0
    rate: float = 0.0
    control: float = 0.0
    """The rate of its probes, echoes and acknowledgements."""
    control_sent: float = 0.0
    """How much of them since the last update."""
    law: AutoPrice = field(default_factory=AutoPrice)
    capped_by: str = ""
    """The class whose maximum rate holds this one. Empty if none does."""
    flow_limit: float | None = None
    """The most for any one flow, while the flows that no price can slow overfill the slice."""


class SlicedLink:
    """The link law for classes: a slice and a price for each class that has flows."""

    def __init__(self, tree: ClassTree) -> None:
        self.tree = tree
        self.slices: dict[str, Slice] = {}
        self.price = 0.0
        """The highest price of a class that the link holds back, rather than a maximum rate."""
        self.sending = 0
        """How many classes have declared a rate."""
        self._wants: dict[str, float] = {}
        self._total = 0.0
        self._entitlements = Entitlements(tree, 0.0, {})

    def update(
        self,
        link: LinkSample,
        classes: Mapping[str, Collection[Declaration]],
        held: Mapping[str, float],
    ) -> None:
        """`held` is each class's own backlog, which it drains from its own slice."""
        demands = {name: DeclaredDemand.of(flows) for name, flows in classes.items()}
        margin = sum(demands.values(), DeclaredDemand()).margin(link)
        olds = {name: self.slices.get(name) or Slice() for name in classes}
        for old in olds.values():
            old.control = control_rate(
                old.control, old.control_sent, link.elapsed_s, link.tick_scale
            )
        dues = _control_dues(olds, demands, margin)
        total = max(link.capacity - margin + sum(dues.values()), TRICKLE * link.capacity)
        self._total = total
        self._wants = {k: demand.unpriced(link.capacity) + dues[k] for k, demand in demands.items()}
        self.slices, self._entitlements = {}, Entitlements(self.tree, total, self._wants)
        self.sending = sum([bool(demand.declared) for demand in demands.values()])
        for name, share in self.tree.divide(total, self._wants).items():
            demand, old = demands[name], olds[name]
            part = Slice(len(classes[name]), demand.declared, share.rate, old.control)
            self.slices[name] = part
            if self._wants[name] <= share.rate * (1 + ROUNDING):
                continue
            part.law, part.capped_by = old.law, share.capped_by
            drain = demand.drain(held.get(name, 0.0), share.rate, link)
            spare = share.rate - demand.fixed - dues[name] - drain
            part.law.clear(demand, spare, share.rate, link)
            if demand.fixed + demand.floor > share.rate * (1 + ROUNDING):
                claims = [Claim(1.0, 0.0, flow.rate) for flow in classes[name]]
                part.flow_limit = max(fill(share.rate, claims))
        uncapped = (part.law.price for part in self.slices.values() if not part.capped_by)
        self.price = max(uncapped, default=0.0)

    def set_tree(self, tree: ClassTree) -> None:
        self.tree = tree
        self._wants = {name: want for name, want in self._wants.items() if name in tree.rules}
        self._entitlements = Entitlements(tree, self._total, self._wants)
        self.slices = {name: part for name, part in self.slices.items() if name in tree.rules}
        for name, part in self.slices.items():
            part.capped_by = part.capped_by if part.capped_by in tree.lineage[name] else ""

    def price_of(self, name: str) -> float:
        return part.law.price if (part := self.slices.get(name)) else 0.0

    def crowd(self, name: str) -> int:
        """How many flows the link would have if each class had as many as this one.

        A flow's probes are rationed by that, so a crowded class does not slow the others' answers.
        """
        part = self.slices.get(name)
        return max(len(self.slices), 1) * (part.flows if part else 1)

    def fullness(self, name: str) -> float:
        """What a class has declared, over its slice."""
        part = self.slices.get(name)
        return part.declared / part.rate if part and part.rate else 0.0

    def entitlement(self, name: str) -> float:
        """The most that a class could have, given what the others want."""
        return self._entitlements[name]

    def flow_limit(self, name: str) -> float:
        """The most that one flow of a class may send, whatever its price and its minimum rate."""
        part = self.slices.get(name)
        limit = math.inf if part is None or part.flow_limit is None else part.flow_limit
        return min(limit, self.entitlement(name))


def _control_dues(
    slices: Mapping[str, Slice], demands: Mapping[str, DeclaredDemand], margin: float
) -> dict[str, float]:
    """How much of a link's margin each class pays, for control that its headroom does not cover."""
    excesses = {
        name: min(max(part.control - demands[name].unused(part.rate), 0.0), MAX_DRAIN * part.rate)
        for name, part in slices.items()
    }
    total = sum(excesses.values())
    return {name: excess and excess * min(margin / total, 1.0) for name, excess in excesses.items()}
