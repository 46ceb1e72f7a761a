"""`ofc forward` and `ofc expose` for TCP. Each connection is one stream."""

import asyncio
import logging
import math
import socket
from contextlib import closing

from ofc.apps.tunnel import tcp_sockets
from ofc.apps.tunnel.log_limit import WarningLimiter
from ofc.apps.tunnel.relay import Relay
from ofc.apps.tunnel.shared_flow import SharedFlow
from ofc.apps.tunnel.sockets import cause
from ofc.client.background import spawn
from ofc.client.connection import Connection
from ofc.client.errors import ResetError
from ofc.client.options import Access, Call
from ofc.client.server import listen
from ofcproto.channel.reasons import Code
from ofcproto.channel.stream import Stream
from ofcproto.errors import RunError, quote
from ofcproto.names import Address, describe_port

log = logging.getLogger(__name__)

_CONNECT_S = 10.0
# Connections that follow each other closely share a flow, however many services are unused.
_HOLD_S = 1.0


class _ForwardRelay(Relay):
    """A relay that also logs why the other node gave up on a connection."""

    def __init__(self, connection: Connection, warnings: WarningLimiter) -> None:
        super().__init__()
        self._connection = connection
        self._warnings = warnings
        self._answered = False

    def data_received(self, data: bytes) -> None:
        self._answered = True
        super().data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if not isinstance(exc, ResetError) or self._connection.channel.close_reason:
            return
        node = quote(self._connection.flow.peer)
        if exc.code is Code.TARGET_UNREACHABLE:
            self._warnings.warn(f"node {node} {exc}")
        elif exc.code is Code.ABORTED and not self._answered:
            # This is also how an older `ofc expose`, which sends no codes, says it cannot connect.
            self._warnings.warn(f"node {node} reset a connection: {exc}")


async def forward(local: Address, call: Call, wait: bool = False, on_demand: bool = False) -> None:
    """Carry the connections that come to `local` through one flow, until cancelled."""
    flow = SharedFlow(call, "stream", wait, _HOLD_S if on_demand else math.inf)
    warnings = WarningLimiter()

    async def carry(sock: socket.socket) -> None:
        try:
            connection = await flow.wait_up()
            connection.open(relay := _ForwardRelay(connection, warnings))
        except RunError as error:
            warnings.warn(f"turned a connection away: {error}")
            sock.close()
        else:
            relay.start(sock)

    with closing(tcp_sockets.Listener(local, lambda sock: spawn(carry(sock)), warnings)):
        await flow.keep_up(str(local))


async def expose(target: Address, access: Access, port: int | str) -> None:
    """Connect each stream that comes to an OFC port to `target`, until cancelled."""
    warnings = WarningLimiter()

    async def connect(relay: Relay) -> None:
        try:
            async with asyncio.timeout(_CONNECT_S):
                sock, early_error = await tcp_sockets.connect(target)
        except OSError as error:
            warnings.warn(reason := f"cannot connect to {target}: {cause(error)}.")
            relay.stream.abort(reason, Code.TARGET_UNREACHABLE)
        else:
            relay.start(sock, early_error)

    def serve(connection: Connection) -> None:
        ends = connection.ends

        def accept(stream: Stream) -> None:
            log.info("a connection from node %s to %s", quote(ends.peer), ends.server)
            connection.attach(stream, relay := Relay())
            spawn(connect(relay))

        connection.accept_streams(accept)

    async with await listen(access, port, "stream", serve) as server:
        log.info("exposing %s as %s", target, describe_port(port, server.node))
        await server.serve_forever()
