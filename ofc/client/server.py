"""Holds OFC ports, and passes on the channels that come to them."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Self, TypeVar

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
from ofcproto.channel.reasons import Code, Reason
from ofcproto.client.gate import AllowList, denial
from ofcproto.client.ports import Port, SharingError
from ofcproto.errors import OfcError
from ofcproto.names import is_service, printable
from ofcproto.wire.messages import Listen, Welcome

HANDLER_FAILED = "the server's handler failed."

T = TypeVar("T")


def report_handler_error(error: Exception) -> None:
    """Pass a handler's exception to the loop, unless it only says that the peer has gone."""
    if not isinstance(error, ResetError):
        context = {"message": "Unhandled exception in a server's handler", "exception": error}
        asyncio.get_running_loop().call_exception_handler(context)


class _Session:
    """One socket to the daemon, and the servers whose ports it holds.

    The services of a process share a session. Nothing here visits a port that has no flow.
    """

    def __init__(self, access: Access, request: Listen, allowed: AllowList) -> None:
        self.servers: dict[Port, Server] = {}
        self.load = partial(load_algorithm, allowed=access.algorithm)
        sock, daemon = reach_daemon(access.daemon)
        self.acceptor = Acceptor(
            daemon, request, self.load, access.timeout_s, time.monotonic(), allowed
        )
        self.acceptor.on_answer = lambda port, answer: self.servers[port]._on_answer(answer)
        self.driver = Driver(self.acceptor, [sock])
        self.driver.add_turn_callback(self._dispatch)
        self.owners: dict[Channel, Server] = {}
        self.task = spawn(self._run())

    async def _run(self) -> None:
        failure = None
        with self.driver:
            try:
                await self.driver.until(lambda: not self.servers)
            except Exception as error:
                failure = error
            finally:
                for server in reversed(list(self.servers.values())):
                    server._end(failure)

    def _dispatch(self) -> None:
        for event in after_turn(self.acceptor, self.driver):
            if isinstance(event, ChannelAccepted):
                if server := self.servers.get(event.route.port):
                    server._guard(server._accept, event)
                else:
                    event.channel.abandon(Reason(Code.ABORTED, STOPPED), self.driver.now)
        for channel in self.acceptor.take_changed():
            if server := self.owners.get(channel):
                server._guard(server._dispatch, channel)


_shared: dict[object, _Session] = {}
"""By event loop, and by how the daemon is reached."""


def _join_session(access: Access, request: Listen, allowed: AllowList) -> _Session:
    if not is_service(request.port):
        return _Session(access, request, allowed)
    key = asyncio.get_running_loop(), replace(access, allowed=None)
    if (session := _shared.get(key)) is None or not session.servers:
        session = _shared[key] = _Session(access, request, allowed)
        session.task.add_done_callback(lambda _: _shared.get(key) is session and _shared.pop(key))
    elif session.acceptor.can_share is False or request.port in session.servers:
        session = _Session(access, request, allowed)
    else:
        session.acceptor.add_port(request, allowed)
        session.driver.wake()
    return session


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
        self._allowed = allowed = access.allowed or AllowList()
        # The names in a service's list have been checked with its file.
        named = allowed.nodes if access.allowed and isinstance(port, int) else ()
        self._session = _join_session(access, Listen(port, payload_kind, named), allowed)
        self._session.servers[port] = self
        allowed.watchers.append(self._close_unadmitted)
        self._connections: dict[Channel, Connection] = {}
        self._daemon_sockets: list[str] = []
        self._failure: Exception | None = None
        self._is_closing = False
        self._started, self._ended = asyncio.Event(), asyncio.Event()

    def _guard(self, work: Callable[[T], object], argument: T) -> None:
        """An error ends this server, and not the others of its session."""
        try:
            work(argument)
        except Exception as error:
            self._end(error)

    def _on_answer(self, answer: Welcome | OfcError) -> None:
        if isinstance(answer, OfcError):
            self._end(answer)
        elif not self._started.is_set():
            self.node, self._daemon_sockets = printable(answer.node), answer.sockets
            self._guard(self._session.load, answer.settings)
            self._started.set()

    def _end(self, failure: Exception | None = None) -> None:
        if self._ended.is_set():
            return
        session, self._failure = self._session, failure
        session.driver.wake()  # first, so that the daemon is told before any waiter goes on
        self._started.set()
        self._ended.set()
        del session.servers[self.port]
        self._allowed.watchers.remove(self._close_unadmitted)
        for channel, connection in self._connections.items():
            del session.owners[channel]
            with suppress(Exception):  # a handler that has failed may fail again
                connection.abandon(str(failure) if isinstance(failure, OfcError) else STOPPED)
        session.acceptor.stop_accepting(self.port)
        session.acceptor.release(self.port)

    def _dispatch(self, channel: Channel) -> None:
        (connection := self._connections[channel]).dispatch()
        if connection.closed.is_set() and not self._ended.is_set():
            del self._connections[channel], self._session.owners[channel]
            if self._is_closing and not self._connections:
                self._end()

    def _wake(self, channel: Channel) -> None:
        self._session.acceptor.wake(channel)
        self._session.driver.wake()

    def _accept(self, event: ChannelAccepted) -> None:
        session, channel, peer = self._session, event.channel, printable(event.route.hops[0])
        assert session.acceptor.welcome
        node, name = printable(session.acceptor.welcome.node), printable(event.route.flow)
        ends = Ends(node, peer, self.port, event.circuit, is_server=True)
        connection = Connection(channel, session.driver, partial(self._wake, channel), name, ends)
        self._connections[channel], session.owners[channel] = connection, self
        self._serve(connection)

    def _close_unadmitted(self) -> None:
        for connection in self._connections.values():
            if not self._allowed.admits(peer := connection.flow.peer):
                connection.close(denial(self.node, peer, self.port))

    def close(self) -> None:
        """Take no more flows. Open streams run to their end, and datagram flows close."""
        self._is_closing = True
        if not self._connections:
            self._end()
        elif not self._ended.is_set():
            self._session.acceptor.stop_accepting(self.port)
            for connection in self._connections.values():
                connection.drain()

    def abort(self) -> None:
        """Close, and fail every open stream at both its ends."""
        self.close()
        for connection in self._connections.values():
            connection.close(STOPPED)

    async def wait_closed(self) -> None:
        """Wait until the port is free. Raise the error, if one ended the server."""
        await self._ended.wait()
        if not self._session.servers:
            await asyncio.shield(self._session.task)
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
        server._end()
        raise
    if isinstance(server._failure, SharingError):
        return await listen(access, port, payload_kind, serve)
    if server._ended.is_set():
        await server.wait_closed()
    return server
