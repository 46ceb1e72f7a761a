"""Datagram flows: paced by price, and never sent again."""

import asyncio
import inspect
from collections import deque
from collections.abc import AsyncIterator, Callable
from typing import Self, Unpack

from ofc.client.background import spawn
from ofc.client.connection import Connection
from ofc.client.connector import dial
from ofc.client.errors import ResetError
from ofc.client.options import FlowOptions, ServerOptions, parse, read_access, read_call
from ofc.client.server import HANDLER_FAILED, Server, listen, report_handler_error
from ofcproto import limits
from ofcproto.channel.reasons import FINISHED, Code

# Like a socket's buffer: what a slow reader leaves beyond this is dropped.
_UNREAD_BYTES = 1024 * 1024
# Charged for each unread datagram, so that empty ones fill the buffer too.
_DATAGRAM_COST = 100


class DatagramFlow:
    """Sends and receives datagrams. `open_datagram_flow` makes one, and so does a server."""

    def __init__(self, sessions: "DatagramSessions", number: int) -> None:
        self.flow = sessions.connection.flow
        self.dropped = 0
        """Datagrams that came while too many were unread."""
        self._sessions = sessions
        self._number = number
        self._channel = sessions.connection.channel
        self._unread: deque[bytes] = deque()
        self._unread_bytes = 0
        self._changed = asyncio.Event()
        self._closed = False

    def _deliver(self, data: bytes) -> None:
        if self._unread_bytes > _UNREAD_BYTES:
            self.dropped += 1
            return
        self._unread.append(data)
        self._unread_bytes += len(data) + _DATAGRAM_COST
        self._changed.set()

    def _check(self) -> None:
        if reason := self._channel.close_reason or (FINISHED if self._closed else None):
            raise ResetError.after_close(reason)

    def try_send(self, data: bytes) -> bool:
        """Queue a datagram, or return False if the flow is behind."""
        self._check()
        return self._sessions.try_send(self._number, data)

    async def send(self, data: bytes) -> None:
        """Queue a datagram, waiting while the flow is behind."""
        while not self.try_send(data):
            await self._sessions.writable.wait()

    async def receive(self) -> bytes:
        """Wait for a datagram. Those that have arrived can be read after the flow has closed."""
        while not self._unread:
            self._check()
            self._changed.clear()
            await self._changed.wait()
        self._unread_bytes -= len(self._unread[0]) + _DATAGRAM_COST
        return self._unread.popleft()

    async def __aiter__(self) -> AsyncIterator[bytes]:
        """Yield datagrams until either end closes the flow."""
        try:
            while True:
                yield await self.receive()
        except ResetError as error:
            if error.code is not Code.FINISHED:
                raise

    async def close(self) -> None:
        """Send what is queued, and close."""
        if not self._closed:
            self._mark_closed()
            await self._sessions.end(self)

    def _mark_closed(self) -> None:
        self._closed = True
        self._changed.set()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


Handler = Callable[[DatagramFlow], object]


class DatagramSessions:
    """The datagram flows of one channel, by session number.

    Session 0 is `first`, and lasts as long as the channel. `ofc forward` uses further ones.
    """

    def __init__(self, connection: Connection, handler: Handler | None = None) -> None:
        self.connection = connection
        self.writable = asyncio.Event()
        self._handler = handler
        self._flows: dict[int, DatagramFlow] = {}
        """The least recently used comes first."""
        self.first = self._open(0)
        connection.accept_datagrams(self)

    def _open(self, number: int) -> DatagramFlow:
        flow = self._flows[number] = DatagramFlow(self, number)
        if self._handler:
            spawn(self._run_handler(self._handler, flow))
        return flow

    async def _run_handler(self, handler: Handler, flow: DatagramFlow) -> None:
        try:
            if inspect.isawaitable(result := handler(flow)):
                await result
        except BaseException as error:
            if flow is self.first and not flow._closed:
                # After a normal close, the client's `async for` would end as if all were well.
                self.connection.close(HANDLER_FAILED)
            if not isinstance(error, Exception):
                raise
            report_handler_error(error)
        await flow.close()

    async def end(self, flow: DatagramFlow) -> None:
        self._flows.pop(flow._number, None)
        if flow is self.first:
            self.connection.drain()
            await self.connection.closed.wait()

    def try_send(self, number: int, data: bytes) -> bool:
        if not self.connection.can_queue_datagram:
            self.writable.clear()
            return False
        self.connection.send_datagram(number, bytes(data))
        return True

    def datagram_received(self, session: int, data: bytes) -> None:
        if flow := self._flows.pop(session, None):
            self._flows[session] = flow
            flow._deliver(data)
        elif session and self._handler:
            if len(self._flows) > limits.STREAMS:
                self._flows.pop(next(filter(None, self._flows)))._mark_closed()
            self._open(session)._deliver(data)

    def channel_closing(self) -> None:
        self.writable.set()
        for flow in self._flows.values():
            flow._changed.set()

    def can_send(self) -> None:
        self.writable.set()


async def open_datagram_flow(
    node: str, port: int | str = 1, **options: Unpack[FlowOptions]
) -> DatagramFlow:
    """Open a two-way flow of datagrams."""
    return DatagramSessions(await dial(read_call(node, port, options), "datagram")).first


async def start_datagram_server(
    handler: Handler, port: int = 1, **options: Unpack[ServerOptions]
) -> Server:
    """Call `handler(flow)` for each datagram flow. The flow closes when it returns."""
    return await listen(
        read_access(options),
        parse("port", port),
        "datagram",
        lambda connection: DatagramSessions(connection, handler),
    )
