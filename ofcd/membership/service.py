"""Joins a daemon's part in a signed network to its disk and to its reloading."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ofcd.membership import sources, updates
from ofcd.membership.catching_up import catch_up
from ofcd.membership.store import Store
from ofcd.reloader import Reloader, cause_of
from ofcd.runtime.driver import Driver
from ofcd.runtime.keys import read_node_keys
from ofcd.runtime.threads import in_thread
from ofcproto.errors import quote
from ofcproto.membership.member import Member
from ofcproto.membership.signed import Rank
from ofcproto.node.router import Router

log = logging.getLogger(__name__)

# Commands only write files, so they work from any namespace and with the daemon stopped.
_WATCH_S = 0.5
# A new file may end the very links over which it must travel, so neighbours get it first.
_SPREAD_S = 2.0
# A port may be freed, or a disk mended, with no sign that the daemon could watch for.
_RETRY_S = 2.0


class MembershipService:
    """Stores the files that arrive, lets newcomers in, and puts each new version in force."""

    def __init__(self, router: Router, driver: Driver, reloader: Reloader, store: Store) -> None:
        self._router = router
        self._driver = driver
        self._reloader = reloader
        self._store = store
        self._member: Member | None = None
        self._seen: object = None
        self._look_again_s = math.inf
        self._tried: tuple[Rank, ...] = ()
        self._try_again_s = -math.inf
        self._recorded = b""
        self._failures: dict[str, str] = {}

    async def run(self) -> None:
        """Return when the daemon must restart, or once its file has no signing key."""
        asker, reloader = None, self._reloader
        try:
            while reloader.configuration.store is self._store and not reloader.successor:
                await self.follow_disk()
                if self._member:
                    gossip, file = self._member.gossip, self._store.file
                    asker = asker or asyncio.create_task(catch_up(self._router, gossip, file))
                    await self._work(self._member)
                    await self._put_in_force(self._member)
                    await self._record_running(self._member)
                await self._wait(self._has_work, _WATCH_S)
        finally:
            self._router.membership = None
            if asker:
                asker.cancel()

    def _has_work(self) -> object:
        return self._reloader.successor or (self._member and self._member.has_work)

    async def _wait(self, condition: Callable[[], object], max_s: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(max_s):
                await self._driver.until(condition)

    def _note(self, topic: str, failure: str) -> None:
        """Log a lasting failure once, and show it in the status until it is noted as empty."""
        if failure and failure != self._failures.get(topic):
            log.warning("%s", failure)
        self._failures[topic] = failure
        if self._member:
            self._member.failures = list(self._failures.values())

    async def _work(self, member: Member) -> None:
        """Deal with one arrival and one claim. Each is settled only when its file is offered."""
        if member.gossip.arrivals:
            arrival = member.gossip.arrivals.pop(0)
            refusal = ""
            if member.gossip.wants(arrival.rank):  # another neighbour may have been quicker
                refusal = await self._update(partial(updates.receive, self._store, arrival.raw))
            member.gossip.settle(arrival, refusal, self._driver.catch_up())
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
        self._seen = None
        await self.follow_disk()
        return ""

    async def follow_disk(self) -> None:
        """Read the files again if they have changed, and offer the newest version."""
        private_key = self._reloader.configuration.private_key
        seen = await in_thread(self._store.stamp), private_key
        if not private_key or (seen == self._seen and time.monotonic() < self._look_again_s):
            return
        try:
            snapshot = await in_thread(partial(updates.snapshot, self._store))
            held_keys = await in_thread(partial(read_node_keys, self._store.file))
        except Exception as error:  # tried again at the next look
            cause = cause_of(error)
            self._note("disk", f"no new version of the file can be taken or passed on: {cause}")
            return
        current, self._seen = snapshot.current, seen
        if (member := self._member) is None:
            now = self._driver.catch_up()
            member = Member(self._router, current, private_key, snapshot.issuer, time.time, now)
            self._router.membership = self._member = member
            self._store.warn_if_unwritable()
        member.configure(current, private_key, snapshot.issuer, list(held_keys.values()))
        member.is_edited = snapshot.is_draft
        self._look_again_s = time.monotonic() + _RETRY_S if snapshot.failure else math.inf
        self._note("disk", snapshot.failure)
        self._show_in_force(member)

    async def _put_in_force(self, member: Member) -> None:
        """Run the newest version. While that fails, run the old one with the new removals."""
        file, reloader = member.file, self._reloader
        if reloader.configuration.source.ranks == file.ranks:
            self._tried = ()
            self._note("force", "")
            return
        if is_new := file.ranks != self._tried:
            log.info("%s is now version %d.", self._store.file, file.version)
            await self._wait(lambda: member.gossip.has_spread, _SPREAD_S)
        elif time.monotonic() < self._try_again_s:
            return
        if failure := await reloader.switch_to(partial(updates.newest, self._store)):
            if is_new:
                await reloader.narrow(partial(sources.outdated, self._store, current=file))
            failure = (
                f"version {file.version} is not in force, apart from its removals and new keys. "
                f"The daemon keeps trying: {failure}"
            )
        self._tried, self._try_again_s = file.ranks, time.monotonic() + _RETRY_S
        self._note("force", failure)

    def _show_in_force(self, member: Member) -> None:
        if base := self._reloader.configuration.source.base:
            member.gossip.set_in_force(base)
        self._driver.wake()

    async def _record_running(self, member: Member) -> None:
        self._show_in_force(member)
        configuration = self._reloader.successor or self._reloader.configuration
        if configuration.store is self._store and configuration.source.raw != self._recorded:
            try:
                await in_thread(partial(self._store.write_running, configuration.source.raw))
            except Exception as error:  # tried again at the next look
                self._note("running", f"ofc up cannot follow this version: {cause_of(error)}")
            else:
                self._recorded = configuration.source.raw
                self._note("running", "")
