"""The one flow that all of a forward's connections share."""

import asyncio
import logging
from contextlib import suppress
from functools import reduce

from ofc.apps.tunnel.sockets import cause
from ofc.client.connection import Connection, DatagramReceiver
from ofc.client.connector import STOPPED, dial
from ofc.client.options import Call
from ofcproto.channel.reasons import Code
from ofcproto.errors import OfcError, RunError
from ofcproto.names import describe_port

log = logging.getLogger(__name__)

_RECONNECT_S = 0.5
# A server logs each attempt that it refuses, so attempts slow down to this while nobody is waiting.
_SLOWEST_RECONNECT_S = 4.0
# A new connection waits this long for a flow that is down.
_WAIT_S = 5.0


class SharedFlow:
    """Keeps a flow open. Attempts repeat until one succeeds, but the first only with `wait`."""

    def __init__(self, call: Call, payload_kind: str, wait: bool) -> None:
        self.connection: Connection | None = None
        """None while the flow is down."""
        self._call = call
        self._payload_kind = payload_kind
        self._why_down = "the flow is not up yet."
        self._wait = wait
        self._up = asyncio.Event()
        self._wanted = asyncio.Event()

    async def wait_up(self) -> Connection:
        """Return the connection. If it stays down, raise RunError with the reason."""
        try:
            async with asyncio.timeout(_WAIT_S):
                while self.connection is None:
                    self._wanted.set()
                    await self._up.wait()
        except TimeoutError:
            raise RunError(self._why_down) from None
        return self.connection

    async def keep_up(self, local: str, receiver: DatagramReceiver | None = None) -> None:
        """Run until cancelled. `local` names the forward's own address in the log."""
        connection = await (self._redial() if self._wait else dial(self._call, self._payload_kind))
        place = connection.ends.server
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
            self._call = reduce(Call.changed, connection.changes, self._call)
            self.connection = None
            self._up.clear()
            log.warning(
                "the flow to %s is down, and will be dialled again: %s", place, self._why_down
            )
            await asyncio.sleep(_RECONNECT_S)
            connection = await self._redial()

    async def _redial(self) -> Connection:
        """Dial until the other end answers, and log each new reason why it does not."""
        loop, gap_s = asyncio.get_running_loop(), _RECONNECT_S
        while True:
            began_s, known = loop.time(), self._why_down
            self._wanted.clear()
            try:
                return await dial(self._call, self._payload_kind)
            except OfcError as error:
                self._why_down = str(error)
            except OSError as error:
                self._why_down = f"cannot open a socket: {cause(error)}."
            if self._wait and self._why_down != known:
                place = describe_port(self._call.port, self._call.to)
                log.warning("waiting for %s: %s", place, self._why_down)
            await asyncio.sleep(began_s + _RECONNECT_S - loop.time())
            with suppress(TimeoutError):
                async with asyncio.timeout_at(began_s + gap_s):
                    await self._wanted.wait()
            gap_s = min(2 * gap_s, _SLOWEST_RECONNECT_S)
