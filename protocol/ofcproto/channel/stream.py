"""The two halves of a byte stream. They hold bytes and offsets, and know nothing of packets."""

import bisect
import heapq
from collections import deque
from dataclasses import dataclass, field

from ofcproto.channel.reasons import Reason
from ofcproto.errors import PacketError

# What a stream may send before its receiver has said anything.
FIRST_WINDOW = 128 * 1024
MAX_WINDOW = 16 * 1024 * 1024
# Python's memory overhead for one out-of-order segment.
_SEGMENT_BYTES = 120
_READ_BYTES = 32 * 1024


class _Ranges:
    """A set of byte offsets, kept as the sorted starts and ends of its ranges."""

    def __init__(self) -> None:
        self.edges = [0, 0]

    def gaps(self, start: int, end: int) -> list[tuple[int, int]]:
        """The parts of a range that are not in the set."""
        low, high = bisect.bisect_right(self.edges, start), bisect.bisect_left(self.edges, end)
        points = [start, *self.edges[low:high], end][low % 2 :]
        return list(zip(points[::2], points[1::2], strict=False))

    def add(self, start: int, end: int) -> int:
        """Return how many of the offsets are new."""
        new = sum([last - first for first, last in self.gaps(start, end)])
        low, high = bisect.bisect_left(self.edges, start), bisect.bisect_right(self.edges, end)
        # An odd index is inside a range, whose own edge then stays.
        self.edges[low:high] = ([] if low % 2 else [start]) + ([] if high % 2 else [end])
        return new


class SendBuffer:
    """The sending half of a stream: bytes that are not yet sent, or must be sent again."""

    def __init__(self) -> None:
        self.written = 0
        self.sent = 0
        self.acknowledged = 0
        """The number of bytes that the peer has. There may be gaps between them."""
        self.limit = FIRST_WINDOW
        self.ended = False
        """No more will be written."""
        self.end_sent = self.end_acknowledged = False
        self.stopped = False
        """The peer has stopped reading."""
        self._unsent: deque[memoryview] = deque()
        self._lost: deque[tuple[int, bytes]] = deque()
        self._lost_bytes = 0
        self._delivered, self._resent = _Ranges(), _Ranges()

    @property
    def unsent(self) -> int:
        return self.written - self.sent

    @property
    def sendable(self) -> int:
        return self._lost_bytes + min(self.written, self.limit) - self.sent

    @property
    def complete(self) -> bool:
        return (
            self.ended
            and (self.end_acknowledged or self.stopped)
            and self.acknowledged >= self.written
        )

    @property
    def all_acknowledged(self) -> bool:
        """Whether the peer has every byte written so far, and the end if there is one."""
        return self.complete if self.ended else self.acknowledged >= self.written

    def write(self, data: bytes) -> None:
        self._unsent.append(memoryview(data))
        self.written += len(data)

    def acknowledge(self, start: int, end: int) -> None:
        self.acknowledged = min(self.acknowledged + self._delivered.add(start, end), self.written)

    def resend(self, offset: int, data: bytes) -> None:
        """Queue lost bytes, except those that another copy has delivered."""
        self._resent.add(0, self._delivered.edges[1])  # merges the ranges that no longer matter
        for start, end in self._delivered.gaps(offset, offset + len(data)):
            # Bytes that are lost again go twice, since the reader is already waiting for them.
            for _ in range(1 if self._resent.add(start, end) else 2):
                self._lost.append((start, data[start - offset : end - offset]))
                self._lost_bytes += end - start

    def take(self, max_bytes: int) -> tuple[int, bytes]:
        """Return the offset and bytes to send next: what was lost comes first."""
        if self._lost:
            offset, data = self._lost.popleft()
            if len(data) > max_bytes:
                self._lost.appendleft((offset + max_bytes, data[max_bytes:]))
            self._lost_bytes -= min(len(data), max_bytes)
            return offset, data[:max_bytes]
        offset, parts = self.sent, []
        wanted = min(max_bytes, self.sendable)
        self.sent += wanted
        while wanted:
            part = self._unsent.popleft()
            if len(part) > wanted:
                self._unsent.appendleft(part[wanted:])
            parts.append(part[:wanted])
            wanted -= len(parts[-1])
        return offset, b"".join(parts)

    def discard(self) -> None:
        self._unsent.clear()
        self._lost.clear()
        self._lost_bytes, self.sent = 0, min(self.written, self.limit)


class ReceiveBuffer:
    """The receiving half of a stream: it puts bytes in order, and sets the receive window."""

    def __init__(self) -> None:
        self.received = 0
        """How many bytes have arrived in order."""
        self.consumed = 0
        self.end: int | None = None
        self.window = self.limit = FIRST_WINDOW
        self.abandoned = False
        """Our side has stopped reading."""
        self._ready: deque[bytes] = deque()
        self._out_of_order: list[tuple[int, bytes]] = []
        self._out_of_order_bytes = 0
        self._highest = 0
        self._granted_s = float("-inf")

    @property
    def complete(self) -> bool:
        return self.received == self.end

    @property
    def at_eof(self) -> bool:
        return self.consumed == self.end

    @property
    def is_full(self) -> bool:
        """Whether the peer has used its whole window, and may have more to send."""
        return self.end is None and self.received >= self.limit

    def add(self, offset: int, data: bytes) -> None:
        last = offset + len(data)
        if last > (self.limit if self.end is None else self.end):
            raise PacketError
        self._highest = max(self._highest, last)
        if offset > self.received:
            # Duplicates could fill memory. A dropped packet is not acknowledged, so it is resent.
            if self._out_of_order_bytes > 2 * self.window:
                raise PacketError
            heapq.heappush(self._out_of_order, (offset, data))
            self._out_of_order_bytes += len(data) + _SEGMENT_BYTES
            return
        self._append(offset, data)
        while self._out_of_order and self._out_of_order[0][0] <= self.received:
            offset, data = heapq.heappop(self._out_of_order)
            self._out_of_order_bytes -= len(data) + _SEGMENT_BYTES
            self._append(offset, data)

    def _append(self, offset: int, data: bytes) -> None:
        if new := data[self.received - offset :]:
            self._ready.append(new)
            self.received += len(new)

    def finish(self, end: int) -> None:
        if not self.received <= end <= self.limit or self.end not in (None, end):
            raise PacketError
        self.end = end

    def read(self) -> bytes:
        """Take about 32 KiB of the bytes that are in order, or b"" if there are none."""
        parts, end = [], self.consumed + _READ_BYTES
        while self._ready and self.consumed < end:
            parts.append(self._ready.popleft())
            self.consumed += len(parts[-1])
        return b"".join(parts)

    def grant(self, spare: int, rtt_s: float, now: float) -> bool:
        """Raise the limit if the reader has made room. Grow the window if it limits the sender."""
        freed = self.consumed + self.window - self.limit
        growth = min(self.window, spare, MAX_WINDOW - self.window)
        # A gap stops the reader, so the bytes behind it must grow the window before they fill it.
        is_blocked = growth and self._highest - self.received > self.window // 4
        if self.end is not None or not (is_blocked or freed >= self.window // 4):
            return False
        # The window should last about six round trips, which covers the repair of two losses.
        if is_blocked or (now - self._granted_s) * self.window < freed * (6 * rtt_s + 0.08):
            self.window += growth
        self.limit, self._granted_s = self.consumed + self.window, now
        return True


@dataclass(eq=False, slots=True)
class Stream:
    """A reliable two-way byte stream. Bytes that it has received stay readable if it fails."""

    number: int
    outgoing: SendBuffer = field(default_factory=SendBuffer)
    incoming: ReceiveBuffer = field(default_factory=ReceiveBuffer)
    error: Reason | None = None
    sendable: int = 0
    """What this stream adds to `StreamMultiplexer.sendable`."""
    change_reported: bool = False
    """Whether a StreamChanged event for it is waiting to be taken."""
    queued: bool = False
    """Whether it is waiting for its turn to send."""

    @property
    def done(self) -> bool:
        read = self.incoming.complete or self.incoming.abandoned
        return self.error is not None or (self.outgoing.complete and read)
