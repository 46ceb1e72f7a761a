"""Decides whose packet leaves next: classes by their shares, then their flows by rate."""

import heapq
import itertools
from collections.abc import Callable
from functools import partial
from typing import Generic, Protocol, TypeVar

from ofcproto.pricing.pricer import Pricer

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Node(Protocol[T_co]):
    """A branch or a leaf of a tree."""

    def weigh(self) -> float: ...

    def first(self) -> T_co | None:
        """The leaf whose turn it is, or None if nothing here can be sent."""

    def charge(self, bits: float) -> None:
        """Count what the leaf that `first` gave has sent."""


class FairQueue(Generic[T]):
    """Start-time fair queueing (Goyal, Vin and Cheng). A child that was idle is served next.

    An empty child stays until its turn comes, so it gains nothing by emptying for a moment.
    """

    __slots__ = ("_children", "_heap", "_order", "_time", "debt_bits", "weigh")

    def __init__(self, weigh: Callable[[], float] = float) -> None:
        self.weigh = weigh
        self.debt_bits = 0.0
        """Sent out of turn. It is added to the next charge."""
        self._heap: list[tuple[float, int, Node[T]]] = []
        self._children: set[Node[T]] = set()
        self._order = itertools.count()
        self._time = 0.0

    def __bool__(self) -> bool:
        return bool(self._heap)

    def add(self, child: Node[T]) -> None:
        if child not in self._children:
            self._children.add(child)
            heapq.heappush(self._heap, (self._time, -next(self._order), child))

    def first(self) -> T | None:
        heap = self._heap
        while heap:
            if (leaf := heap[0][2].first()) is not None:
                return leaf
            self._children.remove(heapq.heappop(heap)[2])
        self._time = self.debt_bits = 0.0
        return None

    def charge(self, bits: float) -> None:
        self._time, _, child = self._heap[0]
        child.charge(bits)
        if isinstance(child, FairQueue):
            bits, child.debt_bits = bits + child.debt_bits, 0.0
        heapq.heapreplace(self._heap, (self._time + bits / child.weigh(), next(self._order), child))


class ClassTree(FairQueue[T]):
    """The classes at one link or line. A class's own flows are one more child of that class."""

    __slots__ = ("_nodes", "_pricer")

    def __init__(self, pricer: Pricer) -> None:
        super().__init__()
        self._pricer = pricer
        self._nodes: dict[tuple[str, bool], FairQueue[T]] = {}

    def flows_of(self, name: str) -> FairQueue[T]:
        return self._node(name, False)

    def _node(self, name: str, is_parent: bool) -> FairQueue[T]:
        if (node := self._nodes.get((name, is_parent))) is None:
            weigh = partial(self._pricer.share_of, name, is_parent)
            node = self._nodes[name, is_parent] = FairQueue(weigh)
        return node

    def add_to(self, name: str, child: Node[T]) -> None:
        node = self.flows_of(name)
        node.add(child)
        for parent in self._pricer.parents_of(name):
            below, node = node, self._node(parent, True)
            node.add(below)
        self.add(node)

    def charge_class(self, name: str, bits: float) -> None:
        """Count a packet that has gone ahead of its class's turn. An idle class runs no debt."""
        if self:
            parents = [(parent, True) for parent in self._pricer.parents_of(name)]
            for node in filter(None, map(self._nodes.get, [(name, False), *parents])):
                node.debt_bits += bits
