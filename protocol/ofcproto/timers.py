"""Finds the earliest of many deadlines, at a cost that does not grow with those at rest."""

import heapq
import itertools
import math
from typing import Generic, Protocol, TypeVar

TICK_S = 0.001
"""The event loop's timers are this fine."""
BURST_S = 0.0025
"""They often take two ticks, so whatever paces packets sends bursts of up to this length."""


class Timed(Protocol):
    """Anything that says when it must next be polled."""

    @property
    def deadline_s(self) -> float: ...


Item = TypeVar("Item", bound=Timed)


class Timers(Generic[Item]):
    """A heap of deadlines. An item's is read again only after it has been touched."""

    def __init__(self) -> None:
        self._touched: dict[Item, None] = {}
        self.touch = self._touched.setdefault
        """Call it with an item whose deadline may have moved."""
        self._due_s: dict[Item, float] = {}
        self._heap: list[tuple[float, int, Item]] = []
        """An entry that `_due_s` does not confirm is out of date."""
        self._order = itertools.count()

    def remove(self, item: Item) -> None:
        self._touched.pop(item, None)
        self._due_s.pop(item, None)

    @property
    def deadline_s(self) -> float:
        heap, due_s = self._heap, self._due_s
        for item in self._touched:
            if (deadline_s := item.deadline_s) == math.inf:
                due_s.pop(item, None)
            elif deadline_s != due_s.get(item):
                due_s[item] = deadline_s
                heapq.heappush(heap, (deadline_s, next(self._order), item))
        self._touched.clear()
        while heap and due_s.get(heap[0][2]) != heap[0][0]:
            heapq.heappop(heap)
        return heap[0][0] if heap else math.inf

    def take_due(self, now: float) -> list[Item]:
        """The items whose deadlines have come. They count as touched."""
        due = []
        while self.deadline_s <= now:
            due.append(item := heapq.heappop(self._heap)[2])
            del self._due_s[item]
        self._touched.update(dict.fromkeys(due))
        return due
