"""The two halves of a byte stream. They hold bytes and offsets, and know nothing of packets."""

import heapq
from collections import deque
from dataclasses import dataclass, field

from ofcproto.channel.reasons import Reason
from ofcproto.errors import PacketError

# What a stream may send before its receiver has said anything.
FIRST_WINDOW = 128 * 1024
MAX_WINDOW = 16 * 1024 * 1024
# Python's memory overhead for one out-of-order piece.
_PIECE_BYTES = 120
_READ_BYTES = 32 * 1024


class SendBuffer:
    """The sending half of a stream: bytes that are not yet sent, or must be sent again."""

    def __init__(self) -> None:
        self.written = 0
        self.sent = 0
        self.acknowledged = 0
        """How many bytes the peer has, not necessarily the first so many."""
        self.limit = FIRST_WINDOW
        self.ended = False
        """No more will be written."""
        self.end_sent = self.end_acknowledged = False
        self.stopped = False
        """The peer has stopped reading."""
        self._unsent: deque[memoryview] = deque()
        self._lost: deque[tuple[int, bytes]] = deque()
        self._lost_bytes = 0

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

    def resend(self, offset: int, data: bytes) -> None:
        self._lost.append((offset, data))
        self._lost_bytes += len(data)

    def take(self, most: int) -> tuple[int, bytes]:
        """Return the offset and bytes to send next: what was lost comes first."""
        if self._lost:
            offset, data = self._lost.popleft()
            if len(data) > most:
                self._lost.appendleft((offset + most, data[most:]))
            self._lost_bytes -= min(len(data), most)
            return offset, data[:most]
        offset, parts = self.sent, []
        wanted = min(most, self.sendable)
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
        if offset > self.received:
            # Duplicates could fill memory. A dropped packet is not acknowledged, so it is resent.
            if self._out_of_order_bytes > 2 * self.window:
                raise PacketError
            heapq.heappush(self._out_of_order, (offset, data))
            self._out_of_order_bytes += len(data) + _PIECE_BYTES
            return
        self._append(offset, data)
        while self._out_of_order and self._out_of_order[0][0] <= self.received:
            offset, data = heapq.heappop(self._out_of_order)
            self._out_of_order_bytes -= len(data) + _PIECE_BYTES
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
        parts, most = [], self.consumed + _READ_BYTES
        while self._ready and self.consumed < most:
            parts.append(self._ready.popleft())
            self.consumed += len(parts[-1])
        return b"".join(parts)

    def grant(self, spare: int, rtt_s: float, now: float) -> bool:
        """Raise the limit if the reader has made room. Grow the window if it reads fast."""
        freed = self.consumed + self.window - self.limit
        if self.end is not None or freed < self.window // 4:
            return False
        # The window should last about six round trips, which covers the repair of two losses.
        if (now - self._granted_s) * self.window < freed * (6 * rtt_s + 0.08):
            self.window += min(self.window, spare, MAX_WINDOW - self.window)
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
