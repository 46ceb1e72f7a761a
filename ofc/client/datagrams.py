"""Datagram flows: paced by price, and never sent again."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from typing import Self, Unpack

from ofc.client.background import spawn
from ofc.client.connection import Connection
from ofc.client.connector import dial
from ofc.client.errors import ResetError
from ofc.client.options import FlowOptions, ServerOptions, parse, read_access, read_call
from ofc.client.server import Server, listen
from ofcproto import limits
from ofcproto.channel.channel import Channel

# Like a socket's buffer: what a slow reader leaves beyond this is dropped.
_UNREAD_BYTES = 1024 * 1024
_DATAGRAM_COST = 100


def has_room(channel: Channel) -> bool:
    return channel.datagrams.has_room(channel.budget.rate_bps)


class DatagramFlow:
    """Made by `open_datagram_flow`, or handed to a server's handler."""

    def __init__(self, sessions: "Sessions", number: int) -> None:
        self.flow = sessions.connection.flow
        self.dropped = 0
        """Datagrams that came while too many were unread."""
        self._sessions = sessions
        self._number = number
        self._channel = sessions.connection.channel
        self._unread: deque[bytes] = deque()
        self._unread_bytes = 0
        self._news = asyncio.Event()
        self._closed = False

    def _deliver(self, data: bytes) -> None:
        if self._unread_bytes > _UNREAD_BYTES:
            self.dropped += 1
            return
        self._unread.append(data)
        self._unread_bytes += len(data) + _DATAGRAM_COST
        self._news.set()

    def _check(self) -> None:
        if self._closed or self._channel.farewell is not None:
            raise ResetError(self._channel.farewell or "the flow is closed.")

    def try_send(self, data: bytes) -> bool:
        """Queue a datagram, or return False if the flow is behind."""
        self._check()
        return self._sessions.try_send(self._number, data)

    async def send(self, data: bytes) -> None:
        """Queue a datagram, waiting while the flow is behind."""
        while not self.try_send(data):
            await self._sessions.room.wait()

    async def receive(self) -> bytes:
        while not self._unread:
            self._check()
            self._news.clear()
            await self._news.wait()
        self._unread_bytes -= len(self._unread[0]) + _DATAGRAM_COST
        return self._unread.popleft()

    async def __aiter__(self) -> AsyncIterator[bytes]:
        """Yield datagrams until either end closes the flow."""
        try:
            while True:
                yield await self.receive()
        except ResetError:
            if self._channel.farewell:
                raise

    async def close(self) -> None:
        """Send what is queued, and close."""
        if not self._closed:
            self._shut()
            await self._sessions.end(self._number)

    def _shut(self) -> None:
        self._closed = True
        self._news.set()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


Handler = Callable[[DatagramFlow], Awaitable[None]]


class Sessions:
    """The datagram flows of one channel. Session 0 lasts as long as the channel."""

    def __init__(self, connection: Connection, handler: Handler | None = None) -> None:
        self.connection = connection
        self.room = asyncio.Event()
        self._handler = handler
        self._flows: dict[int, DatagramFlow] = {}
        connection.on_turn = self._dispatch

    def open(self, number: int) -> DatagramFlow:
        flow = self._flows[number] = DatagramFlow(self, number)
        if self._handler:
            spawn(self._handle(self._handler, flow))
        return flow

    @staticmethod
    async def _handle(handler: Handler, flow: DatagramFlow) -> None:
        async with flow:
            with suppress(ResetError):
                await handler(flow)

    async def end(self, number: int) -> None:
        self._flows.pop(number, None)
        if number == 0:
            self.connection.channel.retire()
            self.connection.driver.wake()
            await self.connection.closed.wait()

    def try_send(self, number: int, data: bytes) -> bool:
        if not has_room(self.connection.channel):
            self.room.clear()
            return False
        self.connection.channel.datagrams.send(number, bytes(data))
        self.connection.driver.wake()
        return True

    def _dispatch(self) -> None:
        channel = self.connection.channel
        received, channel.datagrams.received = channel.datagrams.received, []
        for number, data in received:
            if number in self._flows:
                self._flows[number] = self._flows.pop(number)  # the longest quiet stays first
                self._flows[number]._deliver(data)
            elif number and self._handler:
                if len(self._flows) > limits.STREAMS:
                    self._flows.pop(next(filter(None, self._flows)))._shut()
                self.open(number)._deliver(data)
        if channel.farewell is not None:
            for flow in self._flows.values():
                flow._news.set()
        if channel.farewell is not None or has_room(channel):
            self.room.set()


async def open_datagram_flow(
    node: str, port: int = 1, **options: Unpack[FlowOptions]
) -> DatagramFlow:
    """Open a two-way flow of datagrams."""
    return Sessions(await dial(read_call(node, port, options), "datagram")).open(0)


async def start_datagram_server(
    handler: Handler, port: int = 1, **options: Unpack[ServerOptions]
) -> Server:
    """Call `handler(flow)` for each datagram flow. The flow closes when it returns."""
    return await listen(
        read_access(options),
        parse("port", port),
        "datagram",
        lambda connection: Sessions(connection, handler).open(0),
    )
