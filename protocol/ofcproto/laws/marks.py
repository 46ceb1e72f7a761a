"""What a source can tell from the mark bits of its packets."""

import math
from collections import deque

from ofcproto.laws.base import PathSample


def mark_exponent(packets: int, marked: int, base: float) -> float:
    """The q for which the share of unmarked packets is base^-q."""
    # Half a packet keeps the estimate finite when all are marked.
    return math.log(packets / max(packets - marked, 0.5), base) if marked else 0.0


class MarkWindow:
    """Counts packets and marks over the fewest recent echoes that span enough packets and time."""

    def __init__(self) -> None:
        self.packets = self.marked = 0
        self._span_s = 0.0
        self._echoes: deque[tuple[int, int, float]] = deque()

    def add(self, path: PathSample, min_packets: int, min_s: float) -> None:
        echoes, packets, marked, span_s = self._echoes, path.received, path.marked, path.elapsed_s
        self.packets += packets
        self.marked += marked
        self._span_s += span_s
        if echoes and not packets:  # an idle flow must not fill the window with empty echoes
            packets, marked, earlier_s = echoes.pop()
            span_s += earlier_s
        echoes.append((packets, marked, span_s))
        while True:
            packets, marked, span_s = echoes[0]
            if self.packets - packets < min_packets or self._span_s - span_s < min_s:
                return
            echoes.popleft()
            self.packets -= packets
            self.marked -= marked
            self._span_s -= span_s
