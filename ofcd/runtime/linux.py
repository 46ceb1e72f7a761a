"""The socket options and system files that only Linux has. Elsewhere OFC does without them."""

import array
import errno
import math
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from ofcproto.names import Address

IS_LINUX = sys.platform == "linux"

# Python's socket module lacks these.
UDP_SEGMENT = 103
UDP_GRO = 104
SO_TIMESTAMP = 29
SO_TIMESTAMPNS = 35
SO_RXQ_OVFL = 40
IP_PKTINFO = 8 if IS_LINUX else 26
_SO_ATTACH_REUSEPORT_CBPF = 51
_SO_MEMINFO = 55
_SO_BINDTOIFINDEX = 62
_IP_MTU_DISCOVER = 10
_IP_MTU = 14
_IPV6_MTU_DISCOVER = 23
_IPV6_MTU = 24
_PMTUDISC_DO = 2

# The layouts of control messages.
COUNT = struct.Struct("@I")
TIMEVAL = struct.Struct("@ll")
SEGMENT_SIZE = struct.Struct("@H")
_MEMINFO = struct.Struct("@9I")
_UCRED = struct.Struct("@iII")

# The kernel's limits on one GSO send.
GSO_PACKETS = 128
_OLD_GSO_PACKETS = 64
_IPV6_AND_UDP_BYTES = 48
GSO_BYTES = 65_507
# How a GSO send fails when the device, the route or the MTU does not allow it.
GSO_ERRORS = (errno.EIO, errno.EINVAL, errno.EMSGSIZE)

# Freeing one large block makes glibc raise its thresholds and keep such memory, rather than return
# it to the kernel after each train and fault it in again.
bytes(8 * 1024 * 1024)


class Credentials(NamedTuple):
    """The process at the other end of a Unix socket."""

    pid: int
    uid: int
    gid: int


def enable(sock: socket.socket, level: int, option: int, value: int = 1) -> bool:
    """Set one of the options above. Return False if this system lacks it."""
    if IS_LINUX:
        with suppress(OSError):
            sock.setsockopt(level, option, value)
            return True
    return False


def older_gso_limits(size: int) -> tuple[int, int]:
    """How many packets of this size older kernels take in one GSO send, newer kernels first.

    Before Linux 6.9 the limit was 64. Before 5.16 the headers counted against it too.
    """
    return _OLD_GSO_PACKETS, _OLD_GSO_PACKETS - math.ceil(_IPV6_AND_UDP_BYTES / size)


def receive_buffer_fill(sock: socket.socket) -> float:
    """The share of a socket's receive buffer that is in use, or 0 if that is unknown."""
    if IS_LINUX:
        with suppress(OSError):
            memory = sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
            used, limit, *_ = _MEMINFO.unpack(memory)
            return float(used / limit)
    return 0.0


def receive_drops(sock: socket.socket) -> int:
    """How many datagrams have found a socket's buffer full."""
    return int(_MEMINFO.unpack(sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))[8])


def path_mtu(family: socket.AddressFamily, to: tuple[Any, ...]) -> int | None:
    """The kernel's MTU for the route to an address. Nothing is sent."""
    ipv6 = family == socket.AF_INET6
    option = (socket.IPPROTO_IPV6, _IPV6_MTU) if ipv6 else (socket.IPPROTO_IP, _IP_MTU)
    with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as sock:
        sock.connect(to)
        return sock.getsockopt(*option)
    return None


@contextmanager
def not_fragmenting(sock: socket.socket) -> Iterator[None]:
    """Inside, sending a datagram that exceeds the route's MTU fails with EMSGSIZE."""
    if not IS_LINUX:
        yield
        return
    option = (socket.IPPROTO_IP, _IP_MTU_DISCOVER)
    if sock.family == socket.AF_INET6:
        option = (socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER)
    usual = sock.getsockopt(*option)
    sock.setsockopt(*option, _PMTUDISC_DO)
    try:
        yield
    finally:
        sock.setsockopt(*option, usual)


def bind_to_device(sock: socket.socket, index: int) -> None:
    """Make a socket send and receive on one interface only. Since Linux 5.7 it needs no root."""
    if not enable(sock, socket.SOL_SOCKET, _SO_BINDTOIFINDEX, index):
        raise OSError(errno.ENOPROTOOPT, "this needs Linux 5.7")


def deliver_to_first(sock: socket.socket, count: int) -> None:
    """Of the sockets that share this one's address and port, let only so many receive: the oldest.

    Each datagram goes to one of them at random.
    """
    # Classic BPF: load a random number, take it modulo `count`, and return that.
    steps = [(0x20, 0xFFFF_F038), (0x94, count), (0x16, 0)]
    program = array.array("B", b"".join(struct.pack("@HBBI", code, 0, 0, k) for code, k in steps))
    pointer = struct.pack("@HP", len(steps), program.buffer_info()[0])
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_REUSEPORT_CBPF, pointer)


def open_sender(main: socket.socket, device: int = 0, receivers: int = 1) -> socket.socket | None:
    """Another socket that sends from the address and port of `main`, with a buffer of its own.

    It is connected to its own address, so the kernel goes on delivering to `main` both datagrams
    and ICMP errors. Linux still lets it send anywhere. SO_REUSEPORT admits only this user's
    sockets, and a second daemon still finds the port in use, as it binds without the option.
    Connecting would fix a wildcard socket's source address, so that gets a filter instead, which
    must know how many `receivers` there are.
    """
    if not IS_LINUX:
        return None
    try:
        sender = socket.socket(main.family, socket.SOCK_DGRAM)
    except OSError:
        return None
    try:
        sender.setblocking(False)
        # The kernel reports twice what it was asked for.
        buffer_bytes = main.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF) // 2
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, buffer_bytes)
        for sock in (main, sender):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        if main.family == socket.AF_INET6:
            sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        if device:
            bind_to_device(sender, device)
        sender.bind(address := main.getsockname())
        if Address(*address[:2]).is_wildcard:
            deliver_to_first(sender, receivers)
        else:
            sender.connect(address)
    except OSError:
        sender.close()
        return None
    return sender


def abstract_address(name: str) -> str:
    """The address of a Unix socket that has no file, and vanishes with its process."""
    return "\0" + name


def peer_credentials(sock: socket.socket) -> Credentials:
    if sys.platform != "linux":
        raise OSError(errno.ENOTSUP, "this needs Linux")
    packed = sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _UCRED.size)
    return Credentials(*_UCRED.unpack(packed))


def udp_users(port: int) -> set[int]:
    """The users that have a UDP socket on a port."""
    tables = (path.read_text().splitlines()[1:] for path in Path("/proc/net").glob("udp*"))
    rows = (line.split() for table in tables for line in table)
    return {int(row[7]) for row in rows if row[1].endswith(f":{port:04X}")}


def network_stack_id() -> str:
    """Equal for processes that share their ports: one boot and one network namespace."""
    identity = ""
    with suppress(OSError):
        identity += Path("/proc/sys/kernel/random/boot_id").read_text()
        identity += str(Path("/proc/self/ns/net").readlink())
    return identity
