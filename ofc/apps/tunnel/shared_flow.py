"""The one flow that all of a forward's connections share.

`ofc forward` keeps its flow open. A node may listen for thousands of services, and an open flow
costs processor time and packets, so theirs are opened when needed and closed when unused.
"""

import asyncio
import logging
import math
import time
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
# A few unused flows stay open for a while, which saves their next connection a round trip.
_MAX_LINGERING, _LINGER_S = 4, 30.0
_CHECK_S = 1.0

_lingering: set["SharedFlow"] = set()


class SharedFlow:
    """Keeps a flow open. Attempts repeat until one succeeds, but the first only with `wait`."""

    def __init__(self, call: Call, payload_kind: str, wait: bool, hold_s: float = math.inf) -> None:
        """The flow counts as in use for `hold_s` after its last stream or call of `use`."""
        self.connection: Connection | None = None
        """None while the flow is down."""
        self._call = call
        self._payload_kind = payload_kind
        self._why_down = "the flow is not up yet."
        self._wait = wait
        self._hold_s = hold_s
        # Lingering from the start lets the log show at once whether the service can be reached.
        self._unused_s = time.monotonic() if hold_s < math.inf else math.inf
        self._up = asyncio.Event()
        self._wanted = asyncio.Event()

    def use(self) -> None:
        hold_s = self._hold_s if self.connection else max(self._hold_s, _WAIT_S)
        self._unused_s = time.monotonic() + hold_s
        self._wanted.set()

    def _is_needed(self) -> bool:
        if self.connection and self.connection.channel.streams.table:
            self.use()
        unused_s = time.monotonic() - self._unused_s
        _lingering.discard(self)
        if 0 <= unused_s < _LINGER_S and len(_lingering) < _MAX_LINGERING:
            _lingering.add(self)
        return unused_s < 0 or self in _lingering

    async def wait_up(self) -> Connection:
        """Return the connection. If it stays down, raise RunError with the reason."""
        self.use()
        try:
            async with asyncio.timeout(_WAIT_S):
                while self.connection is None:
                    await self._up.wait()
        except TimeoutError:
            raise RunError(self._why_down) from None
        self.use()
        return self.connection

    async def keep_up(self, local: str, receiver: DatagramReceiver | None = None) -> None:
        """Run until cancelled. `local` names the forward's own address in the log."""
        if not (is_news := self._is_needed()):
            log.info("forwarding %s to %s, when it is used", local, self._place)
        try:
            connection = await (
                self._redial() if self._wait else dial(self._call, self._payload_kind)
            )
            while True:
                place, weight = connection.ends.server, connection.flow.weight
                if is_news:
                    log.info("forwarding %s to %s, with weight %g", local, place, weight)
                await self._carry(connection, receiver)
                self._call = reduce(Call.changed, connection.changes, self._call)
                if reason := connection.channel.close_reason:
                    is_normal = reason.code is Code.FINISHED
                    self._why_down = "it was closed there." if is_normal else reason.text
                    log.warning(
                        "the flow to %s is down, and will be dialled again: %s",
                        place,
                        self._why_down,
                    )
                    await asyncio.sleep(_RECONNECT_S)
                connection, is_news = await self._redial(), reason is not None
        finally:
            _lingering.discard(self)

    @property
    def _place(self) -> str:
        return describe_port(self._call.port, self._call.to)

    async def _carry(self, connection: Connection, receiver: DatagramReceiver | None) -> None:
        """Offer a connection until it has closed, or is no longer needed."""
        self.connection = connection
        if receiver:
            connection.accept_datagrams(receiver)
            connection.wake()
        self._up.set()
        try:
            while not connection.closed.is_set() and self._is_needed():
                with suppress(TimeoutError):
                    async with asyncio.timeout(_CHECK_S):
                        await connection.closed.wait()
        except asyncio.CancelledError:
            connection.abandon(STOPPED)
            raise
        connection.drain()
        self.connection = None
        self._up.clear()

    async def _redial(self) -> Connection:
        """Dial until the other end answers, and log each new reason why it does not."""
        loop, gap_s = asyncio.get_running_loop(), _RECONNECT_S
        while True:
            self._wanted.clear()
            if not self._is_needed():
                await self._wanted.wait()
            began_s, known = loop.time(), self._why_down
            try:
                return await dial(self._call, self._payload_kind)
            except OfcError as error:
                self._why_down = str(error)
            except OSError as error:
                self._why_down = f"cannot open a socket: {cause(error)}."
            if self._wait and self._why_down != known:
                log.warning("waiting for %s: %s", self._place, self._why_down)
            await asyncio.sleep(began_s + _RECONNECT_S - loop.time())
            with suppress(TimeoutError):
                async with asyncio.timeout_at(began_s + gap_s):
                    await self._wanted.wait()
            gap_s = min(2 * gap_s, _SLOWEST_RECONNECT_S)
