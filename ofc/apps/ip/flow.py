"""The flow that carries one class of IP packets to one node. It exists only while it is used."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from ofc.apps.tunnel.log_limit import WarningLimiter
from ofc.apps.tunnel.sockets import cause
from ofc.client.connection import Connection
from ofc.client.connector import STOPPED, dial
from ofc.client.options import Call
from ofcproto.errors import OfcError, quote
from ofcproto.ip.headers import Headers
from ofcproto.ip.sender import PacketSender

PAYLOAD_KIND = "ip"
# A flow costs probes, and a new one costs its first packet a round trip.
_IDLE_S = 10.0
_REDIAL_S = 0.2


class IpFlow:
    """Queues packets, and dials whenever some are waiting."""

    def __init__(self, call: Call, sender: PacketSender) -> None:
        self.call = call
        self._sender = sender
        self._connection: Connection | None = None
        self._used_s = 0.0

    def add(self, packet: bytes, headers: Headers, now: float) -> None:
        self._used_s = now
        self._sender.add(packet, headers, now)
        if self._connection:
            self._connection.wake()

    async def run(self, bounce: Callable[[bytes, float], None], warnings: WarningLimiter) -> None:
        """Return once nothing waits. Packets for a node that does not answer go to `bounce`."""
        while self._sender.queued_bytes:
            try:
                await self._carry(await dial(self.call, PAYLOAD_KIND))
            except (OfcError, OSError) as error:
                why = f"{cause(error)}." if isinstance(error, OSError) else str(error)
                warnings.warn(f"IP packets cannot reach node {quote(self.call.to)}: {why}")
                for packet in self._sender.drain():
                    bounce(packet, time.monotonic())
            if self._sender.queued_bytes:
                await asyncio.sleep(_REDIAL_S)

    async def _carry(self, connection: Connection) -> None:
        self._sender.attach(connection.channel)
        self._connection, self._used_s = connection, time.monotonic()
        connection.wake()
        try:
            while not connection.closed.is_set():
                if (left_s := self._used_s + _IDLE_S - time.monotonic()) <= 0:
                    connection.close()
                    left_s = _IDLE_S
                with suppress(TimeoutError):
                    async with asyncio.timeout(left_s):
                        await connection.closed.wait()
        finally:
            self._connection = None
            connection.abandon(STOPPED)
