"""Finds lost packets, and hands back their frames to be sent again.

As in RACK (RFC 8985), a packet is lost once a later one has been acknowledged, and it has waited
longer than that one by more than the recent reordering. While nothing at all is acknowledged, only
the oldest train is sent again, with exponential backoff.
"""

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter

from ofcproto.channel import acks
from ofcproto.wire.frames import Frame

# The time constant with which the longest measured delays are forgotten.
_DECAY_S = 2.0
# The wait that is assumed before any has been measured.
_FIRST_WAIT_S = 0.2
_MAX_BACKOFF_S = 1.0
# The worst reordering so far is often not the worst there is, and it is slowly forgotten.
_REORDERING_MARGIN = 1.25
# A train is kept this long after it was sent, so that a late acknowledgement still gives a sample.
_KEEP_S = 1.0


@dataclass(slots=True)
class _Sent:
    first: int
    count: int
    sent_s: float
    frame: Frame
    length: int
    """Of the frame's data, which is dropped once the train is acknowledged or lost."""
    pending: int
    """A bit for each packet that has not been acknowledged."""


class LossRecovery:
    """Keeps one subflow's frames until they are acknowledged or declared lost."""

    def __init__(self, payload_size: int) -> None:
        self.lost_packets = 0
        self._payload_size = payload_size
        self._trains: list[_Sent] = []
        self._oldest = 0
        """The trains before this index have been acknowledged or declared lost."""
        self._copied = 0
        """The trains before this index have been offered to a faster subflow."""
        self._highest = -1
        self._latest_s = 0.0
        """How long the highest acknowledged packet waited for that."""
        self._longest_s, self._reordering_s = _FIRST_WAIT_S, 0.0
        self._first_ack_s = self._sampled_s = math.inf
        self._backoff_s = 0.0
        self._resent_s = -math.inf

    def add(self, first: int, count: int, frame: Frame, now: float) -> None:
        self._trains.append(_Sent(first, count, now, frame, len(frame.data), (1 << count) - 1))

    @property
    def empty(self) -> bool:
        return self._oldest == len(self._trains)

    def deadline_s(self, rtt_s: float) -> float:
        if self.empty:
            return math.inf
        oldest = self._trains[self._oldest]
        if oldest.first + (oldest.pending & -oldest.pending).bit_length() <= self._highest:
            lost_s = (
                oldest.sent_s + self._latest_s + _REORDERING_MARGIN * self._reordering_s + 0.005
            )
            # Reordering shows only when the first late packet is acknowledged.
            return max(lost_s, self._first_ack_s + _FIRST_WAIT_S / 2)
        wait_s = 1.1 * max(self._longest_s, rtt_s + acks.DELAY_S) + 0.005
        return max(oldest.sent_s, self._resent_s) + wait_s + acks.DELAY_S + self._backoff_s

    def acknowledge(
        self, ranges: list[tuple[int, int]], rtt_s: float, now: float
    ) -> Iterator[tuple[Frame, int, int]]:
        """Yield each frame with the start and end of the bytes that are newly acknowledged."""
        trains, highest, latest_s = self._trains, self._highest, self._latest_s
        waited_s = late_s = 0.0
        for start, end in ranges:
            index = max(0, bisect.bisect_right(trains, start, key=attrgetter("first")) - 1)
            while index < len(trains) and (sent := trains[index]).first < end:
                low, high = max(start - sent.first, 0), min(end - sent.first, sent.count)
                if low < high and (new := sent.pending & ((1 << high) - (1 << low))):
                    sent.pending ^= new
                    # Capped, because a very long wait means a suspended peer, not a slow path.
                    wait_s = min(now - sent.sent_s, 3 * rtt_s + 0.3)
                    waited_s = max(waited_s, wait_s)
                    if sent.first + new.bit_length() <= highest:
                        late_s = max(late_s, wait_s - latest_s)
                    else:
                        self._latest_s = wait_s
                    for span in self._spans(new, sent.length):
                        yield sent.frame, *span
                index += 1
            self._highest = max(self._highest, end - 1)
        if waited_s:
            kept = math.exp(min(0.0, self._sampled_s - now) / _DECAY_S)
            self._longest_s = max(kept * self._longest_s, waited_s)
            self._reordering_s = max(kept * self._reordering_s, late_s)
            self._first_ack_s, self._sampled_s = min(self._first_ack_s, now), now
            self._backoff_s = 0.0
        self._prune(now)

    def losses(self, rtt_s: float, is_best: bool, now: float) -> Iterator[Frame]:
        """Yield what must be sent again."""
        while now >= self.deadline_s(rtt_s):
            sent = self._trains[self._oldest]
            if sent.first > self._highest:
                if not is_best:  # the resend would go elsewhere, and so reveal no further loss here
                    yield from self.lose_all(now)
                    return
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

    @property
    def uncopied_s(self) -> float:
        """When the train that `take_copies` would give next was sent."""
        return self._trains[self._copied].sent_s if self._copied < len(self._trains) else math.inf

    def take_copies(self) -> Iterator[Frame]:
        self._copied += 1
        return self._missing(self._trains[self._copied - 1])

    def _missing(self, sent: _Sent) -> Iterator[Frame]:
        frame = sent.frame
        for start, end in self._spans(sent.pending, sent.length):
            yield frame._replace(offset=frame.offset + start, data=frame.data[start:end])

    def _spans(self, bits: int, length: int) -> Iterator[tuple[int, int]]:
        """The ranges of a frame's bytes that are in the packets whose bits are set."""
        while bits:
            lowest = bits & -bits
            carried = bits + lowest  # clears the lowest stretch of ones, and sets the bit after it
            start = (lowest.bit_length() - 1) * self._payload_size
            end = ((carried & -carried).bit_length() - 1) * self._payload_size
            yield start, min(end, length)
            bits &= carried

    def _prune(self, now: float) -> None:
        trains = self._trains
        while self._oldest < len(trains) and not trains[self._oldest].pending:
            trains[self._oldest].frame = Frame(0, 0)
            self._oldest += 1
        old = bisect.bisect_left(trains, now - _KEEP_S, hi=self._oldest, key=attrgetter("sent_s"))
        del trains[:old]
        self._oldest -= old
        self._copied = max(self._copied - old, self._oldest)
