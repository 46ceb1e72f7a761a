"""Datagrams, which are paced like everything else but never sent again.

A datagram belongs to a session, which lets one channel serve many UDP sockets. One that is larger
than a packet goes in fragments, and is lost if any fragment is.
"""

from collections import deque
from collections.abc import Callable

from ofcproto.channel.events import ChannelEvent, DatagramReceived
from ofcproto.client.sequence_tracker import SequenceTracker
from ofcproto.errors import InputError, PacketError
from ofcproto.wire.frames import Frame, Kind

MAX_BYTES = 65_535
# Room for two of the largest.
_MIN_QUEUE_BYTES = 2 * MAX_BYTES
_QUEUE_S = 0.05
_MAX_UNFINISHED = 64
# Charged for each queued fragment, so that empty datagrams fill the queue too.
_FRAGMENT_BYTES = 64


class DatagramQueue:
    """Splits outgoing datagrams into frames, and reassembles incoming ones."""

    def __init__(self, payload_size: int, emit: Callable[[ChannelEvent], None]) -> None:
        self.queued_bytes = 0
        self._emit = emit
        self._payload_size = payload_size
        self._queue: deque[Frame] = deque()
        self._next_number = 0
        self._unfinished: dict[tuple[int, int, int], dict[int, bytes]] = {}
        self._delivered = SequenceTracker(0)
        """By datagram number, since a redundant flow's copies come on different subflows."""

    def has_space(self, rate_bps: float) -> bool:
        return self.queued_bytes < max(_MIN_QUEUE_BYTES, rate_bps / 8 * _QUEUE_S)

    def send(self, session: int, data: bytes) -> None:
        if len(data) > MAX_BYTES:
            raise InputError(f"a datagram holds at most {MAX_BYTES} bytes, not {len(data)}.")
        starts = range(0, len(data) or 1, self._payload_size)
        for index, start in enumerate(starts):
            place = self._next_number << 32 | index << 16 | len(starts)
            self._queue.append(
                Frame(Kind.DATAGRAM, session, place, data[start : start + self._payload_size])
            )
        self._next_number = (self._next_number + 1) & 0xFFFF_FFFF
        self.queued_bytes += len(data) + _FRAGMENT_BYTES * len(starts)

    def take(self) -> Frame | None:
        if not self._queue:
            return None
        self.queued_bytes -= len(self._queue[0].data) + _FRAGMENT_BYTES
        return self._queue.popleft()

    def receive(self, frame: Frame, now: float) -> None:
        number = frame.offset >> 32
        index, count = divmod(frame.offset & 0xFFFF_FFFF, 1 << 16)
        if index >= count or (count - 1) * self._payload_size > MAX_BYTES:
            raise PacketError
        fragments = self._unfinished.setdefault(key := (frame.stream, number, count), {})
        fragments[index] = frame.data
        if len(fragments) == count:
            del self._unfinished[key]
            if self._delivered.add(number, 1, now):
                data = b"".join(fragments[at] for at in range(count))
                self._emit(DatagramReceived(frame.stream, data))
        elif len(self._unfinished) > _MAX_UNFINISHED:
            del self._unfinished[next(iter(self._unfinished))]
