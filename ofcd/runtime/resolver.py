"""From the addresses that users write to those that sockets take."""

import socket
from typing import NamedTuple

from ofcd.runtime.udp import SocketAddress, UdpSocket
from ofcproto.errors import InputError, quote
from ofcproto.names import Address
from ofcproto.wire.state_machine import Endpoint


class Resolved(NamedTuple):
    family: socket.AddressFamily
    address: SocketAddress

    @property
    def plain(self) -> Address:
        return Address(*self.address[:2])


def resolve(address: Address) -> list[Resolved]:
    """All of a host's addresses, IPv4 first, in an order that every host agrees on."""
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"cannot resolve {quote(address.host)}: {cause}. Check the name, or use an IP address."
        ) from None
    return sorted({Resolved(family, tuple(resolved)) for family, _, _, _, resolved in found})


def reach_daemon(address: Address) -> tuple[UdpSocket, Endpoint]:
    """Open a client's socket, and return it with the daemon as a peer."""
    daemon = resolve(address)[0]
    if not daemon.plain.is_loopback:
        raise InputError(
            f"{address} is not on loopback, and a daemon serves only its own host. "
            f"Run this command there, with 127.0.0.1:{address.port}."
        )
    host = "::1" if daemon.family == socket.AF_INET6 else "127.0.0.1"
    return UdpSocket(daemon.family, (host, 0)), (0, daemon.address)
