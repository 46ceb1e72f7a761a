"""The daemon's control socket, by which `ofcd reload` reloads it and `ofc up` gives it a device.

It is an abstract Unix socket that is named after the daemon's process id. As with a signal, only
the daemon's own user and root are served. To reload, a connection is the request, and the answer
is one JSON object. `ofcd.runtime.handover` describes the other use.
"""

import asyncio
import logging
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager, suppress

import msgspec

from ofcd.runtime import linux
from ofcd.runtime.handover import CALLER, control_address
from ofcproto.errors import RunError, escape

log = logging.getLogger(__name__)

# Resolving host names can be slow. systemd gives a reload 90 s.
_TIMEOUT_S = 80.0
_MAX_ANSWER_BYTES = 65_536
_RETRY_S = 0.5


class ReloadOutcome(msgspec.Struct, frozen=True):
    """Whether the daemon now runs the file on disk, and the line that it logged about it."""

    succeeded: bool
    message: str


_FORBIDDEN = ReloadOutcome(False, "only root and the daemon's user may reload it.")


@asynccontextmanager
async def serving(
    reload: Callable[[], Awaitable[ReloadOutcome]],
    carry_device: Callable[[socket.socket], Awaitable[None]],
) -> AsyncIterator[bool]:
    """Serve callers while inside. Yield whether there is a socket."""
    loop, has_device = asyncio.get_running_loop(), asyncio.Lock()
    tasks: set[asyncio.Task[None]] = set()

    async def answer(peer: socket.socket) -> None:
        with peer, suppress(OSError, msgspec.DecodeError):
            is_permitted = linux.peer_credentials(peer).uid in (0, os.geteuid())
            if os.fsdecode(peer.getpeername()).startswith(CALLER):
                if is_permitted and not has_device.locked():
                    async with has_device:
                        await carry_device(peer)
                return
            outcome = await reload() if is_permitted else _FORBIDDEN
            safe = ReloadOutcome(outcome.succeeded, escape(outcome.message))
            await loop.sock_sendall(peer, msgspec.json.encode(safe))

    def start(work: Coroutine[None, None, None]) -> None:
        tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(tasks.discard)

    async def accept(listener: socket.socket) -> None:
        while True:
            try:
                start(answer((await loop.sock_accept(listener))[0]))
            except OSError:  # as when the process is out of descriptors
                await asyncio.sleep(_RETRY_S)

    with socket.socket(socket.AF_UNIX) as listener:
        try:
            listener.setblocking(False)
            if linux.IS_LINUX:
                listener.bind(control_address(os.getpid()))
                listener.listen()
                start(accept(listener))
        except OSError as error:
            log.warning("ofcd reload will not work: %s. SIGHUP still does.", error.strerror)
        try:
            yield bool(tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


def request_reload(pid: int) -> ReloadOutcome:
    """Ask the daemon with this process id to reload, and wait until it has tried."""
    no_daemon = RunError(
        f"process {pid} is not an ofcd that can be asked to reload. Check the id. "
        f"For an older ofcd, or off Linux, use: kill -HUP {pid}"
    )
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(_TIMEOUT_S)
        try:
            sock.connect(control_address(pid))
            if linux.peer_credentials(sock).pid != pid:
                raise no_daemon
        except OSError:
            raise no_daemon from None
        try:
            with sock.makefile("rb") as stream:
                return msgspec.json.decode(stream.read(_MAX_ANSWER_BYTES), type=ReloadOutcome)
        except (OSError, msgspec.DecodeError):
            raise RunError("the daemon did not say whether it reloaded. See its log.") from None
