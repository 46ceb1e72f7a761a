"""Counts a circuit's packets exactly, whatever their order and however often they come."""

import bisect
from operator import itemgetter

from ofcproto.wire.packets import serial_gap

# A packet that is missing for less than this may only be late.
REORDER_S = 0.5
# Only this many gaps are kept. A packet that fills an older one counts as a duplicate.
_MAX_GAPS = 4096


class SequenceTracker:
    """Tells new, late and duplicate sequence numbers apart, by keeping a list of the gaps."""

    def __init__(self, first: int) -> None:
        self.first = first
        self.received = 0
        self.duplicates = 0
        self.reordered = 0
        self._next = first
        """One past the highest number seen. Neither it nor the gaps wrap at 32 bits."""
        self._gaps: list[tuple[int, int, float]] = []
        """Start, end and when it was noticed; in order."""

    @property
    def missing(self) -> int:
        return self._next - self.first - self.received

    def lost(self, now: float) -> int:
        """The missing packets that are no longer expected."""
        recent = 0
        for start, end, noticed_s in reversed(self._gaps):
            if now - noticed_s >= REORDER_S:
                break
            recent += end - start
        return self.missing - recent

    def expect(self, sequence: int, now: float) -> int:
        """Note that all before `sequence` were sent. Return it unwrapped."""
        number = self._next + serial_gap(sequence, self._next, 32)
        if number > self._next:
            self._gaps.append((self._next, number, now))
            del self._gaps[:-_MAX_GAPS]
            self._next = number
        return number

    def add(self, sequence: int, count: int, now: float) -> int:
        """Record a range of packets. Return how many of them are new."""
        start = self.expect(sequence, now)
        end = start + count
        new = max(0, end - self._next)
        if start < self._next:
            late = self._fill(start, min(end, self._next))
            self.reordered += late
            new += late
        self._next = max(self._next, end)
        self.received += new
        self.duplicates += count - new
        return new

    def _fill(self, start: int, end: int) -> int:
        low = bisect.bisect_right(self._gaps, start, key=itemgetter(1))
        high = bisect.bisect_left(self._gaps, end, key=itemgetter(0))
        filled, remains = 0, []
        for gap_start, gap_end, noticed_s in self._gaps[low:high]:
            filled += min(end, gap_end) - max(start, gap_start)
            if gap_start < start:
                remains.append((gap_start, start, noticed_s))
            if end < gap_end:
                remains.append((end, gap_end, noticed_s))
        self._gaps[low:high] = remains
        del self._gaps[:-_MAX_GAPS]
        return filled
