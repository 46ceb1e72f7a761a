"""Checks that this host can take its node's addresses, and that its neighbours' UDP arrives."""

import errno
import select
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

from ofc.agent.messages import Wire
from ofcd.runtime.resolver import Resolved, resolve
from ofcproto.errors import RunError
from ofcproto.names import DEFAULT_UDP_PORT, Address

_ROUND_S = 0.05
# A neighbour may still be waiting for us when we have heard it.
_LEAST_ROUNDS = 5
_MOST_ROUNDS = 60
_FREE_PORTS = 128


def free_ports() -> tuple[int, ...]:
    """From the default up, since that is the one that a firewall is likely to pass."""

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


class Doors:
    def __init__(self, wires: Sequence[Wire], port: int) -> None:
        self._sockets: dict[Resolved, socket.socket] = {}
        self._wires: list[tuple[Wire, socket.socket, Resolved]] = []
        for wire in wires:
            ends = [(a, b) for a in resolve(wire.near) for b in resolve(wire.far)]
            if not (ends := [(a, b) for a, b in ends if a.family == b.family]):
                raise RunError(f"{wire.near} cannot reach {wire.far}: they share no IP version.")
            near, far = min(ends, key=lambda pair: pair[0].family)
            if near.plain.is_loopback and not far.plain.is_loopback:
                # Debian maps a host's own name to 127.0.1.1. The daemon sees through that too.
                near = _facing(far, wire.near.port)
            if (ip := far.plain.ip) and ip.version == 6 and ip.is_link_local:
                far = Resolved(far.family, (*far.address[:3], near.address[3]))
            self._wires.append((wire, self._bind(near), far))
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

    def knock(self, packet_size: int) -> tuple[str, ...]:
        """Return the links to this host over which nothing came, and free the addresses."""

        def token(label: str) -> bytes:
            return f"\0knock {label}".encode().ljust(packet_size)

        unheard = {token(wire.reverse_label): wire.reverse_label for wire, _, _ in self._wires}
        for number in range(_MOST_ROUNDS):
            if number >= _LEAST_ROUNDS and not unheard:
                break
            for wire, sock, far in self._wires:
                with suppress(OSError):  # the far end reports it
                    sock.sendto(token(wire.label), far.address)
            end_s = time.monotonic() + _ROUND_S
            while (left_s := end_s - time.monotonic()) > 0:
                for sock in select.select(list(self._sockets.values()), [], [], left_s)[0]:
                    with suppress(OSError):
                        unheard.pop(sock.recv(65_536), None)
        for sock in self._sockets.values():
            sock.close()
        return tuple(unheard.values())


def _facing(remote: Resolved, port: int) -> Resolved:
    try:
        with socket.socket(remote.family, socket.SOCK_DGRAM) as asker:
            asker.connect(remote.address)
            return resolve(Address(asker.getsockname()[0], port))[0]
    except OSError as error:
        raise RunError(f"there is no route to {remote.plain}: {error.strerror}.") from None
