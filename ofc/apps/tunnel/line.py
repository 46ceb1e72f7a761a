"""The one flow that all of a forward's connections share."""

import asyncio
import logging
from collections.abc import Callable

from ofc.client.connection import Connection
from ofc.client.connector import STOPPED, dial
from ofc.client.options import Call
from ofcproto.errors import OfcError, quote

log = logging.getLogger(__name__)

_REDIAL_S = 0.5
# A new connection waits this long for a flow that is down.
_WAIT_S = 5.0


class SharedFlow:
    """It must come up at the start. After that it is dialled again whenever it breaks."""

    def __init__(self, call: Call, payload_kind: str) -> None:
        self.connection: Connection | None = None
        self.on_up: Callable[[Connection], None] = lambda connection: None
        self.trouble = ""
        self._call = call
        self._payload_kind = payload_kind
        self._up = asyncio.Event()

    async def wait_up(self) -> Connection | None:
        try:
            await asyncio.wait_for(self._up.wait(), _WAIT_S)
        except TimeoutError:
            return None
        return self.connection

    async def keep_up(self, local: str) -> None:
        connection = await dial(self._call, self._payload_kind)
        place = f"port {self._call.port} of node {quote(connection.flow.peer)}"
        while True:
            self.connection = connection
            self.on_up(connection)
            self._up.set()
            log.info("forwarding %s to %s, with weight %g", local, place, connection.flow.weight)
            try:
                await connection.closed.wait()
            finally:
                connection.abandon(STOPPED)
            self.connection, self.trouble = (
                None,
                connection.channel.farewell or "it was closed there.",
            )
            self._up.clear()
            log.warning(
                "the flow to %s is down, and will be dialled again: %s", place, self.trouble
            )
            connection = await self._redial()

    async def _redial(self) -> Connection:
        while True:
            await asyncio.sleep(_REDIAL_S)
            try:
                return await dial(self._call, self._payload_kind)
            except OfcError as error:
                self.trouble = str(error)
