"""Holds an OFC port, and passes on the channels that come to it."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from typing import Self

from ofc.client.algorithm import load_algorithm
from ofc.client.background import spawn
from ofc.client.connection import Connection, Ends
from ofc.client.connector import STOPPED
from ofc.client.errors import ResetError
from ofc.client.options import Access
from ofc.client.session import after_turn
from ofcd.runtime.driver import Driver
from ofcd.runtime.resolver import reach_daemon
from ofcproto.channel.acceptor import Acceptor, ChannelAccepted
from ofcproto.channel.channel import Channel
from ofcproto.client.gate import AllowList, denial
from ofcproto.errors import OfcError
from ofcproto.names import printable
from ofcproto.wire.messages import Listen

HANDLER_FAILED = "the server's handler failed."


def report_handler_error(error: Exception) -> None:
    """Pass a handler's exception to the loop, unless it only says that the peer has gone."""
    if not isinstance(error, ResetError):
        context = {"message": "Unhandled exception in a server's handler", "exception": error}
        asyncio.get_running_loop().call_exception_handler(context)


class Server:
    """A port that accepts flows. `start_server` and `start_datagram_server` make one."""

    def __init__(
        self,
        access: Access,
        port: int | str,
        payload_kind: str,
        serve: Callable[[Connection], object],
    ) -> None:
        self.port = port
        self.node = ""
        self._serve = serve
        self._load = partial(load_algorithm, allowed=access.algorithm)
        sock, daemon = reach_daemon(access.daemon)
        self._allowed = allowed = access.allowed or AllowList()
        # The names in a service's list have been checked with its file.
        named = allowed.nodes if access.allowed and isinstance(port, int) else ()
        request = Listen(port, payload_kind, named)
        self._acceptor = Acceptor(
            daemon, request, self._load, access.timeout_s, time.monotonic(), allowed
        )
        self._driver = Driver(self._acceptor, [sock])
        self._driver.add_turn_callback(self._dispatch)
        self._connections: dict[Channel, Connection] = {}
        self._failure: OfcError | None = None
        self._started = asyncio.Event()
        self._task = spawn(self._run())

    async def _run(self) -> None:
        acceptor = self._acceptor
        with self._driver as driver, self._allowed.watched_by(self._close_unadmitted):
            try:
                await driver.until(lambda: acceptor.welcome)
                assert acceptor.welcome
                self._load(acceptor.welcome.settings)
                self.node = printable(acceptor.welcome.node)
                self._started.set()
                await driver.until(lambda: not (acceptor.accepting or self._connections))
            except OfcError as error:
                self._failure = error
            finally:
                self._started.set()
                for connection in self._connections.values():
                    connection.abandon(str(self._failure or STOPPED))
                acceptor.leave()

    def _dispatch(self) -> None:
        for event in after_turn(self._acceptor, self._driver):
            if isinstance(event, ChannelAccepted):
                self._accept(event)
        for channel in self._acceptor.take_changed():
            if connection := self._connections.get(channel):
                connection.dispatch()
                if connection.closed.is_set():
                    del self._connections[channel]

    def _wake(self, channel: Channel) -> None:
        self._acceptor.wake(channel)
        self._driver.wake()

    def _accept(self, event: ChannelAccepted) -> None:
        assert self._acceptor.welcome
        node, peer = printable(self._acceptor.welcome.node), printable(event.route.hops[0])
        ends = Ends(node, peer, self.port, event.circuit, is_server=True)
        wake, name = partial(self._wake, event.channel), printable(event.route.flow)
        connection = Connection(event.channel, self._driver, wake, name, ends)
        self._connections[event.channel] = connection
        self._serve(connection)

    def _close_unadmitted(self) -> None:
        for connection in self._connections.values():
            if not self._allowed.admits(peer := connection.flow.peer):
                connection.close(denial(self.node, peer, self.port))

    @property
    def _daemon_sockets(self) -> list[str]:
        return self._acceptor.daemon_sockets

    def close(self) -> None:
        """Take no more flows. Open streams run to their end, and datagram flows close."""
        self._acceptor.accepting = False
        for connection in self._connections.values():
            connection.drain()
        self._driver.wake()

    def abort(self) -> None:
        """Close, and fail every open stream at both its ends."""
        self.close()
        for connection in self._connections.values():
            connection.close(STOPPED)

    async def wait_closed(self) -> None:
        """Wait until the port is free. Raise the error, if one ended the server."""
        await asyncio.shield(self._task)
        if self._failure:
            raise self._failure

    async def serve_forever(self) -> None:
        """Wait until the server closes. Cancelling this aborts it."""
        try:
            await self.wait_closed()
        finally:
            self.abort()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure:
            self.abort()
        else:
            self.close()
        await self.wait_closed()


async def listen(
    access: Access, port: int | str, payload_kind: str, serve: Callable[[Connection], object]
) -> Server:
    """Return once the daemon has granted the port."""
    server = Server(access, port, payload_kind, serve)
    try:
        await server._started.wait()
    except asyncio.CancelledError:
        server._task.cancel()
        raise
    if server._task.done():
        await server.wait_closed()
    return server
