"""All the streams of a channel: their lives, and their turns to send.

| Our side calls | The peer gets | Then the peer |
|---|---|---|
| `end` | END | reads to the end, and may go on writing |
| `close` | END, then STOP once all has arrived | reads to the end; fails if it wrote more |
| `reset` | RESET | fails |

Only the side that opened the channel opens streams. A stream leaves the table when it is done, and
its number is never used again.
"""

from collections import deque

from ofcproto import limits
from ofcproto.channel.stream import FIRST_WINDOW, Stream
from ofcproto.client.sequence_tracker import SequenceTracker
from ofcproto.errors import PacketError, RunError
from ofcproto.names import printable
from ofcproto.wire.frames import Frame, Kind, clip

# What all of a channel's windows together may grow by.
_GROWTH_BYTES = 32 * 1024 * 1024
UNWANTED = "the other side closed the stream before it had read everything."


class Streams:
    def __init__(self, accepts: bool, room: int) -> None:
        self.table: dict[int, Stream] = {}
        self.control: deque[Frame] = deque()
        """Small frames, which go before all data."""
        self.accepted: list[Stream] = []
        self.changed: dict[Stream, None] = {}
        """The streams with news for their users. Whoever tells them empties it."""
        self.sendable = 0
        """The bytes that wait for nothing but a rate."""
        self._accepts = accepts
        self._room = room
        self._turns: deque[Stream] = deque()
        self._next_number = 0
        self._seen = SequenceTracker(0)
        self._spare_bytes = _GROWTH_BYTES

    @property
    def waiting(self) -> bool:
        return bool(self._turns)

    def open(self) -> Stream:
        if len(self.table) >= limits.STREAMS or self._next_number >> 32:
            raise RunError(f"a flow carries at most {limits.STREAMS} connections at once.")
        stream = self.table[self._next_number] = Stream(self._next_number)
        self._next_number += 1
        self.control.append(Frame(Kind.OPEN, stream.number))
        return stream

    def write(self, stream: Stream, data: bytes) -> None:
        if stream.outgoing.unwanted:
            self._fail(stream, UNWANTED)
        elif stream.error is None:
            stream.outgoing.write(data)
            self._review(stream)

    def read(self, stream: Stream, rtt_s: float, now: float) -> bytes:
        incoming = stream.incoming
        data, before = incoming.read(), incoming.window
        if stream.number in self.table and incoming.grant(self._spare_bytes, rtt_s, now):
            self._spare_bytes -= incoming.window - before
            self.control.append(Frame(Kind.WINDOW, stream.number, incoming.limit))
        return data

    def end(self, stream: Stream) -> None:
        stream.outgoing.ended = True
        self._review(stream)

    def close(self, stream: Stream) -> None:
        stream.incoming.abandoned = True
        self.end(stream)

    def reset(self, stream: Stream, reason: str) -> None:
        if stream.number in self.table:
            self.control.append(Frame(Kind.RESET, stream.number, 0, clip(reason, self._room)))
        self._fail(stream, reason)

    def hang_up(self, reason: str | None) -> None:
        """The channel is gone; with no reason, the peer closed it in good order."""
        for stream in list(self.table.values()):
            if stream.incoming.complete and (reason is None or stream.outgoing.unwanted):
                self._stop(stream, stream.outgoing.arrived)
            else:
                self._fail(stream, reason or "the other side went away in mid-stream.")
        self.control.clear()

    def _fail(self, stream: Stream, reason: str) -> None:
        if stream.error is None:
            stream.error = reason
            stream.outgoing.discard()
            self._review(stream)

    def _stop(self, stream: Stream, read: int) -> None:
        stream.outgoing.unwanted = True
        if read < stream.outgoing.written:
            self._fail(stream, UNWANTED)
        else:
            stream.outgoing.arrived = read
            self._review(stream)

    def _review(self, stream: Stream) -> None:
        """Act on whatever has changed in a stream."""
        self.changed[stream] = None
        outgoing, incoming = stream.outgoing, stream.incoming
        if stream.number not in self.table:
            return
        sendable = 0 if (done := stream.done) else outgoing.sendable
        self.sendable += sendable - stream.sendable
        stream.sendable = sendable
        if done:
            del self.table[stream.number]
            self._spare_bytes += incoming.window - FIRST_WINDOW
            if stream.error is None and not outgoing.unwanted:
                self.control.append(Frame(Kind.STOP, stream.number, incoming.received))
        elif outgoing.ended and not (outgoing.unsent or outgoing.end_sent):
            outgoing.end_sent = True
            self.control.append(Frame(Kind.END, stream.number, outgoing.written))
        if sendable and not stream.queued:
            # A stream that was quiet goes first, so that a request never waits behind a download.
            stream.queued = True
            self._turns.appendleft(stream)

    def take(self, packets: int) -> Frame | None:
        """The next bytes to send, from each stream in turn."""
        while self._turns:
            stream = self._turns.popleft()
            outgoing = stream.outgoing
            if not stream.sendable:
                stream.queued = False
                continue
            offset, data = outgoing.take(packets * self._room)
            stream.queued = outgoing.sendable > 0
            if stream.queued:
                self._turns.append(stream)
            self._review(stream)
            return Frame(Kind.BYTES, stream.number, offset, data)
        return None

    def arrived(self, frame: Frame, length: int) -> None:
        if (stream := self.table.get(frame.stream)) and frame.kind in (Kind.BYTES, Kind.END):
            stream.outgoing.arrived += length
            stream.outgoing.end_arrived |= frame.kind == Kind.END
            self._review(stream)

    def lost(self, frame: Frame) -> None:
        if frame.kind != Kind.BYTES:
            self.control.append(frame)
        elif stream := self.table.get(frame.stream):
            stream.outgoing.lose(frame.offset, frame.data)
            self._review(stream)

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
                reason = printable(frame.data.decode(errors="replace"))
                self._fail(stream, reason or "the other side reset the stream.")
        self._review(stream)

    def _accept(self, number: int, now: float) -> Stream | None:
        if not self._accepts:
            return None
        # The peer's table may already be rid of streams that ours still holds.
        if len(self.table) >= 2 * limits.STREAMS:
            raise PacketError
        if not self._seen.add(number, 1, now):
            return None
        stream = self.table[number] = Stream(number)
        self.accepted.append(stream)
        return stream
