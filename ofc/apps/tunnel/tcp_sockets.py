"""Listens for and makes a tunnel's TCP connections, and sets their options."""

import asyncio
import errno
import fcntl
import os
import socket
import struct
import sys
import termios
from asyncio import FIRST_COMPLETED
from collections.abc import Callable
from contextlib import suppress

from ofc.apps.tunnel.log_limit import WarningLimiter
from ofc.apps.tunnel.sockets import cannot_listen, cause
from ofcd.runtime.resolver import resolve
from ofcd.runtime.udp import SocketAddress
from ofcproto.names import Address

# The kernel would take in megabytes, which on a slow flow is minutes of delay.
RECEIVE_BUFFER_BYTES = 256 * 1024
_BACKLOG = 1024
_ACCEPTS_PER_TURN = 128
_ACCEPT_RETRY_S = 0.1
# An address that is silent for this long is raced with the next, as RFC 8305 recommends.
_HEAD_START_S = 0.25
_LINGER = struct.Struct("ii")
_INT = struct.Struct("i")
# macOS's names for TCP_KEEPIDLE and SIOCOUTQ. Python lacks the second.
_TCP_KEEPIDLE = getattr(socket, "TCP_KEEPIDLE", None) or getattr(socket, "TCP_KEEPALIVE", 0)
_SO_NWRITE = 0x1024
# A dead peer is found in two minutes, where the usual system settings take over two hours.
_KEEP_ALIVE = {_TCP_KEEPIDLE: 60, socket.TCP_KEEPINTVL: 10, socket.TCP_KEEPCNT: 6}

_Attempt = asyncio.Task[tuple[socket.socket, int]]


def configure(sock: socket.socket) -> None:
    """Set a tunnel's options. With its zero linger, the peer gets a reset when the socket closes,
    even because this process was killed, unless `close_normally` closes it."""
    sock.setblocking(False)
    with suppress(OSError):  # macOS refuses options on a connection that has been reset
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _LINGER.pack(1, 0))
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, wanted in _KEEP_ALIVE.items():
            # Where the system's setting is already shorter, keep that.
            if not 0 < sock.getsockopt(socket.IPPROTO_TCP, option) <= wanted:
                sock.setsockopt(socket.IPPROTO_TCP, option, wanted)


def close_normally(sock: socket.socket) -> None:
    """Close, and let the kernel send what it still holds."""
    with sock, suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _LINGER.pack(0, 0))


def take_error(sock: socket.socket) -> int:
    """The number of the error that ended the connection, or 0. The kernel reports it only once."""
    return sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)


def unacknowledged_bytes(sock: socket.socket) -> int:
    """What the kernel still holds for the peer, and would drop in a reset."""
    with suppress(OSError):
        if sys.platform == "darwin":
            return sock.getsockopt(socket.SOL_SOCKET, _SO_NWRITE)
        return _count(sock, termios.TIOCOUTQ)
    return 0


def unread_bytes(sock: socket.socket) -> int:
    return _count(sock, termios.FIONREAD)


def _count(sock: socket.socket, request: int) -> int:
    count: int = _INT.unpack(fcntl.ioctl(sock, request, bytes(_INT.size)))[0]
    return count


async def connect(target: Address) -> tuple[socket.socket, int]:
    """Connect to the first of a host's addresses that answers.

    Also return the error's number if the server has already reset the connection, and otherwise 0.
    Such a socket may still hold what the server sent first.
    """
    found = await asyncio.get_running_loop().getaddrinfo(*target, type=socket.SOCK_STREAM)
    attempts: list[_Attempt] = []
    pending: set[_Attempt] = set()
    try:
        while found or pending:
            if found:
                family, _, _, _, address = found.pop(0)
                attempts.append(asyncio.create_task(_connect(family, address)))
                pending.add(attempts[-1])
            done, pending = await asyncio.wait(
                pending, timeout=_HEAD_START_S if found else None, return_when=FIRST_COMPLETED
            )
            if winner := next((each for each in done if not each.exception()), None):
                attempts.remove(winner)
                return winner.result()
        return attempts[-1].result()
    finally:
        for attempt in attempts:
            attempt.cancel()
            attempt.add_done_callback(_discard)


def _discard(attempt: _Attempt) -> None:
    if not (attempt.cancelled() or attempt.exception()):
        attempt.result()[0].close()


async def _connect(family: int, address: SocketAddress) -> tuple[socket.socket, int]:
    loop, writable = asyncio.get_running_loop(), asyncio.Event()
    sock = socket.socket(family)

    def ready() -> None:
        loop.remove_writer(sock.fileno())
        writable.set()

    try:
        configure(sock)
        if (error := sock.connect_ex(address)) == errno.EINPROGRESS:
            loop.add_writer(sock.fileno(), ready)
            await writable.wait()
            error = take_error(sock)
        if error not in (0, errno.ECONNRESET, errno.EPIPE):
            raise OSError(error, os.strerror(error))
    except BaseException:
        loop.remove_writer(sock.fileno())
        sock.close()
        raise
    return sock, error


class Listener:
    """Accepts TCP connections on all of a host's addresses, and passes each to `serve`.

    When the process is out of file descriptors, it resets new connections and warns. The event
    loops' own servers would close them without a word, or leave them waiting.
    """

    def __init__(
        self, local: Address, serve: Callable[[socket.socket], object], warnings: WarningLimiter
    ) -> None:
        self._serve = serve
        self._warnings = warnings
        self._loop = asyncio.get_running_loop()
        self._sockets = listening_sockets(local)
        self._spare = _open_spare()
        """Closed to make room for a connection that is accepted only to be reset."""
        for sock in self._sockets:
            configure(sock)  # inherited by connections that wait to be accepted
            self._watch(sock)

    def close(self) -> None:
        for sock in self._sockets:
            self._loop.remove_reader(sock.fileno())
            sock.close()
        if self._spare:
            self._spare.close()

    def _watch(self, sock: socket.socket) -> None:
        if sock.fileno() >= 0:
            self._loop.add_reader(sock.fileno(), self._accept, sock)

    def _accept(self, listening: socket.socket) -> None:
        for _ in range(_ACCEPTS_PER_TURN):
            try:
                sock = listening.accept()[0]
            except (BlockingIOError, ConnectionAbortedError):
                return
            except OSError as error:
                self._turn_away(listening, error)
                return
            configure(sock)
            self._serve(sock)

    def _turn_away(self, listening: socket.socket, error: OSError) -> None:
        if self._spare:
            self._spare.close()
        try:
            with listening.accept()[0] as sock:
                configure(sock)
        except BlockingIOError:
            return  # Linux reports the lack of a descriptor even if no connection waits
        except OSError:
            # The socket stays readable, so stop watching it for a while instead of spinning.
            self._loop.remove_reader(listening.fileno())
            self._loop.call_later(_ACCEPT_RETRY_S, self._watch, listening)
        finally:
            self._spare = _open_spare()
        self._warnings.warn(f"turned a connection away: {cause(error)}.")


def _open_spare() -> socket.socket | None:
    try:
        return socket.socket(socket.AF_UNIX)
    except OSError:
        return None


def listening_sockets(local: Address) -> list[socket.socket]:
    sockets, errors = [], []
    for family, address in resolve(local):
        try:
            sockets.append(socket.create_server(address, family=family, backlog=_BACKLOG))
        except OSError as error:
            errors.append(error)
    for failure in errors:
        # A name such as localhost may have an IPv6 address on a host that has IPv6 turned off.
        if not (sockets and failure.errno in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL)):
            for sock in sockets:
                sock.close()
            raise cannot_listen(local, failure)
    return sockets
