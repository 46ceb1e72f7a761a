"""`--start-daemon`: runs the node's daemon as a child that has no privileges."""

import asyncio
import logging
import os
import signal
import sys
from contextlib import suppress

from ofc.apps.up.host import Host
from ofc.apps.up.jobs import Job
from ofc.client.options import Access
from ofcd.runtime.files import give_file
from ofcd.runtime.running import files_beside
from ofcd.runtime.threads import in_thread

log = logging.getLogger(__name__)

_CAP_NET_BIND_SERVICE = 1 << 10
# A daemon that keeps failing is started ever more slowly, so that it does not fill the log.
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.2, 10.0
_STOP_S = 5.0


class Daemon:
    """The part of `ofc up` that keeps the daemon running."""

    def __init__(self) -> None:
        self._child: asyncio.subprocess.Process | None = None
        self._settings: object = None

    def jobs(self, host: Host, access: Access) -> list[Job]:
        self._host, self._access = host, access
        # The daemon of a signed network follows its file by itself, and restarts when it must.
        settings = () if host.network.signing_key else (host.node, host.network.settings)
        if self._child and settings and settings == self._settings:
            with suppress(ProcessLookupError):
                self._child.send_signal(signal.SIGHUP)
        self._settings = settings
        return [Job("the daemon", settings, self._run)]

    async def _run(self) -> None:
        loop, pause_s = asyncio.get_running_loop(), _FIRST_PAUSE_S
        while True:
            began_s, status = loop.time(), await self._run_once(self._host)
            if loop.time() - began_s > _LONGEST_PAUSE_S:
                pause_s = _FIRST_PAUSE_S
            how = f"was ended by signal {-status}" if status < 0 else f"exited with status {status}"
            log.warning("the daemon %s, and is started again in %g s.", how, pause_s)
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    async def _run_once(self, host: Host) -> int:
        network, node = host.network, host.node
        uid, gid = await in_thread(lambda: _choose_user(host))
        ends = [network.nodes[node], *(network.ends(link)[0] for link in network.outgoing[node])]
        kept = _CAP_NET_BIND_SERVICE if any(at and 0 < at.port < 1024 for at in ends) else 0
        words = ["run", host.file.absolute(), *([] if network.signing_key else ["--node", node])]
        if host.daemon is None:
            words += ["--daemon", self._access.daemon]
        # In a session of its own it misses Ctrl-C, and stops only when it is told to.
        self._child = child = await asyncio.create_subprocess_exec(
            *map(str, [sys.executable, "-Pm", "ofcd.runtime.child", os.getpid(), uid, gid, kept]),
            *map(str, words),
            stdin=asyncio.subprocess.DEVNULL,
            env={key: value for key, value in os.environ.items() if key != "NOTIFY_SOCKET"},
            start_new_session=True,
        )
        try:
            return await child.wait()
        finally:
            self._child = None
            with suppress(ProcessLookupError):
                child.terminate()
                try:
                    await asyncio.wait_for(child.wait(), _STOP_S)
                except TimeoutError:
                    child.kill()


def _choose_user(host: Host) -> tuple[int, int]:
    """Root runs the daemon as whoever owns the file's folder, or else its keys.

    The daemon must read its keys and write beside them, so the folder's owner is given any that
    root has made. That user could replace them anyway.
    """
    owner = next((each for each in host.owners if each.st_uid), None)
    if os.geteuid() or owner is None:
        if not os.geteuid():
            log.info("root owns %s, so the daemon runs as root, with no capabilities.", host.file)
        return os.geteuid(), os.getegid()
    if owner is host.owners[0]:
        for path in files_beside(host.file, host.network):
            if path.lstat().st_uid != owner.st_uid:  # a needless change would cause a reload
                give_file(path, owner.st_uid, owner.st_gid)
    return owner.st_uid, owner.st_gid
