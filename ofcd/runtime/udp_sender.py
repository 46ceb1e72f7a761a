"""The sending half of a UDP socket. It writes trains, with GSO where the kernel has it."""

import errno
import logging
import os
import socket
import struct
import time
from contextlib import suppress
from typing import Any, NamedTuple

from ofcd.runtime import linux
from ofcd.runtime.reading import READ_BYTES
from ofcd.runtime.reply_sources import ReplySources
from ofcproto.names import Address
from ofcproto.wire import trains
from ofcproto.wire.trains import ShortLived, Train, Unfragmented

log = logging.getLogger(__name__)

SocketAddress = tuple[Any, ...]

BUFFER_BYTES = 4 * 1024 * 1024
# Routes and MTUs change. Trying GSO again costs one system call.
_GSO_RETRY_S = 1.0
# Bounds each table that is kept by destination, and so the number of extra sockets.
_MAX_DESTINATIONS = 256
_TWO_HOPS = {
    socket.AF_INET: (socket.IPPROTO_IP, socket.IP_TTL, struct.pack("i", 2)),
    socket.AF_INET6: (socket.IPPROTO_IPV6, socket.IPV6_HOPLIMIT, struct.pack("i", 2)),
}


class _GsoLimit(NamedTuple):
    """How many packets one send to a destination may hold, for a while after GSO has failed."""

    packets: int
    until_s: float


def bound_socket(
    family: socket.AddressFamily, address: SocketAddress, device: int, shares_port: bool
) -> socket.socket:
    sock = socket.socket(family, socket.SOCK_DGRAM)
    kib = os.environ.get("OFC_BUFFER_KIB", "")
    buffer_bytes = min(int(kib), 1 << 20) * 1024 if kib.isdecimal() else BUFFER_BYTES
    for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, option, buffer_bytes)
    try:
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        if device:
            linux.bind_to_device(sock, device)
        if shares_port:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        sock.bind(address)
    except OSError:
        sock.close()
        raise
    sock.setblocking(False)
    return sock


class UdpSender:
    """Sending never blocks, and one destination cannot stall another.

    A packet counts against its socket's send buffer until it leaves the host, so a stalled
    interface or an unanswered ARP request can fill the buffer. Any destination that finds it full
    is given a socket of its own, with the same address and port.

    Set OFC_OFFLOAD=0 to do without GSO and GRO, and OFC_BUFFER_KIB to size each socket's
    buffers.
    """

    def __init__(
        self,
        family: socket.AddressFamily,
        address: SocketAddress,
        device: int = 0,
        shares_port: bool = False,
    ) -> None:
        """`device` is the index of the only interface to use."""
        self._device = device
        self.send_drops = 0
        self.logged: set[object] = set()
        """The troubles that have been logged. Sockets may share it."""
        self._gso_limits: dict[SocketAddress, _GsoLimit] = {}
        self._senders: dict[SocketAddress, socket.socket] = {}
        self._receivers = 1
        """How many of the port's sockets are read."""
        self._strays: list[tuple[bytes, SocketAddress]] = []
        """Datagrams that reached a new sender in the moment before it was connected."""
        self._socket = sock = bound_socket(family, address, device, shares_port)
        self._offloads = os.environ.get("OFC_OFFLOAD") != "0"
        self.gso = self._offloads and linux.enable(sock, socket.IPPROTO_UDP, linux.UDP_SEGMENT, 0)
        # Nobody dials a port that the kernel chose, so such a socket always follows the routes.
        is_dialled = Address(*address[:2]).is_wildcard and address[1] and not device
        self._sources = ReplySources(sock) if is_dialled and linux.IS_LINUX else None

    def share_port(self) -> None:
        """Let other sockets of this user that do the same be bound beside this one."""
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)

    @property
    def address(self) -> SocketAddress:
        address: SocketAddress = self._socket.getsockname()
        return address

    def _close_senders(self) -> None:
        while self._senders:
            self._senders.popitem()[1].close()

    def send(self, train: Train, to: SocketAddress) -> None:
        """Send without blocking or queueing. What the kernel refuses is counted."""
        data, size = train
        if type(train) is Unfragmented:
            self._send_size_check(train, to)
            return
        if type(train) is ShortLived:
            with suppress(OSError):
                self._socket.sendmsg([data], [_TWO_HOPS[self._socket.family]], 0, to)
            return
        if len(data) == size:
            self._send_each((data,), to)
            return
        max_packets = linux.GSO_PACKETS if self.gso else 1
        if self._gso_limits and (limit := self._gso_limits.get(to)):
            if time.monotonic() < limit.until_s:
                max_packets = limit.packets
            else:
                del self._gso_limits[to]
        if max_packets == 1:
            self._send_each(trains.layout(f"{size}s", len(data) // size).unpack(data), to)
            return
        step, view = min(max_packets, linux.GSO_BYTES // size) * size, memoryview(data)
        segmenting = [(socket.IPPROTO_UDP, linux.UDP_SEGMENT, linux.SEGMENT_SIZE.pack(size))]
        if self._sources:
            segmenting += self._sources.control(to)
        for start in range(0, len(data), step):
            part = view[start : start + step]
            try:
                self._senders.get(to, self._socket).sendmsg([part], segmenting, 0, to)
            except OSError as error:
                if self._sources and self._sources.forget_if_gone(to, error):
                    self.send(Train(data[start:], size), to)
                    return
                if error.errno in linux.GSO_ERRORS:
                    self._fall_back(Train(data[start:], size), len(part) // size, to, error)
                    return
                self._retry_or_drop(Train(bytes(part), size), to, error)

    def _send_size_check(self, train: Train, to: SocketAddress) -> None:
        """A refusal is what the check looks for. Other packets report any other trouble."""
        sock = self._senders.get(to, self._socket)
        source = self._sources.control(to) if self._sources else []
        with suppress(OSError), linux.not_fragmenting(sock):
            for packet in trains.layout(f"{train.size}s", train.packets).unpack(train.data):
                sock.sendmsg([packet], source, 0, to)

    def _send_each(self, packets: tuple[bytes, ...], to: SocketAddress) -> None:
        senders, main = self._senders, self._socket
        source = self._sources and self._sources.control(to)
        for packet in packets:
            sock = senders.get(to, main) if senders else main
            try:
                if source:
                    sock.sendmsg([packet], source, 0, to)
                else:
                    sock.sendto(packet, to)
            except OSError as error:
                if self._sources and self._sources.forget_if_gone(to, error):
                    source = None
                    self.send(Train.single(packet), to)
                    continue
                self._retry_or_drop(Train.single(packet), to, error)

    def _fall_back(self, train: Train, refused: int, to: SocketAddress, error: OSError) -> None:
        """The kernel has refused GSO for so many packets. Use fewer to a call, for a while."""
        max_packets = next((n for n in linux.older_gso_limits(train.size) if n < refused), 1)
        if len(self._gso_limits) >= _MAX_DESTINATIONS:
            del self._gso_limits[next(iter(self._gso_limits))]
        self._gso_limits[to] = _GsoLimit(max_packets, time.monotonic() + _GSO_RETRY_S)
        drops = self.send_drops
        self.send(train, to)
        # If single packets fail too, the cause is not GSO, and their own warning names it.
        if max_packets == 1 and self.send_drops == drops and self._is_new_trouble(to, "GSO"):
            log.warning(
                "cannot send trains of %d-byte packets to %s (%s; the MTU is %s). "
                "While that lasts they go one by one, which is slower.",
                train.size,
                Address(*to[:2]),
                error.strerror,
                linux.path_mtu(self._socket.family, to) or "unknown",
            )

    def _retry_or_drop(self, train: Train, to: SocketAddress, error: OSError) -> None:
        is_full = error.errno == errno.EAGAIN
        if is_full and to not in self._senders and self._add_sender(to):
            self.send(train, to)
            return
        self.send_drops += train.packets
        # After a change of address, a last few packets may be meant for the old socket.
        if self._socket.fileno() >= 0 and self._is_new_trouble(to, error.errno):
            cause = "the socket buffer is full" if is_full else error.strerror
            log.warning("cannot send to %s: %s. Such packets are dropped.", Address(*to[:2]), cause)

    def _add_sender(self, to: SocketAddress) -> bool:
        if len(self._senders) >= _MAX_DESTINATIONS:
            self._senders.pop(next(iter(self._senders))).close()
        if (sender := linux.open_sender(self._socket, self._device, self._receivers)) is None:
            return False
        self._senders[to] = sender
        with suppress(OSError):
            while True:
                self._strays.append(sender.recvfrom(READ_BYTES))
        return True

    def _is_new_trouble(self, to: SocketAddress, cause: object) -> bool:
        """True once for each destination and cause, so that a fault is logged once."""
        if (to, cause) in self.logged or len(self.logged) >= _MAX_DESTINATIONS:
            return False
        self.logged.add((to, cause))
        return True
