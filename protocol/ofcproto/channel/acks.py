"""Decides what to acknowledge, and when.

An acknowledgement lists the packets that arrived most recently, not those with the highest numbers,
so even a very late packet is acknowledged. Each packet is listed in four acknowledgements in a row,
because acknowledgements get lost too.
"""

import math
from collections import deque

DELAY_S = 0.02
_REPEATS = 4
# The ranges of one batch. Four full batches fit in one acknowledgement.
_MAX_RANGES = 24
_MAX_PACKETS = 4096


class AckScheduler:
    """Collects the sequence numbers that one subflow has received, as ranges to acknowledge."""

    def __init__(self) -> None:
        self.deadline_s = math.inf
        self._batches: deque[list[tuple[int, int]]] = deque([[]], maxlen=_REPEATS)
        self._packets = 0

    def add(self, first: int, count: int, now: float) -> bool:
        """Record received packets. Return whether to acknowledge them at once."""
        batch = self._batches[-1]
        if batch and batch[-1][1] == first:
            batch[-1] = (batch[-1][0], first + count)
        else:
            batch.append((first, first + count))
        self._packets += count
        self.deadline_s = min(self.deadline_s, now + DELAY_S)
        return len(batch) >= _MAX_RANGES or self._packets >= _MAX_PACKETS

    def take(self) -> list[tuple[int, int]]:
        merged: list[tuple[int, int]] = []
        for start, end in sorted(span for batch in self._batches for span in batch):
            if merged and start <= merged[-1][1]:
                merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
            else:
                merged.append((start, end))
        if self._batches[-1]:
            self._batches.append([])
        self._packets, self.deadline_s = 0, math.inf
        return merged
