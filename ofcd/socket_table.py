"""The sockets that a daemon has bound. Each keeps its index for as long as it is needed."""

import errno
import socket
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ofcd.runtime.resolver import Resolved
from ofcd.runtime.udp import UdpSocket


class Local(NamedTuple):
    """What one socket is bound to."""

    at: Resolved
    device: int = 0
    """An interface's index, which changes when the device is plugged in again."""
    number: int = 0
    """Tells apart the sockets whose ports the kernel picks."""

    def shares_port_with(self, other: "Local") -> bool:
        ports = {(each.at.family, each.at.plain.port) for each in (self, other)}
        return len(ports) == 1 and self.at.plain.port != 0

    def overlaps(self, other: "Local") -> bool:
        """Whether a datagram could suit both. The kernel gives it to the more specific one."""
        is_either_wild = self.at.plain.is_wildcard or other.at.plain.is_wildcard
        return self.shares_port_with(other) and (is_either_wild or self.at == other.at)


class SocketTable:
    """Takes over the sockets of a running table that are asked for again, and opens the others."""

    def __init__(self, running: "SocketTable | None" = None) -> None:
        self.sockets: list[UdpSocket] = list(running.sockets) if running else []
        self.bound: dict[Local, int] = {}
        self._inherited: dict[Local, int] = running.bound if running else {}
        # A link that is down keeps getting new sockets, which must not repeat its warnings.
        self._logged: set[object] = running._logged if running else set()

    @property
    def dropped(self) -> dict[Local, int]:
        """Sockets of the running table that the caller must close when it applies this one."""
        return {local: n for local, n in self._inherited.items() if local not in self.bound}

    def abandon(self) -> None:
        """Close what this table has opened."""
        for local in self.bound.keys() - self._inherited.keys():
            self.sockets[self.bound[local]].close()

    def bind(self, local: Local) -> int:
        """Return the socket's index. Raises OSError."""
        if local in self._inherited:
            self.bound[local] = self._inherited[local]
        elif local not in self.bound:
            sock = self._open(local)
            sock.logged = self._logged
            closed = (n for n, old in enumerate(self.sockets) if old.fileno() < 0)
            index = self.bound[local] = next(closed, len(self.sockets))
            sock.send_drops = sum(old.send_drops for old in self.sockets[index : index + 1])
            self.sockets[index : index + 1] = [sock]
        return self.bound[local]

    def _open(self, local: Local) -> UdpSocket:
        try:
            return UdpSocket(*local.at, device=local.device)
        except OSError as error:
            own = [n for each, n in (self._inherited | self.bound).items() if each.overlaps(local)]
            if error.errno != errno.EADDRINUSE or not own:
                raise
        # A second daemon still finds the port in use, since its first socket does not share.
        for index in own:
            self.sockets[index].share_port()
        return UdpSocket(*local.at, device=local.device, shares_port=True)


def device_index(interface: str) -> int:
    """0 while there is no such interface."""
    try:
        return socket.if_nametoindex(interface)
    except OSError:
        return 0


def filters_out(way: tuple[str, Resolved]) -> bool:
    """Whether strict reverse-path filtering drops what comes by an interface from an address."""
    interface, remote = way
    with suppress(OSError):
        files = (Path("/proc/sys/net/ipv4/conf", each, "rp_filter") for each in ("all", interface))
        if remote.version == 4 and max(int(file.read_text()) for file in files) == 1:
            return _source_by(interface, remote) != _source_by("", remote)
    return False


def _source_by(interface: str, remote: Resolved) -> str:
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
        sock.connect(remote.plain)  # this picks a route, and sends nothing
        return str(sock.getsockname()[0])
