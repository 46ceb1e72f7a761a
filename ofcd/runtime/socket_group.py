"""Several receiving sockets on one address, which together have the buffer that one is denied.

Most Linux hosts limit a socket to 208 KiB, which a fast flow fills while its reader waits for a
core. The kernel deals datagrams out among the group at random, and their arrival stamps put them
back in order.
"""

import os
import select
import socket
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from operator import itemgetter

from ofcd.runtime import linux
from ofcd.runtime.linux import SO_TIMESTAMPNS, TIMEVAL
from ofcd.runtime.reading import READ_BYTES, Message, read_datagram

assert sys.platform == "linux"

# What the kernel charges a buffer for a datagram, beyond its bytes.
_DATAGRAM_COST = 800
# The sockets fill unevenly, so the first overflows when the group is about this full.
_USABLE = 0.5
_MAX_SOCKETS = 32
# Of the descriptors that the process may open.
_DESCRIPTOR_SHARE = 1 / 16


class SocketGroup:
    """Reads as one socket. `main` stays its owner's, who must have closed any other on its port."""

    def __init__(
        self, main: socket.socket, wanted_bytes: int, bind_another: Callable[[], socket.socket]
    ) -> None:
        """`wanted_bytes` is the size of buffer that was asked for."""
        # The kernel grants twice what it is asked for.
        self._buffer_bytes = main.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        limit = min(_MAX_SOCKETS, int(_DESCRIPTOR_SHARE * os.sysconf("SC_OPEN_MAX")))
        needed = int(2 * wanted_bytes / _USABLE / self._buffer_bytes)
        self.count = count = max(1, min(needed, limit))
        self.drops = 0
        """Those of the sockets that the group has added."""
        self._fill = 0.0
        self._ready: list[Message] = []
        """The next to be read is the last."""
        self._recent: list[tuple[int, Message]] = []
        """Stamped too late to be sure that nothing older is still in another socket."""
        self._is_rung = False
        with ExitStack() as stack:
            self._epoll = stack.enter_context(select.epoll())
            # Keeps the group readable while it holds messages that no socket shows.
            self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
            stack.callback(os.close, self._bell)
            self._drops = {stack.enter_context(bind_another()): 0 for _ in range(count - 1)}
            self._sockets = {sock.fileno(): sock for sock in (main, *self._drops)}
            for descriptor in (self._bell, *self._sockets):
                self._epoll.register(descriptor, select.EPOLLIN)
            for sock in self._sockets.values():
                sock.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
            linux.deliver_to_first(main, count)
            self.close = stack.pop_all().close

    def fileno(self) -> int:
        return self._epoll.fileno()

    def take_fill(self) -> float:
        """The fullest that the group has been since the last call."""
        fill, self._fill = self._fill, 0.0
        return fill

    def recvmsg(self, ancillary_size: int) -> Message:
        if not self._ready:
            self._collect(ancillary_size)
        if not self._ready:
            raise BlockingIOError
        return self._ready.pop()

    def pause(self) -> None:
        """Call it after the last `recvmsg` of a turn."""
        if (is_holding := bool(self._ready or self._recent)) != self._is_rung:
            self._is_rung = is_holding
            if is_holding:
                os.eventfd_write(self._bell, 1)
            else:
                os.eventfd_read(self._bell)

    def _collect(self, ancillary_size: int) -> None:
        """Empty the sockets. All that was stamped, or read, before this began is then in hand."""
        found = self._recent
        sure_ns = max(time.time_ns(), found[-1][0] if found else 0)
        total = 0
        for descriptor, _ in self._epoll.poll(0, self.count + 1):
            if sock := self._sockets.get(descriptor):
                total += self._empty(sock, found, ancillary_size)
        self._fill = max(self._fill, total / (_USABLE * self.count * self._buffer_bytes))
        found.sort(key=itemgetter(0))
        self._ready = [message for at_ns, message in reversed(found) if at_ns <= sure_ns]
        self._recent = found[len(self._ready) :]

    def _empty(
        self, sock: socket.socket, found: list[tuple[int, Message]], ancillary_size: int
    ) -> int:
        """Read no more than the buffer can have held, so that a flood cannot keep this going."""
        cost = 0
        while cost <= self._buffer_bytes + READ_BYTES:
            try:
                message = read_datagram(sock, ancillary_size)
            except OSError:
                break
            seconds, nanoseconds = TIMEVAL.unpack(message[1][0][2])  # the stamp comes first
            found.append((seconds * 1_000_000_000 + nanoseconds, message))
            cost += len(message[0]) + _DATAGRAM_COST
        if cost > self._buffer_bytes / 4 and sock in self._drops:
            before, self._drops[sock] = self._drops[sock], linux.receive_drops(sock)
            self.drops += self._drops[sock] - before
        return cost
