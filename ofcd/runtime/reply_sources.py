"""Makes a wildcard socket answer from the address at which it was asked.

A host with several addresses would otherwise answer from the one that its routes prefer, and the
asker's NAT or firewall would drop the answer.
"""

import errno
import socket
from contextlib import suppress
from typing import Any

from ofcd.runtime import linux

_SocketAddress = tuple[Any, ...]
_Control = list[tuple[int, int, bytes]]

# As many as a node can have links.
_MAX_SENDERS = 16_384
# How a send fails when its source address has left the host.
_GONE = (errno.ENETUNREACH, errno.EINVAL, errno.EADDRNOTAVAIL)


def default_source(family: socket.AddressFamily, to: _SocketAddress) -> _SocketAddress:
    """The local address that the kernel would use to reach `to`. Nothing is sent."""
    with socket.socket(family, socket.SOCK_DGRAM) as sock:
        sock.connect(to)
        source: _SocketAddress = sock.getsockname()
        return source


def record_destinations(sock: socket.socket) -> None:
    """Have the kernel say which local address each datagram was sent to."""
    # An IPv6 socket needs both, since it may also take IPv4.
    with suppress(OSError):
        sock.setsockopt(socket.IPPROTO_IP, linux.IP_PKTINFO, 1)
    if sock.family == socket.AF_INET6:
        with suppress(OSError):
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)


class ReplySources:
    """Remembers where each sender asked.

    If that is the address that the kernel would choose anyway, the choice is left to the kernel, so
    that the socket follows a change of address or route at once.
    """

    def __init__(self, sock: socket.socket) -> None:
        self._family = sock.family
        self._is_ipv6 = sock.family == socket.AF_INET6
        self._asked: dict[_SocketAddress, bytes] = {}
        self._controls: dict[_SocketAddress, _Control] = {}
        record_destinations(sock)

    def note(self, sender: _SocketAddress, packet_info: bytes) -> None:
        """Take the in_pktinfo or in6_pktinfo of a datagram."""
        local = packet_info[:16] if self._is_ipv6 else packet_info[4:8]
        if self._asked.get(sender) != local:
            self._forget(sender)
            self._asked[sender] = local
            if len(self._asked) > _MAX_SENDERS:
                # Anyone can fill this table, so it takes nothing from those that have been sent to.
                del self._asked[next(iter(self._asked))]

    def control(self, to: _SocketAddress) -> _Control:
        """The control messages that give a datagram the right source."""
        if (control := self._controls.get(to)) is None:
            if (local := self._asked.get(to)) is None:
                return []
            control = self._controls[to] = self._choose(local, to)
            if len(self._controls) > _MAX_SENDERS:
                self._forget(next(iter(self._controls)))
        return control

    def _choose(self, local: bytes, to: _SocketAddress) -> _Control:
        with suppress(OSError):
            default = default_source(self._family, to)[0].partition("%")[0]
            if socket.inet_pton(self._family, default) == local:
                return []
        if self._is_ipv6:
            return [(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, local + bytes(4))]
        return [(socket.IPPROTO_IP, linux.IP_PKTINFO, bytes(4) + local + bytes(4))]

    def forget_if_gone(self, to: _SocketAddress, error: OSError) -> bool:
        """After a failed send: whether to try again, with the kernel's choice of source."""
        is_gone = error.errno in _GONE and bool(self._controls.get(to))
        if is_gone:
            self._forget(to)
        return is_gone

    def _forget(self, sender: _SocketAddress) -> None:
        self._asked.pop(sender, None)
        self._controls.pop(sender, None)
