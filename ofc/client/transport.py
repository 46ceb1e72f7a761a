"""A stream as an asyncio transport.

It behaves like asyncio's TCP transport, and keeps two more promises:

- `connection_lost(None)` means that the other side has every byte.
- Bytes that have arrived are delivered before a failure is, and also after the channel has closed.
  The exception is a protocol that writes while it has paused reading. It learns of the failure at
  once, as over TCP, and may then call `deliver_unread`.
"""

import asyncio
import time
from asyncio import base_events, constants, transports
from collections.abc import Callable, Mapping
from typing import Any

from ofc.client.errors import ResetError
from ofcproto.channel.channel import Channel
from ofcproto.channel.reasons import UNREAD, Code, Reason
from ofcproto.channel.send_budget import GREEDY_BYTES
from ofcproto.channel.stream import Stream

# A paused writer is resumed while enough is still queued to keep the flow's demand at its maximum,
# and to keep sending for the time that the writer takes to wake up.
_LOW_BYTES = GREEDY_BYTES + 32 * 1024
_WAKE_UP_S = 0.01
_MAX_LOW_BYTES = 2 * 1024 * 1024
# How long a closing connection waits for a peer that is blocked in a write and reads nothing.
DEADLOCK_S = 5.0

_ASYNCIO: Any = base_events


class StreamTransport(transports._FlowControlMixin):
    """Connects one stream to an asyncio protocol.

    `loop.start_tls` and `loop.sendfile` accept only a transport that has asyncio's private base
    class and the two attributes below.
    """

    _start_tls_compatible = True
    _sendfile_compatible = constants._SendfileMode.FALLBACK
    _loop: asyncio.AbstractEventLoop

    def __init__(
        self,
        channel: Channel,
        stream: Stream,
        wake: Callable[[], None],
        extra: Mapping[str, Any],
        protocol: asyncio.Protocol,
        owns_channel: bool,
    ) -> None:
        """If it `owns_channel`, `connection_lost` also waits for the channel to close."""
        super().__init__(extra, asyncio.get_running_loop())
        self.owns_channel = owns_channel
        self._channel = channel
        self._stream = stream
        self._wake = wake
        self._protocol: Any = protocol
        self._limits: tuple[int, int] | None = None
        self._leftover = b""
        """Taken from the stream, but too much for a BufferedProtocol's buffer."""
        self._pending_reset: Reason | None = None
        self._deadlock_timer: asyncio.TimerHandle | None = None
        self._protocol_paused = self._reading_paused = False
        self._started = self._closing = self._eof_delivered = self._lost = False

    def start(self) -> None:
        """Call `connection_made`. As over TCP, a task that it creates runs before any data."""
        self._protocol.connection_made(self)
        self._loop.call_soon(self._begin_reading)
        self._wake()

    def _begin_reading(self) -> None:
        self._started = True
        self._refresh_soon()

    def _refresh_soon(self) -> None:
        # Not left to the driver, which stops with the channel while bytes may still be unread.
        self._loop.call_soon(self._refresh_and_wake)

    def _refresh_and_wake(self) -> None:
        self.refresh()
        self._wake()  # to send what that queued, such as a larger window

    def refresh(self) -> None:
        """Tell the protocol what has changed."""
        if self._lost or not self._started:
            return
        stream = self._stream
        try:
            self._deliver()
            if self._protocol_paused and not stream.error:
                self._resume_writer()
        except Exception as error:
            context = {"message": "a protocol failed", "exception": error, "transport": self}
            self._loop.call_exception_handler(context)
            self.abort()
        if self._pending_reset and not stream.error and stream.outgoing.all_acknowledged:
            self._channel.streams.reset(stream, self._pending_reset)
        # A protocol that waits to write may never read, so a failure cannot wait for it to.
        if stream.error and (self._protocol_paused or not self._has_unread()):
            self._closing = True
        if self._closing and stream.done and (self._channel.closed or not self.owns_channel):
            self._lost = True
            if self._deadlock_timer:
                self._deadlock_timer.cancel()
            self._loop.call_soon(self._report_loss)

    def _report_loss(self) -> None:
        reason = self._stream.error
        self._protocol.connection_lost(reason and ResetError(reason.text, reason.code))

    def _has_unread(self) -> bool:
        incoming = self._stream.incoming
        eof_is_due = incoming.complete and not self._eof_delivered
        return bool(self._leftover) or incoming.consumed < incoming.received or eof_is_due

    def deliver_unread(self) -> None:
        """Deliver all that has arrived, even if reading is paused. For `connection_lost`."""
        self._deliver(regardless=True)

    def _deliver(self, regardless: bool = False) -> None:
        channel, stream, now = self._channel, self._stream, time.monotonic()
        while regardless or self.is_reading():
            data = self._leftover or channel.streams.read(stream, channel.rtt_s, now)
            if not data:
                if stream.incoming.at_eof and not self._eof_delivered:
                    self._eof_delivered = True
                    if not self._protocol.eof_received():
                        self.close()
                return
            self._leftover = b""
            if isinstance(self._protocol, asyncio.BufferedProtocol):
                self._fill_buffer(data)
            else:
                self._protocol.data_received(data)

    def _fill_buffer(self, data: bytes) -> None:
        with memoryview(self._protocol.get_buffer(len(data))) as buffer:
            if not (count := min(len(buffer), len(data))):
                raise RuntimeError("get_buffer() returned an empty buffer")
            buffer[:count], self._leftover = data[:count], data[count:]
        self._protocol.buffer_updated(count)

    def is_reading(self) -> bool:
        return not (self._reading_paused or self._closing)

    def pause_reading(self) -> None:
        self._reading_paused = True

    def resume_reading(self) -> None:
        if self._reading_paused:
            self._reading_paused = False
            self._refresh_soon()

    def write(self, data: bytes | bytearray | memoryview) -> None:
        stream = self._stream
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"data must be bytes-like, not {type(data).__name__}")
        if self._closing or not data:
            return
        if stream.outgoing.ended:
            raise RuntimeError("Cannot call write() after write_eof()")
        self._channel.streams.write(stream, bytes(data))
        if stream.error:
            self._closing = True
            self._refresh_soon()
        else:
            self._wake()
            self._pause_writer()

    def _pause_writer(self) -> None:
        high = self.get_write_buffer_limits()[1]
        if not self._protocol_paused and self._stream.outgoing.unsent > high:
            self._protocol_paused = True
            self._protocol.pause_writing()

    def _resume_writer(self) -> None:
        if self._stream.outgoing.unsent <= self.get_write_buffer_limits()[0]:
            self._protocol_paused = False
            self._protocol.resume_writing()

    def write_eof(self) -> None:
        if not self._closing:
            self._channel.streams.end(self._stream)
            self._wake()

    def can_write_eof(self) -> bool:
        return True

    def close(self) -> None:
        if not self._closing:
            self._channel.streams.close(self._stream)
            self._begin_closing()

    def abort(self, reason: str = "the stream was aborted.", code: Code = Code.ABORTED) -> None:
        """Drop what is unsent. The other side gets `reason` in its error."""
        if not self._lost:
            self._closing = True
            self._channel.streams.reset(self._stream, Reason(code, reason))
            self._refresh_soon()

    def abort_when_sent(self, reason: str, code: Code) -> None:
        """Stop reading, and abort once the other side has all that was written."""
        if not self._closing:
            self._pending_reset = Reason(code, reason)
            self._begin_closing()

    def _force_close(self, error: BaseException | None) -> None:
        """asyncio's TLS layer calls this when a handshake or a record fails."""
        self.abort(f"TLS failed: {error}" if error else "the stream was aborted.")

    def _begin_closing(self) -> None:
        self._closing = True
        self._refresh_soon()
        self._check_deadlock(-1)

    def _check_deadlock(self, sent_before: int) -> None:
        """We no longer read. If the peer is blocked writing to us and so does not read either,
        neither end can finish. TCP ends that with a reset, and so do we."""
        stream = self._stream
        if stream.done or not stream.outgoing.unsent:
            return
        sent = stream.outgoing.sent
        if sent == sent_before == stream.outgoing.limit and stream.incoming.is_full:
            reason = self._pending_reset or UNREAD
            self.abort(reason.text, reason.code)
        else:
            self._deadlock_timer = self._loop.call_later(DEADLOCK_S, self._check_deadlock, sent)

    def is_closing(self) -> bool:
        return self._closing

    @property
    def unacknowledged(self) -> int:
        """The bytes that have been written, and that the other side may not have yet."""
        return self._stream.outgoing.written - self._stream.outgoing.acknowledged

    def get_write_buffer_size(self) -> int:
        return self._stream.outgoing.unsent

    def get_write_buffer_limits(self) -> tuple[int, int]:
        if self._limits:
            return self._limits
        flow_bytes = min(self._channel.budget.rate_bps / 8 * _WAKE_UP_S, _MAX_LOW_BYTES)
        low = max(_LOW_BYTES, int(flow_bytes / max(1, len(self._channel.streams.table))))
        return low, 2 * low

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        if high is None and low is None:
            self._limits = None
        else:
            high = 4 * (low or 0) if high is None else high
            low = high // 4 if low is None else low
            if not high >= low >= 0:
                raise ValueError(f"high ({high}) must be >= low ({low}) must be >= 0")
            self._limits = (low, high)
        self._pause_writer()

    def get_protocol(self) -> asyncio.BaseProtocol:
        protocol: asyncio.BaseProtocol = self._protocol
        return protocol

    def set_protocol(self, protocol: asyncio.BaseProtocol) -> None:
        # `loop.sendfile` puts a protocol of its own in place for a while. The one that it gives
        # back is not paused, and would fail an assertion if it were resumed.
        if isinstance(self._protocol, _ASYNCIO._SendfileFallbackProtocol):
            self._protocol_paused = False
        self._protocol = protocol
