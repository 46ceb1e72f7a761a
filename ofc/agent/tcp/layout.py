"""What the lab tells the shaper and the TCP endpoints, and how they reach a node's namespace."""

import ctypes
import os
import socket
from pathlib import Path

import msgspec

from ofcproto.errors import RunError

LAYOUT_FILE = "layout.json"
# The scenario's network with its emulation. The daemons' file has none when there is a shaper.
LINKS_FILE = "links.toml"
DEVICE = "ofc0"
# A TCP flow listens on this port plus its index, which is how the shaper tells flows apart.
FIRST_PORT = 1024

_CLONE_NEWNET = 0x4000_0000


class Route(msgspec.Struct, frozen=True):
    """The way to one address."""

    resources: list[str]
    """The links and shared lines on the way."""
    node: str


class TcpFlow(msgspec.Struct, frozen=True):
    """One TCP connection and its timetable. With no congestion control, it is voice over UDP."""

    name: str
    congestion_control: str
    source: str
    destination: str
    """Addresses, as is the source."""
    start_s: float
    stop_s: float
    size_bytes: int | None


class Layout(msgspec.Struct, frozen=True):
    """The namespaces, addresses and TCP flows of one replay."""

    pids: dict[str, int]
    """For each node, a process in its network namespace."""
    routes: dict[str, Route]
    """By destination address."""
    flows: list[TcpFlow]
    sample_s: float
    devices: dict[str, str]
    """The nodes that run an IP device, by its address."""

    @staticmethod
    def read(folder: Path) -> "Layout":
        return msgspec.json.decode((folder / LAYOUT_FILE).read_bytes(), type=Layout)

    def socket_at(self, address: str, kind: int) -> socket.socket:
        self.enter(self.devices.get(address) or self.routes[address].node)
        return socket.socket(type=kind | socket.SOCK_NONBLOCK)

    def enter(self, node: str) -> None:
        """Move this thread to a node's namespace. Sockets stay in the one they were made in."""
        libc = ctypes.CDLL(None, use_errno=True)  # Python has os.setns only from 3.12
        with Path(f"/proc/{self.pids[node]}/ns/net").open("rb") as namespace:
            if libc.setns(namespace.fileno(), _CLONE_NEWNET):
                raise RunError(f"cannot enter a namespace: {os.strerror(ctypes.get_errno())}.")
