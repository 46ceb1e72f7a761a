"""Applies the network file and its key again to a running daemon: all of it, or nothing.

While a link is down, it also looks again for the names, addresses and devices that it needs.
"""

import asyncio
import dataclasses
import logging
import signal
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial

from ofcd.configuration import Configuration, Source
from ofcd.control_socket import ReloadOutcome
from ofcd.runtime.driver import Driver
from ofcd.runtime.readiness import notify
from ofcd.runtime.threads import in_thread
from ofcproto.crypto.keys import fingerprint
from ofcproto.errors import OfcError, escape
from ofcproto.node.router import Router

log = logging.getLogger(__name__)

_RETRY_GAP_S = 0.5


def describe(configuration: Configuration) -> str:
    """The node's links and keys, for the log."""
    links = ", ".join(configuration.bindings.neighbours) or "no links"
    keys = " and ".join(map(fingerprint, configuration.keys))
    own = ", a key of its own" if configuration.private_key else ""
    return f"{links}{own}, key {keys}" if keys else links + own


class Reloader:
    """Reloads on SIGHUP or `ofcd reload`. Requests during a reload share the next one."""

    def __init__(self, configuration: Configuration, router: Router, driver: Driver) -> None:
        self.succeeded = True
        """False while the latest reload is one that failed."""
        self.configuration = configuration
        self.successor: Configuration | None = None
        """What the daemon is about to restart with. Nothing changes once it is set."""
        self._sockets = configuration.bindings.sockets
        router.direct.survey = lambda: self.configuration.bindings.site()
        self._router = router
        self._driver = driver
        self._loop = asyncio.get_running_loop()
        self._requested = asyncio.Event()
        self._changing = asyncio.Lock()
        self._next_outcome: asyncio.Future[ReloadOutcome] = self._loop.create_future()

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        """Take requests while inside, including a SIGHUP that was blocked during the start."""
        self._loop.add_signal_handler(signal.SIGHUP, self._requested.set)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
        tasks = [asyncio.create_task(self._run()), asyncio.create_task(self._keep_wired())]
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()

    async def request(self) -> ReloadOutcome:
        self._requested.set()
        return await asyncio.shield(self._next_outcome)

    async def _run(self) -> None:
        while await self._requested.wait():
            self._requested.clear()
            waiter, self._next_outcome = self._next_outcome, self._loop.create_future()
            notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
            async with self._changing:
                outcome = await self._reload()
            log.log(logging.INFO if outcome.succeeded else logging.WARNING, "%s", outcome.message)
            self._announce(outcome)
            waiter.set_result(outcome)

    def _announce(self, outcome: ReloadOutcome) -> None:
        self.succeeded = outcome.succeeded
        notify(f"READY=1\nSTATUS={escape(outcome.message)}")

    async def _reload(self) -> ReloadOutcome:
        try:
            return await self._change(lambda old: Configuration.read(old.file, old.node, old))
        except Exception as error:  # a user's law can raise anything
            return ReloadOutcome(False, f"not reloaded, so nothing has changed: {cause_of(error)}")

    async def switch_to(self, read: Callable[[], Source]) -> str:
        """Put a signed version in force, or make it the `successor`. Return why not, if not."""
        try:
            async with self._changing:
                if self.configuration.store is None:  # a reload has just made the network unsigned
                    return ""
                outcome = await self._change(lambda old: old.changed_to(read()))
        except Exception as error:
            outcome = ReloadOutcome(False, cause_of(error))
        self._announce(outcome)
        if not outcome.succeeded:
            return outcome.message
        log.info("%s", outcome.message)
        return ""

    async def narrow(self, narrowed: Callable[[Source], Source]) -> None:
        """Take nodes or keys out of the network that is in force."""
        async with self._changing:
            if self.successor:
                return
            old = self.configuration
            try:
                self._apply(await in_thread(lambda: old.narrowed_to(narrowed(old.source))))
            except Exception as error:
                self._driver.on_error(error)

    def hand_over_sockets(self) -> None:
        """Leave the driver only those that the successor does not need, since it closes its own."""
        if self.successor:
            self._driver.catch_up()
            with self._driver.changing_sockets():
                self._sockets[:] = self.successor.bindings.unused

    async def _change(self, read: Callable[[Configuration], Configuration]) -> ReloadOutcome:
        """An exception comes from `read`, and means that nothing has changed."""
        old = self.configuration
        new = self.successor or await in_thread(partial(read, old))
        if old.needs_restart_for(new.network, new.node):
            self.successor = new
            self._driver.wake()
            return ReloadOutcome(True, f"restarting, to put the new {new.file} in force.")
        try:
            self._apply(new)
        except Exception as error:
            message = f"{new.file} is only partly applied, so restart the daemon: {cause_of(error)}"
            return ReloadOutcome(False, message)
        return ReloadOutcome(True, f"reloaded {new.file}: {describe(new)}")

    async def _keep_wired(self) -> None:
        while await asyncio.sleep(_RETRY_GAP_S, True):
            async with self._changing:
                if self.successor:
                    return
                try:
                    self._rewire()
                except Exception as error:
                    self._driver.on_error(error)

    def _rewire(self) -> None:
        old, neighbours, direct = self.configuration, self._router.neighbours, self._router.direct
        down = [label for label in old.bindings.neighbours if neighbours[label].keepalive.is_down]
        old.bindings.held = direct.sockets
        if not (bindings := old.bindings.retry(down)):
            return
        for note in sorted(bindings.notes - old.bindings.notes):
            log.info("%s", note)
        new = dataclasses.replace(old, bindings=bindings)
        if bindings.network == old.bindings.network:  # so what a timetable has changed is kept
            direct.file_candidates = bindings.neighbours
            neighbours.set_candidates(direct.candidates, self._change_sockets(new))
        else:
            self._apply(new)

    def _apply(self, new: Configuration) -> None:
        bindings, now = new.bindings, self._change_sockets(new)
        self._router.configure(
            bindings.network, bindings.neighbours, new.keys, now, new.private_key
        )

    def _change_sockets(self, new: Configuration) -> float:
        """Return the router's time."""
        bindings, now = new.bindings, self._driver.catch_up()
        with self._driver.changing_sockets():
            for sock in bindings.unused:
                sock.close()
            self._sockets[:] = bindings.sockets
        self.configuration = new
        self._driver.wake()
        return now


def cause_of(error: Exception) -> str:
    is_explained = isinstance(error, OfcError | OSError)
    return str(error) if is_explained else f"{type(error).__name__}: {error}"
