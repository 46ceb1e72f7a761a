"""A UDP socket that reads and writes trains, with GRO and GSO where the kernel has them.

The socket is never connected and does not ask for ICMP errors: uvloop stops watching a socket
for good after one.
"""

import errno
import logging
import os
import socket
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from ofcd.runtime import linux
from ofcd.runtime.linux import COUNT, SO_RXQ_OVFL, SO_TIMESTAMP, SO_TIMESTAMPNS, TIMEVAL
from ofcd.runtime.reading import READ_BYTES, read_datagram
from ofcd.runtime.reply_sources import ReplySources
from ofcproto.names import Address
from ofcproto.wire import trains
from ofcproto.wire.packets import SEAL_BYTES
from ofcproto.wire.reports import BEAT_BYTES
from ofcproto.wire.trains import Train, Unfragmented

if TYPE_CHECKING:
    from ofcd.runtime.socket_group import SocketGroup

log = logging.getLogger(__name__)

SocketAddress = tuple[Any, ...]

_BUFFER_BYTES = 4 * 1024 * 1024
# A smaller buffer is joined by more sockets once one turn has read this share of its size.
_CRAMPED = 0.3
_ANCILLARY_BYTES = 192
# An arrival stamp further back than this means that the wall clock was stepped.
_MAX_WAIT_S = 1.0
# Datagrams that arrive within this time may be joined into one train.
_TOGETHER_S = 0.0005
_QUIET_BYTES = 3000
# An idle link's beat, plain or sealed, seldom has company. A hub gets many.
_LONE_LENGTHS = (BEAT_BYTES, BEAT_BYTES + SEAL_BYTES)
# One turn reads for about two milliseconds. The fixed costs of an arrival and of a system call
# are counted as the number of bytes that take as long to forward.
_BYTES_PER_TURN = 2_000_000
_ARRIVAL_COST_BYTES = 25_000
_READ_COST_BYTES = 3000
# Routes and MTUs change. Trying GSO again costs one system call.
_GSO_RETRY_S = 1.0
# Bounds each table that is kept by destination, and so the number of extra sockets.
_MAX_DESTINATIONS = 256


class Arrival(NamedTuple):
    """Datagrams from one sender, joined. All have `size` bytes, but the last may be shorter."""

    data: bytes
    size: int
    sender: SocketAddress
    waited_s: float
    """How long the first spent in the kernel's buffer."""


class _GsoLimit(NamedTuple):
    """How many packets one send to a destination may hold, for a while after GSO has failed."""

    packets: int
    until_s: float


def _bound_socket(
    family: socket.AddressFamily, address: SocketAddress, device: int, shares_port: bool
) -> socket.socket:
    sock = socket.socket(family, socket.SOCK_DGRAM)
    kib = os.environ.get("OFC_BUFFER_KIB", "")
    buffer_bytes = min(int(kib), 1 << 20) * 1024 if kib.isdecimal() else _BUFFER_BYTES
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


def _granted_bytes(sock: socket.socket) -> int:
    """The kernel reports twice the receive buffer that it granted."""
    return sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2


class UdpSocket:
    """One local address and port. Sending never blocks, and one destination cannot stall another.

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
        self.receive_drops = 0
        self.send_drops = 0
        self.is_quiet = False
        """Whether the last turn that read anything read only a packet or two."""
        self._fill, self._longest_wait_s = 0.0, _TOGETHER_S
        self.logged: set[object] = set()
        """The troubles that have been logged. Sockets may share it."""
        self._gso_limits: dict[SocketAddress, _GsoLimit] = {}
        self._senders: dict[SocketAddress, socket.socket] = {}
        self._strays: list[Arrival] = []
        """Datagrams that reached a new sender in the moment before it was connected."""
        self._group: SocketGroup | None = None
        self._own_drops = 0
        self._socket = sock = _bound_socket(family, address, device, shares_port)
        self._granted_bytes = _granted_bytes(sock)
        offload = os.environ.get("OFC_OFFLOAD") != "0"
        self.gso = offload and linux.enable(sock, socket.IPPROTO_UDP, linux.UDP_SEGMENT, 0)
        self.gro = offload and linux.enable(sock, socket.IPPROTO_UDP, linux.UDP_GRO)
        self._may_widen = self.gro and self._granted_bytes < _BUFFER_BYTES // 2
        self.is_cramped = False
        """Whether to call `widen`."""
        linux.enable(sock, socket.SOL_SOCKET, SO_RXQ_OVFL)
        linux.enable(sock, socket.SOL_SOCKET, SO_TIMESTAMP)
        # Nobody dials a port that the kernel chose, so such a socket always follows the routes.
        is_dialled = Address(*address[:2]).is_wildcard and address[1] and not device
        self._sources = ReplySources(sock) if is_dialled else None

    def share_port(self) -> None:
        """Let other sockets of this user that do the same be bound beside this one."""
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)

    @property
    def address(self) -> SocketAddress:
        address: SocketAddress = self._socket.getsockname()
        return address

    def fileno(self) -> int:
        """What to watch for arrivals. `widen` changes it."""
        return (self._group or self._socket).fileno()

    def close(self) -> None:
        self._close_senders()
        if self._group:
            self._group.close()
        self._group, self.is_cramped = None, False
        self._socket.close()

    def _close_senders(self) -> None:
        while self._senders:
            self._senders.popitem()[1].close()

    def widen(self) -> None:
        """Receive with several sockets from now on. If they cannot be had, go on with one."""
        from ofcd.runtime.socket_group import SocketGroup

        self.is_cramped = self._may_widen = False
        self._close_senders()  # the receivers must be the port's oldest sockets
        with suppress(OSError):
            self.share_port()
            self._group = SocketGroup(self._socket, _BUFFER_BYTES, self._bind_another)

    def _bind_another(self) -> socket.socket:
        sock = _bound_socket(self._socket.family, self.address, self._device, True)
        linux.enable(sock, socket.IPPROTO_UDP, linux.UDP_GRO)
        if self._sources:
            self._sources.listen_on(sock)
        return sock

    def arrivals(self) -> Iterator[Arrival]:
        """Read the waiting datagrams, but only so many that timers still run under any load.

        Datagrams of one size that came together from one sender are joined, with or without GRO.
        While the socket `is_quiet`, the first is handed over without waiting for another read. If
        that is a beat which has just come, any others are left for the event loop to announce.
        """
        while self._strays:
            yield self._strays.pop(0)
        read = self._group.recvmsg if self._group else partial(read_datagram, self._socket)
        parts: list[bytes] = []
        first_size, first_sender, first_s, room = 0, (), 0.0, 0
        budget, total = _BYTES_PER_TURN, 0
        while budget > 0:
            try:
                data, ancillary, _, sender = read(_ANCILLARY_BYTES)
            except OSError:
                break
            size = length = len(data)
            arrived_s = 0.0
            for level, kind, value in ancillary:
                if kind == SO_TIMESTAMP and len(value) == TIMEVAL.size:
                    seconds, microseconds = TIMEVAL.unpack(value)
                    arrived_s = seconds + microseconds * 1e-6
                elif kind == SO_TIMESTAMPNS:
                    seconds, nanoseconds = TIMEVAL.unpack(value)
                    arrived_s = seconds + nanoseconds * 1e-9
                elif level == socket.IPPROTO_UDP:
                    size = COUNT.unpack(value)[0]
                elif kind == SO_RXQ_OVFL:
                    self._own_drops = COUNT.unpack(value)[0]
                elif self._sources:
                    self._sources.note(sender, value)
            if self.is_quiet and not total and length:
                total = length
                yield (first := self._arrival(data, size, sender, arrived_s))
                if length in _LONE_LENGTHS and 0 < first.waited_s < _TOGETHER_S and not self._group:
                    break
                continue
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
            total += length
        if total:
            self.is_quiet = total < _QUIET_BYTES
        drops = self._own_drops
        if self._group:
            self._group.pause()
            drops += self._group.drops
        if drops != self.receive_drops:
            self._count_drops(drops)
        if self._may_widen:
            self.is_cramped = total > _CRAMPED * self._granted_bytes or drops > 0
        if parts:
            yield self._arrival(b"".join(parts), first_size, first_sender, first_s)

    def _arrival(self, data: bytes, size: int, sender: SocketAddress, arrived_s: float) -> Arrival:
        if not 0 < (waited_s := time.time() - arrived_s) < _MAX_WAIT_S:
            waited_s = 0.0
        # Reading the fill costs a system call, so do it only when packets wait longer than before.
        if waited_s > self._longest_wait_s and not self._group:
            self._longest_wait_s = 1.25 * waited_s
            self._fill = max(self._fill, min(linux.receive_buffer_fill(self._socket), 0.99))
        return Arrival(data, size, sender, waited_s)

    def take_fill(self) -> float:
        """The fullest that the buffer has been since the last call; 1 if it overflowed."""
        fill, self._fill, self._longest_wait_s = self._fill, 0.0, _TOGETHER_S
        return max(fill, min(self._group.take_fill(), 0.99)) if self._group else fill

    def _count_drops(self, drops: int) -> None:
        if not self.receive_drops:
            granted = _granted_bytes(self._socket)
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
        if type(train) is Unfragmented:
            self._send_size_check(train, to)
            return
        if len(data) == size:
            self._send_each((data,), to)
            return
        most = linux.GSO_PACKETS if self.gso else 1
        if self._gso_limits and (limit := self._gso_limits.get(to)):
            if time.monotonic() < limit.until_s:
                most = limit.packets
            else:
                del self._gso_limits[to]
        if most == 1:
            self._send_each(trains.layout(f"{size}s", len(data) // size).unpack(data), to)
            return
        step, view = min(most, linux.GSO_BYTES // size) * size, memoryview(data)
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
        most = next((n for n in linux.older_gso_limits(train.size) if n < refused), 1)
        if len(self._gso_limits) >= _MAX_DESTINATIONS:
            del self._gso_limits[next(iter(self._gso_limits))]
        self._gso_limits[to] = _GsoLimit(most, time.monotonic() + _GSO_RETRY_S)
        drops = self.send_drops
        self.send(train, to)
        # If single packets fail too, the cause is not GSO, and their own warning names it.
        if most == 1 and self.send_drops == drops and self._is_new_trouble(to, "GSO"):
            log.warning(
                "cannot send trains of %d-byte packets to %s (%s; the MTU is %s). "
                "While that lasts they go one by one, which is slower.",
                train.size, Address(*to[:2]), error.strerror,
                linux.path_mtu(self._socket.family, to) or "unknown",
            )  # fmt: skip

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
        receivers = self._group.count if self._group else 1
        if (sender := linux.open_sender(self._socket, self._device, receivers)) is None:
            return False
        self._senders[to] = sender
        with suppress(OSError):
            while True:
                data, source = sender.recvfrom(READ_BYTES)
                self._strays.append(Arrival(data, len(data), source, 0.0))
        return True

    def _is_new_trouble(self, to: SocketAddress, cause: object) -> bool:
        """True once for each destination and cause, so that a fault is logged once."""
        if (to, cause) in self.logged or len(self.logged) >= _MAX_DESTINATIONS:
            return False
        self.logged.add((to, cause))
        return True
