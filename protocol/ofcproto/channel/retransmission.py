"""Finds lost packets, and hands back their frames to be sent again.

A packet counts as lost when a later one has been acknowledged, and it has waited longer than any
recent packet waited for its acknowledgement. So reordering makes the wait longer, but does not
cause false losses. While nothing at all is acknowledged, only the oldest train is sent again, with
exponential backoff.
"""

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter

from ofcproto.channel import acks
from ofcproto.wire.frames import Frame

# The time constant with which the longest measured wait decays.
_DECAY_S = 2.0
# The wait that is assumed before any has been measured.
_FIRST_WAIT_S = 0.2
_MAX_BACKOFF_S = 1.0
# A train is kept this long after it was sent, so that a late acknowledgement still gives a sample.
_KEEP_S = 1.0


@dataclass(slots=True)
class _Sent:
    first: int
    count: int
    sent_s: float
    frame: Frame
    pending: int
    """A bit for each packet that has not been acknowledged."""


class LossRecovery:
    """Keeps one subflow's frames until they are acknowledged or declared lost."""

    def __init__(self, room: int) -> None:
        self.lost_packets = 0
        self._room = room
        self._trains: list[_Sent] = []
        self._oldest = 0
        """The trains before this index have been acknowledged or declared lost."""
        self._highest = -1
        self._longest_s, self._sampled_s = _FIRST_WAIT_S, math.inf
        self._backoff_s = 0.0
        self._resent_s = -math.inf

    def add(self, first: int, count: int, frame: Frame, now: float) -> None:
        self._trains.append(_Sent(first, count, now, frame, (1 << count) - 1))

    @property
    def empty(self) -> bool:
        return self._oldest == len(self._trains)

    def deadline_s(self, rtt_s: float) -> float:
        if self.empty:
            return math.inf
        oldest = self._trains[self._oldest]
        wait_s = 1.1 * max(self._longest_s, rtt_s + acks.DELAY_S) + 0.005
        if oldest.first + (oldest.pending & -oldest.pending).bit_length() <= self._highest:
            return oldest.sent_s + wait_s
        return max(oldest.sent_s, self._resent_s) + wait_s + acks.DELAY_S + self._backoff_s

    def acknowledge(
        self, ranges: list[tuple[int, int]], rtt_s: float, now: float
    ) -> Iterator[tuple[Frame, int]]:
        """Yield each frame that has newly acknowledged bytes, with the count of those bytes."""
        trains, waited_s = self._trains, 0.0
        for start, end in ranges:
            self._highest = max(self._highest, end - 1)
            index = max(0, bisect.bisect_right(trains, start, key=attrgetter("first")) - 1)
            while index < len(trains) and (sent := trains[index]).first < end:
                low, high = max(start - sent.first, 0), min(end - sent.first, sent.count)
                if low < high and (new := sent.pending & ((1 << high) - (1 << low))):
                    sent.pending ^= new
                    waited_s = max(waited_s, now - sent.sent_s)
                    self._backoff_s = 0.0
                    if index >= self._oldest:
                        shortfall = sent.count * self._room - len(sent.frame.data)
                        yield (
                            sent.frame,
                            new.bit_count() * self._room - shortfall * (new >> sent.count - 1),
                        )
                index += 1
        if waited_s:
            faded_s = self._longest_s * math.exp(min(0.0, self._sampled_s - now) / _DECAY_S)
            # Cap the sample: a very long wait means a suspended peer, not a slow path.
            self._longest_s, self._sampled_s = max(faded_s, min(waited_s, 3 * rtt_s + 0.3)), now
        self._prune(now)

    def losses(self, rtt_s: float, now: float) -> Iterator[Frame]:
        """Yield what must be sent again."""
        while now >= self.deadline_s(rtt_s):
            sent = self._trains[self._oldest]
            if sent.first > self._highest:
                self._backoff_s = min(2 * self._backoff_s + acks.DELAY_S, _MAX_BACKOFF_S)
                self._resent_s = now
            yield from self._lose_oldest(now)

    def lose_all(self, now: float) -> Iterator[Frame]:
        """Declare every unacknowledged packet lost, and yield its frame."""
        while not self.empty:
            yield from self._lose_oldest(now)

    def _lose_oldest(self, now: float) -> Iterator[Frame]:
        sent = self._trains[self._oldest]
        self.lost_packets += sent.pending.bit_count()
        yield from self._missing(sent)
        sent.frame = sent.frame._replace(data=b"")
        self._oldest += 1
        self._prune(now)

    def _missing(self, sent: _Sent) -> Iterator[Frame]:
        frame, bits = sent.frame, sent.pending
        while bits:
            lowest = bits & -bits
            carried = bits + lowest  # clears the lowest stretch of ones, and sets the bit after it
            start = (lowest.bit_length() - 1) * self._room
            end = ((carried & -carried).bit_length() - 1) * self._room
            yield frame._replace(offset=frame.offset + start, data=frame.data[start:end])
            bits &= carried

    def _prune(self, now: float) -> None:
        trains = self._trains
        while self._oldest < len(trains) and not trains[self._oldest].pending:
            trains[self._oldest].frame = Frame(0, 0)
            self._oldest += 1
        old = bisect.bisect_left(trains, now - _KEEP_S, hi=self._oldest, key=attrgetter("sent_s"))
        del trains[:old]
        self._oldest -= old
