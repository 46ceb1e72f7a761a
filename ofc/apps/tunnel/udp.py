"""UDP through a datagram flow. Each local sender has a session, and a socket at the far end."""

import asyncio
import itertools
import logging
import socket
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from ofc.apps.tunnel.line import SharedFlow
from ofc.apps.tunnel.sockets import cannot_listen, cause
from ofc.client.connection import Connection
from ofc.client.datagrams import DatagramFlow, Sessions, has_room
from ofc.client.errors import ResetError
from ofc.client.options import Access, Call
from ofc.client.server import listen
from ofcd.runtime.resolver import Resolved, resolve
from ofcproto import limits
from ofcproto.errors import quote
from ofcproto.names import Address

log = logging.getLogger(__name__)

# As long as NAT must keep a mapping (RFC 4787).
_IDLE_S = 120.0
_READ_BYTES = 65_535
_READS_PER_TURN = 64
_BUFFER_BYTES = 1024 * 1024


def _open_socket(family: socket.AddressFamily) -> socket.socket:
    sock = socket.socket(family, socket.SOCK_DGRAM)
    sock.setblocking(False)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    return sock


def _read(sock: socket.socket) -> list[tuple[bytes, Any]]:
    arrivals = []
    with suppress(OSError):
        for _ in range(_READS_PER_TURN):
            arrivals.append(sock.recvfrom(_READ_BYTES))
    return arrivals


class _Entrance:
    def __init__(self, sock: socket.socket, line: SharedFlow) -> None:
        self._sock = sock
        self._line = line
        self._numbers = itertools.count(1)
        self._sessions: OrderedDict[Any, int] = OrderedDict()
        """By sender, the longest quiet first."""
        self._senders: dict[int, Any] = {}

    def take(self) -> None:
        for data, sender in _read(self._sock):
            if (connection := self._line.connection) and has_room(connection.channel):
                connection.channel.datagrams.send(self._session(sender), data)
                connection.driver.wake()

    def _session(self, sender: Any) -> int:
        if sender not in self._sessions:
            if len(self._sessions) >= limits.STREAMS:
                del self._senders[self._sessions.popitem(last=False)[1]]
            number = self._sessions[sender] = next(self._numbers) % 0xFFFF_FFFF + 1
            self._senders[number] = sender
        self._sessions.move_to_end(sender)
        return self._sessions[sender]

    def deliver(self, connection: Connection) -> None:
        received = connection.channel.datagrams.received
        for number, data in received:
            with suppress(KeyError, OSError):
                self._sock.sendto(data, self._senders[number])
        received.clear()


async def forward(local: Address, call: Call) -> None:
    line, loop, place = SharedFlow(call, "datagram"), asyncio.get_running_loop(), resolve(local)[0]
    with _open_socket(place.family) as sock:
        try:
            sock.bind(place.address)
        except OSError as error:
            raise cannot_listen(local, error) from None
        entrance = _Entrance(sock, line)

        def on_up(connection: Connection) -> None:
            connection.on_turn = partial(entrance.deliver, connection)

        line.on_up = on_up
        loop.add_reader(sock, entrance.take)
        try:
            await line.keep_up(f"UDP at {local}")
        finally:
            loop.remove_reader(sock)


async def expose(target: Address, access: Access, port: int) -> None:
    handler = partial(_relay, resolve(target)[0])
    server = await listen(access, port, "datagram", lambda c: Sessions(c, handler).open(0))
    async with server:
        log.info("exposing UDP at %s on port %d of node %s", target, port, quote(server.node))
        await server.serve_forever()


async def _relay(target: Resolved, flow: DatagramFlow) -> None:
    """Serve one session until it has been idle both ways."""
    loop = asyncio.get_running_loop()
    data: bytes | None = await flow.receive()
    # A wildcard stands for this host, which answers from one of its real addresses.
    wildcard = bool((ip := target.plain.ip) and ip.is_unspecified)
    used_s = loop.time()

    def expiry_s() -> float:
        return used_s + _IDLE_S

    def answer(sock: socket.socket) -> None:
        nonlocal used_s
        for reply, sender in _read(sock):
            if sender[1] == target.address[1] and (wildcard or sender[0] == target.address[0]):
                used_s = loop.time()
                with suppress(ResetError):
                    flow.try_send(reply)

    try:
        # It is not connected: uvloop stops reading a socket after one refusal.
        sock = _open_socket(target.family)
    except OSError as error:
        log.warning("cannot open a socket for %s: %s.", target.plain, cause(error))
        return
    with sock:
        loop.add_reader(sock, answer, sock)
        try:
            while data is not None:
                used_s = loop.time()
                with suppress(OSError):
                    sock.sendto(data, target.address)
                data = await _next(flow, expiry_s)
        finally:
            loop.remove_reader(sock)


async def _next(flow: DatagramFlow, expiry_s: Callable[[], float]) -> bytes | None:
    while asyncio.get_running_loop().time() < expiry_s():
        with suppress(TimeoutError):
            async with asyncio.timeout_at(expiry_s() + 0.01):
                return await flow.receive()
    return None
