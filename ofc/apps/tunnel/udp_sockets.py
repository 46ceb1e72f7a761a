"""A tunnel's UDP sockets, which can answer from the address that a datagram was sent to.

Left to itself, a socket that is bound to a wildcard answers from the address that the route
prefers. A client that asked at another of the host's addresses would ignore that answer.
"""

import socket
import struct
from contextlib import suppress
from typing import NamedTuple

from ofcd.runtime.linux import IP_PKTINFO
from ofcd.runtime.reading import read_datagram
from ofcd.runtime.udp import SocketAddress

_READS_PER_TURN = 64
_BUFFER_BYTES = 1024 * 1024
# The interface, the local address to answer from, and the datagram's destination.
_IN_PKTINFO = struct.Struct("@I4s4s")
# The datagram's destination, and the interface.
_IN6_PKTINFO = struct.Struct("@16sI")
_ANCILLARY_BYTES = socket.CMSG_SPACE(_IN_PKTINFO.size) + socket.CMSG_SPACE(_IN6_PKTINFO.size)

_ControlMessage = tuple[int, int, bytes]


class Sender(NamedTuple):
    """Where a datagram came from, and the control message that sets an answer's source address."""

    address: SocketAddress
    source: tuple[_ControlMessage, ...]


def open_socket(family: socket.AddressFamily) -> socket.socket:
    """Take care if you connect it: uvloop stops reading a socket after its first ICMP error."""
    sock = socket.socket(family, socket.SOCK_DGRAM)
    sock.setblocking(False)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    return sock


def read(sock: socket.socket) -> list[tuple[bytes, Sender]]:
    """The datagrams that wait, up to a limit that lets timers run."""
    arrivals = []
    with suppress(OSError):
        for _ in range(_READS_PER_TURN):
            data, ancillary, _, address = read_datagram(sock, _ANCILLARY_BYTES)
            arrivals.append((data, Sender(address, _source(ancillary) if ancillary else ())))
    return arrivals


def answer(sock: socket.socket, data: bytes, sender: Sender) -> None:
    """Send a datagram back, or drop it if the kernel refuses."""
    with suppress(OSError):
        sock.sendmsg([data], sender.source, 0, sender.address)


def _source(ancillary: list[_ControlMessage]) -> tuple[_ControlMessage, ...]:
    """The interface is left to the routing table, unless the address is link-local."""
    source: tuple[_ControlMessage, ...] = ()
    for level, kind, value in ancillary:
        if (level, kind) == (socket.IPPROTO_IP, IP_PKTINFO):
            # For a broadcast, Linux gives the interface's own address as the local one.
            _, local, destination = _IN_PKTINFO.unpack(value)
            local = local if any(local) else destination
            return ((level, kind, _IN_PKTINFO.pack(0, local, bytes(4))),)
        if (level, kind) == (socket.IPPROTO_IPV6, socket.IPV6_PKTINFO):
            destination, interface = _IN6_PKTINFO.unpack(value)
            is_multicast = destination[0] == 0xFF
            scope = interface if destination.startswith(b"\xfe\x80") else 0  # link-local
            if not is_multicast:
                source = ((level, kind, _IN6_PKTINFO.pack(destination, scope)),)
    return source
