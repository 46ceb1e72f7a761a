"""Joins a daemon's part in a signed network to its disk and to its reloading."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ofcd.membership import updates
from ofcd.membership.catching_up import catch_up
from ofcd.membership.store import Store
from ofcd.reloader import Reloader, cause_of, in_thread
from ofcd.runtime.driver import Driver
from ofcproto.errors import quote
from ofcproto.membership.member import Member
from ofcproto.node.router import Router

log = logging.getLogger(__name__)

# Commands only write files, so they work from any namespace and with the daemon stopped.
_WATCH_S = 0.5
# A new file may end the very links over which it must travel, so neighbours get it first.
_SPREAD_S = 2.0


class Keeper:
    """Stores the files that arrive, lets newcomers in, and puts each new version in force."""

    def __init__(self, router: Router, driver: Driver, reloader: Reloader) -> None:
        self._router = router
        self._driver = driver
        self._reloader = reloader
        self._needs_restart = False
        self._store = Store(reloader.configuration.file)
        self._member: Member | None = None
        self._stamp: object = None
        self._last_trouble = ""

    async def run(self) -> bool:
        """Return True if the daemon must restart, or False once its file has no signing key."""
        asker = None
        try:
            while self._router.network.signing_key and not self._needs_restart:
                if self._member:
                    spreader, file = self._member.spreader, self._store.file
                    asker = asker or asyncio.create_task(catch_up(self._router, spreader, file))
                    await self._work(self._member)
                await self.follow_disk()
                await self._wait(lambda: self._member and self._member.has_work, _WATCH_S)
            return self._needs_restart
        finally:
            self._router.membership = None
            if asker:
                asker.cancel()

    async def _wait(self, condition: Callable[[], object], most_s: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(most_s):
                await self._driver.until(condition)

    async def _work(self, member: Member) -> None:
        """Deal with one arrival and one claim. Each is settled only when its file is offered."""
        if member.spreader.arrivals:
            arrival = member.spreader.arrivals.pop(0)
            refusal = ""
            if arrival.rank > member.file.signed.rank:  # another neighbour may have been quicker
                refusal = await self._update(partial(updates.receive, self._store, arrival.raw))
            member.spreader.settle(arrival, refusal, self._driver.catch_up())
        if claim := next(iter(member.server.claims.values()), None):
            name = quote(member.file.invited.get(claim.invitation))
            if failure := await self._update(partial(updates.grant, self._store, claim)):
                log.warning("%s cannot join: %s", name, failure)
            elif claim.public_key in member.file.members:
                log.info("%s has joined.", name)
            member.server.settle(claim, failure)
        self._driver.wake()

    async def _update(self, change: Callable[[], object]) -> str:
        """Return why the change was not made, if it was not."""
        try:
            await in_thread(change)
        except Exception as error:
            return cause_of(error)
        await self.follow_disk()
        return ""

    async def follow_disk(self) -> None:
        """Read the files again if they have changed, and put a new version in force."""
        if (stamp := await in_thread(self._store.stamp)) == self._stamp:
            return
        try:
            current, is_draft, issuer = await in_thread(partial(updates.snapshot, self._store))
        except Exception as error:  # tried again at the next look
            if (trouble := cause_of(error)) != self._last_trouble:
                log.warning("no new version of the file can be taken or passed on: %s", trouble)
            self._last_trouble = trouble
            return
        self._stamp, self._last_trouble = stamp, ""
        configuration = self._reloader.configuration
        assert configuration.private_key
        if member := self._member:
            is_new = current.signed.rank != member.file.signed.rank
            member.configure(current, configuration.private_key, issuer)
        else:
            # The file may have been replaced since the daemon read it.
            is_new = not is_draft and current.network != configuration.network
            self._router.membership = self._member = member = Member(
                self._router, current, configuration.private_key, issuer, time.time,
                self._driver.catch_up(),
            )  # fmt: skip
            self._store.warn_if_unwritable()
        member.is_edited = is_draft
        self._driver.wake()
        if is_new:
            await self._put_in_force(member)

    async def _put_in_force(self, member: Member) -> None:
        log.info("%s is now version %d.", self._store.file, member.file.version)
        await self._wait(lambda: member.spreader.has_spread, _SPREAD_S)
        outcome = await self._reloader.request()
        self._needs_restart = outcome.needs_restart
        if not outcome.succeeded:
            member.spreader.trouble = f"this version is not in force: {outcome.message}"
        self._stamp = None  # this node's own key may have changed
