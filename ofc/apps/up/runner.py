"""Runs every part's jobs, and follows the network file."""

import asyncio
import logging
import shlex
import signal
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from ofc.apps.measure.load import Responder
from ofc.apps.up.acceptance import Acceptance, Opening, all_openings, record_beside
from ofc.apps.up.daemon import Daemon
from ofc.apps.up.device import IpDevice
from ofc.apps.up.following import Follower
from ofc.apps.up.host import Host
from ofc.apps.up.jobs import Job, JobRunner
from ofc.apps.up.services import Services
from ofc.client.background import spawn
from ofc.client.options import Access
from ofcd.runtime.identity import NotANodeError
from ofcd.runtime.readiness import notify
from ofcd.runtime.received import mark_beside, removed_beside
from ofcd.runtime.running import running_beside, signed_beside
from ofcd.runtime.threads import in_thread
from ofcproto.errors import OfcError, quote
from ofcproto.names import fold

log = logging.getLogger(__name__)

_POLL_S = 0.25


class Part(Protocol):
    """One kind of work that the file can ask of a node."""

    def jobs(self, host: Host, access: Access) -> list[Job]:
        """What should run now. It is called after each reading of the file, and must not block.

        A part may also pass a change to a running job here, and keep that job's settings equal.
        """


async def run_node(
    file: Path,
    node: str | None,
    access_for: Callable[[Host], Access],
    device: str | None,
    start_daemon: bool = False,
) -> None:
    """Run until cancelled. Only a first reading of the file that fails is an error."""
    parts: list[Part] = [Daemon(), Services()] if start_daemon else [Services()]
    if ip_device := IpDevice(device, start_daemon) if device else None:
        parts.append(ip_device)
    runner, watcher, reader = JobRunner(), _Watcher(file), HostReader(file, node)
    responder = Responder()

    async def apply(verb: str) -> None:
        host = await in_thread(reader.read)
        jobs = [job for part in parts for job in part.jobs(host, access_for(host))]
        names = ", ".join(job.name for job in jobs) or "nothing for now"
        log.info("%s %s: node %s runs %s", verb, file, quote(host.node), names)
        if verb == "read" and host.network.signing_key and len(host.network.nodes) == 1:
            invite = shlex.join(["ofcd", "invite", str(file), "NAME"])
            log.info("it is the only node. To add another, run in a second terminal: %s", invite)
        runner.apply(jobs + responder.jobs(host, access_for(host)))

    async def say_when_ready() -> None:
        """What systemd starts after this unit can count on the routes, the names and the block."""
        if ip_device:
            await ip_device.until_up()
        notify("READY=1")

    try:
        await apply("read")
        spawn(say_when_ready())
        while True:
            await watcher.wait_for_change()
            try:
                await apply("reloaded")
            except Exception as error:  # a user's law can raise anything
                why = str(error) if isinstance(error, OfcError) else repr(error)
                log.warning("not reloaded, so nothing has changed: %s", why)
    finally:
        await runner.close()


class HostReader:
    """Reads the files, and keeps what the owner wrote accepted once a pushed file replaces it."""

    def __init__(self, file: Path, node: str | None) -> None:
        self._file = file
        self._follower = Follower(file, node)
        self._last: Host | None = None
        self._unrecorded: dict[str, Opening] = {}
        """The owner's own services, while the record cannot be written and does not have them."""

    def read(self) -> Host:
        """A node that has been removed gets its own internet back, and so do its LANs."""
        try:
            host = self._last = self._with_record(self._follower.read())
        except NotANodeError:
            if not (self._last and self._last.network.options(self._last.node).internet_via):
                raise
            host = self._last
        else:
            if not removed_beside(self._file).exists():
                return host
        log.warning("node %s has been removed, so it blocks nothing.", quote(host.node))
        return host.with_options(internet_fallback="direct")

    def _with_record(self, host: Host) -> Host:
        unrecorded, self._unrecorded = self._unrecorded, {}

        def own_services(record: Acceptance) -> dict[str, Opening]:
            if host.is_received:
                return {k: v for k, v in unrecorded.items() if fold(k) not in record.services}
            return all_openings(host.network, host.node) if host.network.signing_key else {}

        try:
            record = Acceptance.update(self._file, lambda old: old.including(own_services(old)))
        except OfcError:
            self._unrecorded = own_services(host.acceptance)
            record = host.acceptance.including(self._unrecorded)
        return replace(host, acceptance=record)


class _Watcher:
    """Tells when to read the files again: on SIGHUP, or once one of them has changed."""

    def __init__(self, file: Path) -> None:
        besides = running_beside, signed_beside, mark_beside, record_beside, removed_beside
        self._paths = file, *(beside(file) for beside in besides)
        self._read = self._look()
        self._hangup = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._hangup.set)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])

    def _look(self) -> list[object]:
        return [_version(path) for path in self._paths]

    async def wait_for_change(self) -> None:
        earlier = self._read
        while not self._hangup.is_set():
            seen = await in_thread(self._look)
            # A file that is still being written could lack services that are only further down.
            if seen == earlier != self._read:
                break
            earlier = seen
            with suppress(TimeoutError):
                await asyncio.wait_for(self._hangup.wait(), _POLL_S)
        self._hangup.clear()
        self._read = await in_thread(self._look)


def _version(path: Path) -> object:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
