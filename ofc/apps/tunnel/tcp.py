"""TCP connections as streams. An end of file, a stall and a reset each pass through."""

import asyncio
import logging
import socket
import struct
from contextlib import suppress
from typing import Any

from ofc.apps.tunnel.line import SharedFlow
from ofc.apps.tunnel.sockets import cannot_listen, cause
from ofc.client.background import spawn
from ofc.client.connection import Connection
from ofc.client.options import Access, Call
from ofc.client.server import listen
from ofc.client.transport import StreamTransport
from ofcproto.channel.stream import Stream
from ofcproto.errors import RunError, quote
from ofcproto.names import Address

log = logging.getLogger(__name__)

# The kernel would take in megabytes, which on a slow flow is minutes of delay.
_RECEIVE_BUFFER_BYTES = 256 * 1024
_CONNECT_S = 10.0
_BACKLOG = 1024
_NO_LINGER = struct.pack("ii", 1, 0)


class _End(asyncio.Protocol):
    """One of two transports that are joined. It reads nothing until both are there."""

    def __init__(self) -> None:
        self.transport: Any = None
        self._other: _End | None = None
        self._early: list[bytes] = []
        self._at_eof = self._lost = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport

    def join(self, other: "_End") -> None:
        self._other, other._other = other, self
        for end, far in ((self, other), (other, self)):
            if end._lost:
                far.fail("the connection was reset.")
                return
        for end in (self, other):
            if end._early:
                end.transport.resume_reading()
                end.data_received(end._early.pop())
            if end._at_eof:
                end.eof_received()

    def data_received(self, data: bytes) -> None:
        if self._other is None:
            self._early = [b"".join([*self._early, data])]
            self.transport.pause_reading()
        elif not self._other.transport.is_closing():
            self._other.transport.write(data)

    def eof_received(self) -> bool:
        self._at_eof = True
        if (other := self._other) and not other.transport.is_closing():
            other.transport.write_eof()
            if other._at_eof:
                self.transport.close()
                other.transport.close()
        return True

    def pause_writing(self) -> None:
        if self._other and not self._other.transport.is_closing():
            self._other.transport.pause_reading()

    def resume_writing(self) -> None:
        if self._other and not (self._other.transport.is_closing() or self._other._at_eof):
            self._other.transport.resume_reading()

    def connection_lost(self, error: Exception | None) -> None:
        self._lost = True
        if self._other and not (self._at_eof and self._other._at_eof and error is None):
            self._other.fail("the connection was reset.")

    def fail(self, reason: str) -> None:
        if isinstance(self.transport, StreamTransport):
            self.transport.abort(reason)
        elif not self._lost:
            # A plain close would let a download that was cut short pass for a whole one.
            with suppress(OSError):
                sock = self.transport.get_extra_info("socket")
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
            self.transport.abort()


class _Local(_End):
    def __init__(self, line: SharedFlow) -> None:
        super().__init__()
        self._line = line

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        spawn(self._connect())

    async def _connect(self) -> None:
        try:
            if (connection := self._line.connection or await self._line.wait_up()) is None:
                raise RunError(self._line.trouble)
            connection.open(far := _Remote())
        except RunError as error:
            log.warning("turned a connection away: %s", error)
            self.fail(str(error))
        else:
            self.join(far)


class _Remote(_End):
    def connection_lost(self, error: Exception | None) -> None:
        if str(error).startswith("cannot connect"):
            log.warning("node %s %s", quote(self.transport.get_extra_info("peername")), error)
        super().connection_lost(error)


def _shrink_buffer(sock: Any) -> None:
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)


async def forward(local: Address, call: Call) -> None:
    line = SharedFlow(call, "stream")
    try:
        server = await asyncio.get_running_loop().create_server(
            lambda: _Local(line), local.host, local.port, backlog=_BACKLOG
        )
    except OSError as error:
        raise cannot_listen(local, error) from None
    for sock in server.sockets:
        _shrink_buffer(sock)
    try:
        await line.keep_up(str(local))
    finally:
        server.close()
        await asyncio.sleep(0.01)  # lets the resets reach the local connections


async def expose(target: Address, access: Access, port: int) -> None:
    def serve(connection: Connection) -> None:
        def accept(stream: Stream) -> None:
            connection.attach(stream, near := _End())
            spawn(_reach(target, near))

        connection.on_stream = accept

    async with await listen(access, port, "stream", serve) as server:
        log.info("exposing %s on port %d of node %s", target, port, quote(server.node))
        await server.serve_forever()


async def _reach(target: Address, near: _End) -> None:
    try:
        async with asyncio.timeout(_CONNECT_S):
            transport, far = await asyncio.get_running_loop().create_connection(_End, *target)
    except OSError as error:
        log.warning("%s", reason := f"cannot connect to {target}: {cause(error)}.")
        near.fail(reason)
    else:
        with suppress(OSError):
            _shrink_buffer(transport.get_extra_info("socket"))
        near.join(far)
