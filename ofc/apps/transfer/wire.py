"""Lets a thread hold a conversation on a stream.

Disks and pipes block, and the loop must keep pacing, so each transfer has a thread.
"""

import asyncio
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import msgspec

from ofc.apps.transfer.messages import AnyMessage, Message
from ofc.client.errors import ResetError
from ofc.client.transport import StreamTransport
from ofcproto.errors import RunError

T = TypeVar("T")
M = TypeVar("M", bound=Message)

_MAX_MESSAGE_BYTES = 4 * 1024 * 1024
_UNREAD_BYTES = 6 * 1024 * 1024
GARBLED = "the other side does not speak this version of the file protocol."
_CUT_SHORT = "the other side stopped in mid-transfer."
_decoder = msgspec.msgpack.Decoder(AnyMessage)


def in_thread(work: Callable[[], T]) -> asyncio.Future[T]:
    """Unlike an executor's, this thread cannot hold up the exit while it waits on a pipe."""
    loop = asyncio.get_running_loop()
    future: asyncio.Future[T] = loop.create_future()

    def settle(setter: Callable[[Any], None], value: object) -> None:
        with suppress(RuntimeError):  # the loop is closed
            loop.call_soon_threadsafe(lambda: None if future.done() else setter(value))

    def run() -> None:
        try:
            settle(future.set_result, work())
        except BaseException as error:
            settle(future.set_exception, error)

    threading.Thread(target=run, daemon=True).start()
    return future


def expect(message: Message, kind: type[M]) -> M:
    if not isinstance(message, kind):
        raise RunError(GARBLED)
    return message


class Wire(asyncio.Protocol):
    """The protocol's methods run on the loop, and `send` and `receive` on threads."""

    transport: StreamTransport

    def __init__(self) -> None:
        self.closed = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._changed = threading.Condition()
        self._pieces: deque[memoryview] = deque()
        self._unread = 0
        self._writable = True
        self._full = self._at_eof = False
        self._failure: str | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, StreamTransport)
        self.transport = transport

    def data_received(self, data: bytes) -> None:
        with self._changed:
            self._pieces.append(memoryview(data))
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
        """The outcome is known by now, whatever becomes of the last packets."""
        self.transport.close()
        await self.closed.wait()

    def _on_loop(self, action: Callable[..., None], *arguments: bytes) -> None:
        with suppress(RuntimeError):  # the loop is closed
            self._loop.call_soon_threadsafe(action, *arguments)

    def send(self, message: Message, data: bytes = b"") -> None:
        body = msgspec.msgpack.encode(message)
        with self._changed:
            self._changed.wait_for(lambda: self._writable or self._failure)
            if self._failure:
                raise ResetError(self._failure)
            self._writable = False
        self._on_loop(self._write, len(body).to_bytes(4) + body, data)

    def receive(self) -> Message:
        if (size := int.from_bytes(self._receive_exactly(4))) > _MAX_MESSAGE_BYTES:
            raise RunError(GARBLED)
        try:
            message: Message = _decoder.decode(self._receive_exactly(size))
        except (ValueError, RecursionError):
            raise RunError(GARBLED) from None
        return message

    def _receive_exactly(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            data += self.receive_bytes(size - len(data))
        return data

    def receive_bytes(self, most: int) -> bytes:
        """Wait for at least one."""
        parts, pieces = [], self._pieces
        with self._changed:
            self._changed.wait_for(lambda: pieces or self._at_eof or self._failure)
            if not pieces:
                raise ResetError(self._failure or _CUT_SHORT)
            was_crowded = self._unread > _UNREAD_BYTES // 2
            while pieces and most:
                if len(piece := pieces.popleft()) > most:
                    pieces.appendleft(piece[most:])
                parts.append(piece := piece[:most])
                most -= len(piece)
                self._unread -= len(piece)
            if was_crowded and self._unread <= _UNREAD_BYTES // 2:
                self._on_loop(self.transport.resume_reading)
        return b"".join(parts)
