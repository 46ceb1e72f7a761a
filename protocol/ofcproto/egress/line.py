"""An uplink's way out. It holds no data: it takes from its links' flows, class by class."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Self

from ofcproto.egress.pacer import LinkPacer
from ofcproto.egress.tree import ClassTree
from ofcproto.pricing.pricer import Pricer

if TYPE_CHECKING:
    from ofcproto.egress.link import LinkQueue


class LinkClass:
    """The flows of one class on one link, as a leaf of their uplink's tree."""

    def __init__(self, link: "LinkQueue", name: str) -> None:
        self.link = link
        self.flows = link.tree.flows_of(name)
        self.name = name
        self.line: LineQueue | None = None
        """The uplink that it waits for. None while the link's own window or pacer holds it."""

    def weigh(self) -> float:
        return self.link.pricer.class_rate_of(self.name)

    def first(self) -> Self | None:
        return self if self.line and self.flows.first() else None

    def charge(self, bits: float) -> None:
        self.flows.charge(bits)


class LineQueue:
    """The links that wait for one uplink, and its pacer."""

    def __init__(self, pricer: Pricer, touch: Callable[[], object]) -> None:
        """`touch` is called whenever the deadline may have moved."""
        self._touch = touch
        self.pricer = pricer
        self.pacer = LinkPacer(pricer)
        self.tree = ClassTree[LinkClass](pricer)

    def pull(self, now: float) -> None:
        """Send what may go. Call it at the pacer's deadline."""
        self._touch()
        self.pacer.wake(now)
        while turn := self.tree.first():
            if (budget_bits := self.pacer.budget_bits(now)) <= 0:
                self.pacer.wait(now)
                return
            budget_bits = min(budget_bits, turn.link.budget_bits(now))
            if budget_bits > 0 and (flow := turn.flows.first()):
                self.tree.charge(turn.link.send_from(flow, budget_bits, now))
            else:
                turn.link.recall(turn)
