"""Checks that this host can bind its node's addresses, and that its neighbours' UDP arrives."""

import errno
import select
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

from ofc.agent.messages import Wire
from ofcd.runtime.resolver import Resolved, resolve, resolve_link
from ofcproto.errors import RunError
from ofcproto.names import DEFAULT_UDP_PORT, Address

_ROUND_S = 0.05
# Go on sending after the neighbour's packet has arrived, since it may not have ours yet.
_MIN_ROUNDS = 5
_MAX_ROUNDS = 60
_FREE_PORTS = 128


def free_ports() -> tuple[int, ...]:
    """Unused UDP ports from the default upwards, since a firewall is likeliest to pass that one."""

    def is_free(port: int) -> bool:
        for family in (socket.AF_INET, socket.AF_INET6):
            try:
                with socket.socket(family, socket.SOCK_DGRAM) as sock:
                    sock.bind(("", port))
            except OSError as error:
                if error.errno == errno.EADDRINUSE:
                    return False
        return True

    return tuple(islice(filter(is_free, range(DEFAULT_UDP_PORT, 65_536)), _FREE_PORTS))


class LinkChecker:
    """Binds the addresses that the daemon will use, and tests each link with full-size packets."""

    def __init__(self, links: Sequence[Wire], port: int) -> None:
        self._sockets: dict[Resolved, socket.socket] = {}
        self._links: list[tuple[Wire, socket.socket, Resolved]] = []
        for link in links:
            near, fars = resolve_link(link.near, link.far)
            self._links.append((link, self._bind(near), fars[0]))
        self._bind(resolve(Address("127.0.0.1", port))[0])

    def _bind(self, local: Resolved) -> socket.socket:
        if local not in self._sockets:
            try:
                sock = self._sockets[local] = socket.socket(local.family, socket.SOCK_DGRAM)
                sock.bind(local.address)
            except OSError as error:
                advice = {
                    errno.EADDRINUSE: "the port is taken. Is an ofcd running there? Stop it, "
                    'or write another port or "" in [nodes]',
                    errno.EADDRNOTAVAIL: "it is not an address of that host. Check [nodes] "
                    "against [ssh]",
                }.get(error.errno or 0, error.strerror)
                raise RunError(f"cannot listen on {local.plain}: {advice}.") from None
            sock.setblocking(False)
        return self._sockets[local]

    def check(self, packet_size: int) -> tuple[str, ...]:
        """Return the links to this host over which nothing came, and free the addresses."""

        def token(label: str) -> bytes:
            return f"\0knock {label}".encode().ljust(packet_size)

        silent = {token(link.reverse_label): link.reverse_label for link, _, _ in self._links}
        for number in range(_MAX_ROUNDS):
            if number >= _MIN_ROUNDS and not silent:
                break
            for link, sock, far in self._links:
                with suppress(OSError):  # the far end reports it
                    sock.sendto(token(link.label), far.address)
            end_s = time.monotonic() + _ROUND_S
            while (left_s := end_s - time.monotonic()) > 0:
                for sock in select.select(list(self._sockets.values()), [], [], left_s)[0]:
                    with suppress(OSError):
                        silent.pop(sock.recv(65_536), None)
        for sock in self._sockets.values():
            sock.close()
        return tuple(silent.values())
