"""Opens and closes a channel's streams, and lets them take turns to send.

| Our side calls | The peer gets | Then the peer |
|---|---|---|
| `end` | END | reads to the end, and may go on writing |
| `close` | END, then STOP once all is acknowledged | reads to the end; fails if it wrote more |
| `reset` | RESET | fails |

Only the side that opened the channel opens streams. A stream leaves the table when it is done, and
its number is never used again.
"""

from collections import deque
from collections.abc import Callable
from contextlib import suppress

from ofcproto import limits
from ofcproto.channel.events import ChannelEvent, StreamChanged, StreamOpened
from ofcproto.channel.reasons import RESET_CODES, RESET_NUMBERS, UNREAD, Code, Reason
from ofcproto.channel.stream import FIRST_WINDOW, Stream
from ofcproto.client.sequence_tracker import SequenceTracker
from ofcproto.errors import PacketError, RunError
from ofcproto.names import printable
from ofcproto.wire.frames import Frame, Kind, clip

# How much all of a channel's receive windows may grow in total.
_GROWTH_BYTES = 32 * 1024 * 1024
_PEER_LEFT = Reason(Code.ABORTED, "the other side went away in mid-stream.")


class StreamMultiplexer:
    """Turns the operations on a channel's streams into frames, and frames into changes."""

    def __init__(
        self, accepts: bool, payload_size: int, emit: Callable[[ChannelEvent], None]
    ) -> None:
        self.table: dict[int, Stream] = {}
        self.control: deque[Frame] = deque()
        """Small frames, which go before all data."""
        self.sendable = 0
        """The bytes that flow control allows, which wait only for the pacer."""
        self._accepts = accepts
        self._payload_size = payload_size
        self._emit = emit
        self._send_queue: deque[Stream] = deque()
        self._next_number = 0
        self._seen = SequenceTracker(0)
        self._spare_bytes = _GROWTH_BYTES

    @property
    def waiting(self) -> bool:
        return bool(self._send_queue)

    def open(self) -> Stream:
        if len(self.table) >= limits.STREAMS or self._next_number >> 32:
            raise RunError(f"a flow carries at most {limits.STREAMS} connections at once.")
        stream = self.table[self._next_number] = Stream(self._next_number)
        self._next_number += 1
        self.control.append(Frame(Kind.OPEN, stream.number))
        return stream

    def write(self, stream: Stream, data: bytes) -> None:
        if stream.outgoing.stopped:
            self._fail(stream, UNREAD)
        elif stream.error is None:
            stream.outgoing.write(data)
            self._update(stream)

    def read(self, stream: Stream, rtt_s: float, now: float) -> bytes:
        incoming = stream.incoming
        data, before = incoming.read(), incoming.window
        if stream.number in self.table and incoming.grant(self._spare_bytes, rtt_s, now):
            self._spare_bytes -= incoming.window - before
            self.control.append(Frame(Kind.WINDOW, stream.number, incoming.limit))
        return data

    def end(self, stream: Stream) -> None:
        stream.outgoing.ended = True
        self._update(stream)

    def close(self, stream: Stream) -> None:
        stream.incoming.abandoned = True
        self.end(stream)

    def reset(self, stream: Stream, reason: Reason) -> None:
        if stream.number in self.table:
            # An END that has not left yet would let the peer take the stream for a whole one.
            with suppress(ValueError):
                self.control.remove(Frame(Kind.END, stream.number, stream.outgoing.written))
            number, text = RESET_NUMBERS.get(reason.code, 0), clip(reason.text, self._payload_size)
            self.control.append(Frame(Kind.RESET, stream.number, number, text))
        self._fail(stream, reason)

    def on_channel_closed(self, reason: Reason | None) -> None:
        """End every stream. `reason` is None if the peer closed the channel normally."""
        for stream in list(self.table.values()):
            if stream.incoming.complete and (reason is None or stream.outgoing.stopped):
                self._stop(stream, stream.outgoing.acknowledged)
            else:
                self._fail(stream, reason or _PEER_LEFT)
        self.control.clear()

    def _fail(self, stream: Stream, reason: Reason) -> None:
        if stream.error is None:
            stream.error = reason
            stream.outgoing.discard()
            self._update(stream)

    def _stop(self, stream: Stream, read: int) -> None:
        stream.outgoing.stopped = True
        if read < stream.outgoing.written:
            self._fail(stream, UNREAD)
        else:
            stream.outgoing.acknowledged = read
            self._update(stream)

    def _update(self, stream: Stream) -> None:
        """Report a change in a stream, and queue whatever it now has to send."""
        if not stream.change_reported:
            stream.change_reported = True
            self._emit(StreamChanged(stream))
        outgoing, incoming = stream.outgoing, stream.incoming
        if stream.number not in self.table:
            return
        sendable = 0 if (done := stream.done) else outgoing.sendable
        self.sendable += sendable - stream.sendable
        stream.sendable = sendable
        if done:
            del self.table[stream.number]
            self._spare_bytes += incoming.window - FIRST_WINDOW
            if stream.error is None and not outgoing.stopped:
                self.control.append(Frame(Kind.STOP, stream.number, incoming.received))
        elif outgoing.ended and not (outgoing.unsent or outgoing.end_sent):
            outgoing.end_sent = True
            self.control.append(Frame(Kind.END, stream.number, outgoing.written))
        if sendable and not stream.queued:
            # A stream that was quiet goes first, so that a request never waits behind a download.
            stream.queued = True
            self._send_queue.appendleft(stream)

    def take(self, packets: int) -> Frame | None:
        """The next bytes to send, from each stream in turn."""
        while self._send_queue:
            stream = self._send_queue.popleft()
            outgoing = stream.outgoing
            if not stream.sendable:
                stream.queued = False
                continue
            offset, data = outgoing.take(packets * self._payload_size)
            stream.queued = outgoing.sendable > 0
            if stream.queued:
                self._send_queue.append(stream)
            self._update(stream)
            return Frame(Kind.BYTES, stream.number, offset, data)
        return None

    def on_acknowledged(self, frame: Frame, start: int, end: int) -> None:
        """`start` and `end` are places in the frame's data."""
        if (stream := self.table.get(frame.stream)) and frame.kind in (Kind.BYTES, Kind.END):
            if start < end:
                stream.outgoing.acknowledge(frame.offset + start, frame.offset + end)
            stream.outgoing.end_acknowledged |= frame.kind == Kind.END
            self._update(stream)

    def on_lost(self, frame: Frame) -> None:
        """Queue a lost frame to be sent again."""
        if frame.kind != Kind.BYTES:
            self.control.append(frame)
        elif stream := self.table.get(frame.stream):
            stream.outgoing.resend(frame.offset, frame.data)
            self._update(stream)

    def receive(self, frame: Frame, now: float) -> None:
        if (stream := self.table.get(frame.stream) or self._accept(frame.stream, now)) is None:
            return
        match frame.kind:
            case Kind.BYTES:
                stream.incoming.add(frame.offset, frame.data)
            case Kind.END:
                stream.incoming.finish(frame.offset)
            case Kind.WINDOW:
                stream.outgoing.limit = max(stream.outgoing.limit, frame.offset)
            case Kind.STOP:
                self._stop(stream, frame.offset)
            case Kind.RESET:
                code = RESET_CODES.get(frame.offset, Code.ABORTED)
                text = printable(frame.data.decode(errors="replace"))
                self._fail(stream, Reason(code, text or "the other side reset the stream."))
        self._update(stream)

    def _accept(self, number: int, now: float) -> Stream | None:
        if not self._accepts:
            return None
        # Allow twice the limit, because the peer may be done with streams that we still hold.
        if len(self.table) >= 2 * limits.STREAMS:
            raise PacketError
        if not self._seen.add(number, 1, now):
            return None
        stream = self.table[number] = Stream(number)
        self._emit(StreamOpened(stream))
        return stream
