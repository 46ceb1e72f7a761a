"""`ofc forward` and `ofc expose` for UDP.

Each local sender has a session in the datagram flow, and a socket of its own at the far end.
"""

import asyncio
import itertools
import logging
import math
import socket
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial

from ofc.apps.tunnel import udp_sockets
from ofc.apps.tunnel.log_limit import WarningLimiter
from ofc.apps.tunnel.shared_flow import SharedFlow
from ofc.apps.tunnel.sockets import cannot_listen
from ofc.apps.tunnel.udp_sockets import Sender
from ofc.apps.tunnel.udp_target import TargetSocket
from ofc.client.connection import Connection, Ends
from ofc.client.datagrams import DatagramFlow, DatagramSessions
from ofc.client.errors import ResetError
from ofc.client.options import Access, Call
from ofc.client.server import listen
from ofcd.runtime.reply_sources import record_destinations
from ofcd.runtime.resolver import Resolved, listening_addresses, resolve
from ofcproto import limits
from ofcproto.errors import InputError, quote
from ofcproto.names import Address, describe_port, parse_address

log = logging.getLogger(__name__)

# As long as NAT must keep a mapping (RFC 4787).
_IDLE_S = 120.0
# Datagrams that wait while the flow opens: how many, and for how long.
_MAX_EARLY, _EARLY_S = 64, 2.0

# A name has a socket for each of its addresses, and an answer leaves by the one that was asked.
_Asker = tuple[socket.socket, Sender]


class _LocalPort:
    """A forward's UDP port. It gives each sender a session, and returns the answers."""

    def __init__(self, flow: SharedFlow, on_demand: bool) -> None:
        self._flow = flow
        self._on_demand = on_demand
        self._numbers = itertools.count(1)
        self._sessions: OrderedDict[_Asker, int] = OrderedDict()
        """The least recently used comes first."""
        self._senders: dict[int, _Asker] = {}
        self._early: deque[tuple[float, int, bytes]] = deque(maxlen=_MAX_EARLY)

    def read(self, sock: socket.socket) -> None:
        if self._on_demand:
            self._flow.use()
        self.can_send()
        for data, sender in udp_sockets.read(sock):
            if (connection := self._flow.connection) is None:
                self._early.append((time.monotonic(), self._session((sock, sender)), data))
            elif connection.can_queue_datagram:
                connection.send_datagram(self._session((sock, sender)), data)

    def _session(self, sender: _Asker) -> int:
        if sender not in self._sessions:
            if len(self._sessions) >= limits.STREAMS:
                del self._senders[self._sessions.popitem(last=False)[1]]
            number = self._sessions[sender] = next(self._numbers) % 0xFFFF_FFFF + 1
            self._senders[number] = sender
        self._sessions.move_to_end(sender)
        return self._sessions[sender]

    def datagram_received(self, session: int, data: bytes) -> None:
        if asker := self._senders.get(session):
            if self._on_demand:
                self._flow.use()
            sock, sender = asker
            udp_sockets.answer(sock, data, sender)

    def channel_closing(self) -> None:
        """The sessions are kept for the next flow."""

    def can_send(self) -> None:
        """Send what came while the flow was down. Nothing else waits: a full queue drops."""
        while self._early and (connection := self._flow.connection):
            came_s, session, data = self._early.popleft()
            if time.monotonic() - came_s < _EARLY_S:
                connection.send_datagram(session, data)


async def forward(local: Address, call: Call, wait: bool = False, on_demand: bool = False) -> None:
    """Carry the datagrams that come to `local` through one flow, until cancelled."""
    flow = SharedFlow(call, "datagram", wait, _IDLE_S if on_demand else math.inf)
    loop, local_port = asyncio.get_running_loop(), _LocalPort(flow, on_demand)
    with ExitStack() as stack:
        for place in listening_addresses(local):
            try:
                sock = stack.enter_context(udp_sockets.open_socket(place.family))
                if place.plain.is_wildcard:
                    record_destinations(sock)
                sock.bind(place.address)
            except OSError as error:
                raise cannot_listen(local, error) from None
            loop.add_reader(sock, local_port.read, sock)
            stack.callback(loop.remove_reader, sock)
        await flow.keep_up(f"UDP at {local}", local_port)


async def expose(target: Address, access: Access, port: int | str) -> None:
    """Pass the datagrams that come to an OFC port on to `target`, until cancelled."""
    places = deque(resolve(target))
    handler = partial(_relay, places, WarningLimiter())

    def serve(connection: Connection) -> None:
        DatagramSessions(connection, partial(handler, connection.ends))

    server = await listen(access, port, "datagram", serve)
    async with server:
        # An older daemon does not list its sockets.
        sockets = [*map(parse_address, server._daemon_sockets), access.daemon]
        if any(reaches_by_loopback(place.plain, each) for place in places for each in sockets):
            raise InputError(
                f"UDP at {target} is the daemon's own port. Whoever could reach it through OFC "
                "would count as a local client of this node. Expose another port."
            )
        log.info("exposing UDP at %s as %s", target, describe_port(port, server.node))
        await server.serve_forever()


def reaches_by_loopback(target: Address, bound: Address) -> bool:
    """Whether a datagram for `target` may come from loopback to a socket that is so bound."""
    ip = getattr(target.ip, "ipv4_mapped", None) or target.ip
    if ip is None or target.port != bound.port:
        return False
    if ip.is_unspecified:  # the kernel takes it for loopback
        return bound.is_wildcard or bound.is_loopback
    return ip.is_loopback and (bound.is_wildcard or bound.ip in (ip, None))


async def _relay(
    places: deque[Resolved], warnings: WarningLimiter, ends: Ends, flow: DatagramFlow
) -> None:
    """Serve one session until it has been idle both ways."""
    loop = asyncio.get_running_loop()
    data: bytes | None = await flow.receive()
    log.info("a UDP session from node %s to %s", quote(ends.peer), ends.server)
    used_s = loop.time()

    def expiry_s() -> float:
        return used_s + _IDLE_S

    def answer(reply: bytes) -> None:
        nonlocal used_s
        used_s = loop.time()
        with suppress(ResetError):
            flow.try_send(reply)

    with closing(TargetSocket(places, answer, warnings)) as target:
        while data is not None:
            used_s = loop.time()
            target.send(data)
            data = await _next(flow, expiry_s)


async def _next(flow: DatagramFlow, expiry_s: Callable[[], float]) -> bytes | None:
    """The next datagram, or None once the session has expired. An answer delays the expiry."""
    while asyncio.get_running_loop().time() < expiry_s():
        with suppress(TimeoutError):
            async with asyncio.timeout_at(expiry_s() + 0.01):
                return await flow.receive()
    return None
