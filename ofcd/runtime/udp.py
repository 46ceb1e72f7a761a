"""A UDP socket that reads and writes trains. All that is particular to Linux is here.

The socket is never connected and does not ask for ICMP errors: uvloop stops watching a socket
for good after one.
"""

import errno
import logging
import os
import socket
import struct
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from ofcproto.names import Address
from ofcproto.wire import trains
from ofcproto.wire.trains import Train

log = logging.getLogger(__name__)

SocketAddress = tuple[Any, ...]

_LINUX = sys.platform == "linux"
# Python's socket module lacks these.
_UDP_SEGMENT = 103
_UDP_GRO = 104
_SO_TIMESTAMP = 29
_SO_RXQ_OVFL = 40
_SO_MEMINFO = 55
_IP_MTU = 14
_IPV6_MTU = 24

_BUFFER_BYTES = 4 * 1024 * 1024
_READ_BYTES = 65_536
_ANCILLARY_BYTES = 128
_INT = struct.Struct("@I")
_TIMEVAL = struct.Struct("@ll")
_MEMORY = struct.Struct("@II")
_SEGMENT = struct.Struct("@H")
_GSO_ERRORS = (errno.EIO, errno.EINVAL, errno.EMSGSIZE)
# An arrival stamp further back than this means that the wall clock was stepped.
_MAX_WAIT_S = 1.0
_MAX_LOGGED = 256
_TOGETHER_S = 0.0005
# About two milliseconds of work, and what takes as long as forwarding so many bytes.
_BYTES_PER_TURN = 2_000_000
_ARRIVAL_COST_BYTES = 25_000
_READ_COST_BYTES = 3000
# The kernel's caps on one segmented send. Before Linux 6.9 it took half as many packets.
_GSO_PACKETS = 128
_OLD_GSO_PACKETS = 64
_GSO_BYTES = 65_507


# Freeing one large block teaches glibc to keep such memory, rather than to return it to the kernel
# after each train and fault it in again.
bytes(8 * 1024 * 1024)


class Arrival(NamedTuple):
    data: bytes
    size: int
    sender: SocketAddress
    waited_s: float
    """In the kernel's buffer."""


class UdpSocket:
    """Set OFC_OFFLOAD=0 to do without GSO and GRO, and OFC_BUFFER_KIB to size its buffers."""

    def __init__(self, family: socket.AddressFamily, address: SocketAddress) -> None:
        self.receive_drops = 0
        self.send_drops = 0
        self._fill, self._longest_wait_s = 0.0, _TOGETHER_S
        self._segments = _GSO_PACKETS
        self._logged: set[object] = set()
        self._unsegmented: set[SocketAddress] = set()
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        try:
            self._socket.bind(address)
        except OSError:
            self._socket.close()
            raise
        self._socket.setblocking(False)
        kib = os.environ.get("OFC_BUFFER_KIB", "")
        buffer_bytes = min(int(kib), 1 << 20) * 1024 if kib.isdecimal() else _BUFFER_BYTES
        for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            self._set(socket.SOL_SOCKET, option, buffer_bytes)
        offload = _LINUX and os.environ.get("OFC_OFFLOAD") != "0"
        self.gso = offload and self._set(socket.IPPROTO_UDP, _UDP_SEGMENT, 0)
        self.gro = offload and self._set(socket.IPPROTO_UDP, _UDP_GRO, 1)
        if _LINUX:
            self._set(socket.SOL_SOCKET, _SO_RXQ_OVFL, 1)
            self._set(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)

    def _set(self, level: int, option: int, value: int) -> bool:
        try:
            self._socket.setsockopt(level, option, value)
        except OSError:
            return False
        return True

    @property
    def address(self) -> SocketAddress:
        address: SocketAddress = self._socket.getsockname()
        return address

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    def arrivals(self) -> Iterator[Arrival]:
        """Read what waits, up to a bound, so that timers run under any load.

        What came together from one sender is joined, which does the work of GRO and goes further.
        """
        read, parts = self._socket.recvmsg, list[bytes]()
        first_size, first_sender, first_s, room = 0, (), 0.0, 0
        budget = _BYTES_PER_TURN
        while budget > 0:
            try:
                data, ancillary, _, sender = read(_READ_BYTES, _ANCILLARY_BYTES)
            except OSError:
                break
            size = length = len(data)
            arrived_s = 0.0
            for level, kind, value in ancillary:
                if kind == _SO_TIMESTAMP and len(value) == _TIMEVAL.size:
                    seconds, microseconds = _TIMEVAL.unpack(value)
                    arrived_s = seconds + microseconds * 1e-6
                elif level == socket.IPPROTO_UDP:
                    size = _INT.unpack(value)[0]
                elif kind == _SO_RXQ_OVFL:
                    self._count_drops(_INT.unpack(value)[0])
            if not (
                0 < length <= room
                and size == first_size
                and sender == first_sender
                and arrived_s - first_s < _TOGETHER_S
            ):
                if parts:
                    yield self._arrival(b"".join(parts), first_size, first_sender, first_s)
                    parts.clear()
                first_size, first_sender, first_s = size, sender, arrived_s
                room = size and size * trains.longest(size)
                budget -= _ARRIVAL_COST_BYTES
            parts.append(data)
            room = room - length if size and length % size == 0 else 0
            budget -= length + _READ_COST_BYTES
        if parts:
            yield self._arrival(b"".join(parts), first_size, first_sender, first_s)

    def _arrival(self, data: bytes, size: int, sender: SocketAddress, arrived_s: float) -> Arrival:
        if not 0 < (waited_s := time.time() - arrived_s) < _MAX_WAIT_S:
            waited_s = 0.0
        # The longest wait is that of the oldest packet in the fullest buffer.
        if waited_s > self._longest_wait_s:
            self._longest_wait_s = 1.25 * waited_s
            with suppress(OSError):
                memory = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMORY.size)
                used, limit = _MEMORY.unpack(memory)
                self._fill = max(self._fill, min(used / limit, 0.99))
        return Arrival(data, size, sender, waited_s)

    def take_fill(self) -> float:
        """The fullest that the buffer has been since the last call; 1 if it overflowed."""
        fill, self._fill, self._longest_wait_s = self._fill, 0.0, _TOGETHER_S
        return fill

    def _count_drops(self, drops: int) -> None:
        if drops == self.receive_drops:
            return
        if not self.receive_drops:
            # The kernel reports twice what it granted.
            granted = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2
            advice = f" Raise it with: sysctl -w net.core.rmem_max={_BUFFER_BYTES}"
            log.warning(
                "packets came faster than they were read, and overflowed a buffer of %d KiB.%s",
                granted // 1024,
                advice if granted < _BUFFER_BYTES else "",
            )
        self.receive_drops, self._fill = drops, 1.0

    def send(self, train: Train, to: SocketAddress) -> None:
        """Send without blocking or queueing. What the kernel refuses is counted."""
        data, size = train
        if len(data) == size:
            self._send_apart((data,), to)
            return
        step, view = min(self._segments, _GSO_BYTES // size) * size, memoryview(data)
        for start in range(0, len(data), step):
            part = view[start : start + step]
            if not (self.gso and to not in self._unsegmented and self._send_joined(part, size, to)):
                self._send_apart(trains.layout(f"{size}s", len(part) // size).unpack(part), to)

    def _send_apart(self, packets: tuple[bytes, ...], to: SocketAddress) -> None:
        send = self._socket.sendto
        for packet in packets:
            try:
                send(packet, to)
            except OSError as error:
                self._dropped(1, to, error)

    def _send_joined(self, data: memoryview, size: int, to: SocketAddress) -> bool:
        """Return False if the packets should be sent one by one instead."""
        try:
            self._socket.sendmsg(
                [data], [(socket.IPPROTO_UDP, _UDP_SEGMENT, _SEGMENT.pack(size))], 0, to
            )
        except OSError as error:
            if error.errno not in _GSO_ERRORS:
                self._dropped(len(data) // size, to, error)
                return True
            if len(data) > _OLD_GSO_PACKETS * size:
                self._segments = _OLD_GSO_PACKETS
                self.send(Train(bytes(data), size), to)
                return True
            self._unsegmented.add(to)
            log.warning(
                "cannot send trains of %d-byte packets to %s (%s; the MTU is %s), "
                "so they go one by one, which is slower.",
                size, Address(*to[:2]), error.strerror, self._mtu(to),
            )  # fmt: skip
            return False
        return True

    def _mtu(self, to: SocketAddress) -> str:
        ipv6 = self._socket.family == socket.AF_INET6
        option = (socket.IPPROTO_IPV6, _IPV6_MTU) if ipv6 else (socket.IPPROTO_IP, _IP_MTU)
        with suppress(OSError), socket.socket(self._socket.family, socket.SOCK_DGRAM) as asker:
            asker.connect(to)
            return str(asker.getsockopt(*option))
        return "unknown"

    def _dropped(self, count: int, to: SocketAddress, error: OSError) -> None:
        self.send_drops += count
        if (to, error.errno) not in self._logged and len(self._logged) < _MAX_LOGGED:
            self._logged.add((to, error.errno))
            cause = "the socket buffer is full" if error.errno == errno.EAGAIN else error.strerror
            log.warning("cannot send to %s: %s. Such packets are dropped.", Address(*to[:2]), cause)
