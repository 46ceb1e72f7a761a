"""Blocking sends and receives of file messages on an OFC stream.

Disks and pipes block while the event loop must go on pacing packets, so each transfer runs on a
thread of its own.
"""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import msgspec

from ofc.apps.transfer.messages import AnyMessage, FileMessage
from ofc.client.errors import ResetError
from ofc.client.transport import StreamTransport
from ofcproto.errors import RunError

M = TypeVar("M", bound=FileMessage)

_MAX_MESSAGE_BYTES = 4 * 1024 * 1024
# Reading pauses above this many buffered bytes, and resumes at half of it.
_UNREAD_BYTES = 6 * 1024 * 1024
# Handing data between a thread and the loop is costly, so it goes in blocks of up to these sizes.
_SEND_BYTES = 64 * 1024
_RECEIVE_BYTES = 1024 * 1024
PROTOCOL_ERROR = "the other side does not speak this version of the file protocol."
_CUT_SHORT = "the other side stopped in mid-transfer."
_decoder = msgspec.msgpack.Decoder(AnyMessage)


def expect(message: FileMessage, kind: type[M]) -> M:
    if not isinstance(message, kind):
        raise RunError(PROTOCOL_ERROR)
    return message


class MessageStream(asyncio.Protocol):
    """Joins a transfer's thread to its stream, with back-pressure in both directions.

    The `asyncio.Protocol` methods run on the event loop; `send` and `receive` run on threads.
    """

    transport: StreamTransport

    def __init__(self) -> None:
        self.closed = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._changed = threading.Condition()
        self._chunks: deque[bytes] = deque()
        self._unread = 0
        # No lock: the receiving thread owns the block and the alarm, and the sending one the queue.
        self._block = memoryview(b"")
        self._alarm: tuple[float, Callable[[], None]] | None = None
        self._queued = bytearray()
        self._writable = True
        self._full = self._at_eof = False
        self._failure: str | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, StreamTransport)
        self.transport = transport

    def data_received(self, data: bytes) -> None:
        with self._changed:
            self._chunks.append(data)
            self._unread += len(data)
            if self._unread > _UNREAD_BYTES:
                self.transport.pause_reading()
            self._changed.notify_all()

    def eof_received(self) -> bool:
        with self._changed:
            self._at_eof = True
            self._changed.notify_all()
        return True

    def connection_lost(self, error: Exception | None) -> None:
        self.closed.set()
        with self._changed:
            self._failure = str(error or _CUT_SHORT)
            self._changed.notify_all()

    def pause_writing(self) -> None:
        self._full = True

    def resume_writing(self) -> None:
        self._full = False
        self._write()

    def _write(self, *parts: bytes) -> None:
        for part in parts:
            self.transport.write(part)
        with self._changed:
            self._writable = not self._full
            self._changed.notify_all()

    async def close(self) -> None:
        """Close, and ignore a failure to: the messages have already settled the outcome."""
        self.transport.close()
        await self.closed.wait()

    def _on_loop(self, action: Callable[..., None], *arguments: bytes) -> None:
        with suppress(RuntimeError):  # the loop is closed
            self._loop.call_soon_threadsafe(action, *arguments)

    def queue(self, message: FileMessage, data: bytes | memoryview = b"") -> None:
        """Send a message and its data once enough has gathered, or at the next `flush`."""
        body = msgspec.msgpack.encode(message)
        self._queued += len(body).to_bytes(4) + body
        if len(self._queued) + len(data) < _SEND_BYTES:
            self._queued += data
        else:
            self.flush(bytes(data))

    def flush(self, data: bytes = b"") -> None:
        """Send what is queued, and then `data`."""
        if not (self._queued or data):
            return
        with self._changed:
            self._changed.wait_for(lambda: self._writable or self._failure)
            if self._failure:
                raise ResetError(self._failure)
            self._writable = False
        self._on_loop(self._write, bytes(self._queued), data)
        self._queued.clear()

    def send(self, message: FileMessage) -> None:
        self.queue(message)
        self.flush()

    def set_alarm(self, delay_s: float, action: Callable[[], None]) -> None:
        """Have a later receive call `action` after the delay, unless an alarm is already set."""
        self._alarm = self._alarm or (time.monotonic() + delay_s, action)

    def cancel_alarm(self) -> None:
        self._alarm = None

    @property
    def unread_bytes(self) -> int:
        return len(self._block) + self._unread

    def receive(self) -> FileMessage:
        if (size := int.from_bytes(self._receive_exactly(4))) > _MAX_MESSAGE_BYTES:
            raise RunError(PROTOCOL_ERROR)
        try:
            message: FileMessage = _decoder.decode(self._receive_exactly(size))
        except (msgspec.DecodeError, ValueError, RecursionError):
            raise RunError(PROTOCOL_ERROR) from None
        return message

    def _receive_exactly(self, size: int) -> bytes | memoryview:
        data: bytes | memoryview = self.receive_bytes(size) if size else b""
        while len(data) < size:
            data = b"".join((data, self.receive_bytes(size - len(data))))
        return data

    def receive_bytes(self, max_bytes: int) -> memoryview:
        """Wait for at least one byte, and return up to `max_bytes`."""
        while not self._block:
            if self._alarm and self._alarm[0] <= time.monotonic():
                action, self._alarm = self._alarm[1], None
                action()
            self._take_block(self._alarm[0] - time.monotonic() if self._alarm else None)
        data, self._block = self._block[:max_bytes], self._block[max_bytes:]
        return data

    def _take_block(self, timeout_s: float | None) -> None:
        parts, size, chunks = [], 0, self._chunks
        with self._changed:
            if not self._changed.wait_for(
                lambda: chunks or self._at_eof or self._failure, timeout_s
            ):
                return
            if not chunks:
                raise ResetError(self._failure or _CUT_SHORT)
            while chunks and size < _RECEIVE_BYTES:
                parts.append(chunks.popleft())
                size += len(parts[-1])
            if self._unread - size <= _UNREAD_BYTES // 2 < self._unread:
                self._on_loop(self.transport.resume_reading)
            self._unread -= size
        self._block = memoryview(b"".join(parts))
