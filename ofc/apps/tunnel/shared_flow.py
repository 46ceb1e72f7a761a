"""The one flow that all of a forward's connections share."""

import asyncio
import dataclasses
import logging
from functools import reduce

from ofc.apps.tunnel.sockets import cause
from ofc.client.connection import Connection, DatagramReceiver
from ofc.client.connector import STOPPED, dial
from ofc.client.options import Call
from ofc.client.wishes import Wishes
from ofcproto.channel.reasons import Code
from ofcproto.errors import OfcError, RunError, quote

log = logging.getLogger(__name__)

_RECONNECT_S = 0.5
# A new connection waits this long for a flow that is down.
_WAIT_S = 5.0


class SharedFlow:
    """Keeps a flow open. The first attempt must succeed; later ones repeat until one does."""

    def __init__(self, call: Call, payload_kind: str) -> None:
        self.connection: Connection | None = None
        """None while the flow is down."""
        self._call = call
        self._payload_kind = payload_kind
        self._why_down = "the flow is not up yet."
        self._up = asyncio.Event()

    async def wait_up(self) -> Connection:
        """Return the connection. If it stays down, raise RunError with the reason."""
        try:
            async with asyncio.timeout(_WAIT_S):
                while self.connection is None:
                    await self._up.wait()
        except TimeoutError:
            raise RunError(self._why_down) from None
        return self.connection

    async def keep_up(self, local: str, receiver: DatagramReceiver | None = None) -> None:
        """Run until cancelled. `local` names the forward's own address in the log."""
        connection = await dial(self._call, self._payload_kind)
        place = f"port {self._call.port} of node {quote(connection.flow.peer)}"
        while True:
            self.connection = connection
            if receiver:
                connection.accept_datagrams(receiver)
            self._up.set()
            log.info("forwarding %s to %s, with weight %g", local, place, connection.flow.weight)
            try:
                await connection.closed.wait()
            finally:
                connection.abandon(STOPPED)
            reason = connection.channel.close_reason
            assert reason
            self._why_down = "it was closed there." if reason.code is Code.FINISHED else reason.text
            wishes = reduce(Wishes.changed, connection.changes, self._call.wishes)
            self._call = dataclasses.replace(self._call, wishes=wishes)
            self.connection = None
            self._up.clear()
            log.warning(
                "the flow to %s is down, and will be dialled again: %s", place, self._why_down
            )
            connection = await self._reconnect()

    async def _reconnect(self) -> Connection:
        while True:
            await asyncio.sleep(_RECONNECT_S)
            try:
                return await dial(self._call, self._payload_kind)
            except OfcError as error:
                self._why_down = str(error)
            except OSError as error:
                self._why_down = f"cannot open a socket: {cause(error)}."
