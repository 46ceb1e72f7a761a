"""A UDP socket that reads trains, with GRO where the kernel has it. `udp_sender` writes them.

The socket is never connected and does not ask for ICMP errors: uvloop stops watching a socket
for good after one.
"""

import logging
import socket
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from ofcd.runtime import linux
from ofcd.runtime.linux import COUNT, SO_RXQ_OVFL, SO_TIMESTAMP, SO_TIMESTAMPNS, TIMEVAL
from ofcd.runtime.reading import Reader
from ofcd.runtime.reply_sources import record_destinations
from ofcd.runtime.udp_sender import BUFFER_BYTES, UdpSender, bound_socket
from ofcd.runtime.udp_sender import SocketAddress as SocketAddress
from ofcproto.wire import trains
from ofcproto.wire.packets import SEAL_BYTES
from ofcproto.wire.reports import BEAT_BYTES

if TYPE_CHECKING:
    from ofcd.runtime.socket_group import SocketGroup

log = logging.getLogger(__name__)

# A smaller buffer is joined by more sockets once one turn has read this share of its size.
_CRAMPED = 0.3
_ANCILLARY_BYTES = 192
# An arrival stamp further back than this means that the wall clock was stepped.
_MAX_WAIT_S = 1.0
# Datagrams that arrive within this time may be joined into one train.
_TOGETHER_S = 0.0005
# What has arrived needs no making, so it pays to join more than a sender would.
_JOINED_PACKETS = 2 * trains.MAX_PACKETS
_QUIET_BYTES = 3000
# A keep-alive usually arrives alone, so the second read after one is skipped. A hub gets many.
_LONE_LENGTHS = (BEAT_BYTES, BEAT_BYTES + SEAL_BYTES)
# One turn reads for about two milliseconds. The fixed costs of an arrival and of a system call
# are counted as the number of bytes that take as long to forward.
_BYTES_PER_TURN = 2_000_000
_ARRIVAL_COST_BYTES = 25_000
_READ_COST_BYTES = 3000


class Arrival(NamedTuple):
    """Datagrams from one sender, joined. All have `size` bytes, but the last may be shorter."""

    data: bytes
    size: int
    sender: SocketAddress
    waited_s: float
    """How long the first spent in the kernel's buffer."""


def _granted_bytes(sock: socket.socket) -> int:
    """The kernel reports twice the receive buffer that it granted."""
    return sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2


class UdpSocket(UdpSender):
    """One local address and port, which reads as well as sends."""

    def __init__(
        self,
        family: socket.AddressFamily,
        address: SocketAddress,
        device: int = 0,
        shares_port: bool = False,
    ) -> None:
        super().__init__(family, address, device, shares_port)
        self.receive_drops = self._own_drops = 0
        self.is_quiet = False
        """Whether the last turn that read anything read only a packet or two."""
        self._fill, self._longest_wait_s = 0.0, _TOGETHER_S
        self._group: SocketGroup | None = None
        sock = self._socket
        self._granted_bytes = _granted_bytes(sock)
        self.gro = self._offloads and linux.enable(sock, socket.IPPROTO_UDP, linux.UDP_GRO)
        self._may_widen = self.gro and self._granted_bytes < BUFFER_BYTES // 2
        self.is_cramped = False
        """Whether to call `widen`."""
        linux.enable(sock, socket.SOL_SOCKET, SO_RXQ_OVFL)
        linux.enable(sock, socket.SOL_SOCKET, SO_TIMESTAMP)

    def fileno(self) -> int:
        """What to watch for arrivals. `widen` changes it."""
        return (self._group or self._socket).fileno()

    def close(self) -> None:
        self._close_senders()
        if self._group:
            self._group.close()
        self._group, self.is_cramped = None, False
        self._socket.close()

    def widen(self) -> None:
        """Receive with several sockets from now on. If they cannot be had, go on with one."""
        from ofcd.runtime.socket_group import SocketGroup

        self.is_cramped = self._may_widen = False
        self._close_senders()  # the receivers must be the port's oldest sockets
        with suppress(OSError):
            self.share_port()
            self._group = SocketGroup(self._socket, BUFFER_BYTES, self._bind_another)
            self._receivers = self._group.count

    def _bind_another(self) -> socket.socket:
        sock = bound_socket(self._socket.family, self.address, self._device, True)
        linux.enable(sock, socket.IPPROTO_UDP, linux.UDP_GRO)
        if self._sources:
            record_destinations(sock)
        return sock

    def arrivals(self) -> Iterator[Arrival]:
        """Read the waiting datagrams, but only so many that timers still run under any load.

        Datagrams of one size that came together from one sender are joined, with or without GRO.
        While the socket `is_quiet`, the first is handed over without waiting for another read. If
        that is a beat which has just come, any others are left for the event loop to announce.
        """
        while self._strays:
            stray, sender = self._strays.pop(0)
            yield Arrival(stray, len(stray), sender, 0.0)
        read = (self._group or Reader(self._socket)).recvmsg
        parts: list[bytes | memoryview] = []
        first_size, first_sender, first_s, free_bytes = 0, (), 0.0, 0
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
                yield (first := self._arrival(bytes(data), size, sender, arrived_s))
                if length in _LONE_LENGTHS and 0 < first.waited_s < _TOGETHER_S and not self._group:
                    break
                continue
            if not (
                0 < length <= free_bytes
                and size == first_size
                and sender == first_sender
                and arrived_s - first_s < _TOGETHER_S
            ):
                if parts:
                    data = bytes(data)  # the caller may use another reader meanwhile
                    yield self._arrival(b"".join(parts), first_size, first_sender, first_s)
                    parts.clear()
                first_size, first_sender, first_s = size, sender, arrived_s
                free_bytes = size and size * trains.longest(size, _JOINED_PACKETS)
                budget -= _ARRIVAL_COST_BYTES
            parts.append(data)
            free_bytes = free_bytes - length if size and length % size == 0 else 0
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
            advice = f" Raise it with: sysctl -w net.core.rmem_max={BUFFER_BYTES}"
            log.warning(
                "packets came faster than they were read, and overflowed a buffer of %d KiB.%s",
                granted // 1024,
                advice if granted < BUFFER_BYTES else "",
            )
        self.receive_drops, self._fill = drops, 1.0
