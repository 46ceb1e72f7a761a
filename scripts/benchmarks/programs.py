"""Downloads, calls and fetches on the kernel's sockets, between the hosts of a `Shaped`.

They are threads of the benchmark, so both ends have one clock and nothing takes time to start.
`addresses` gives each host's, inside a tunnel or on the bare line.
"""

import math
import os
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress

from shaped import Shaped

CONTROL = os.environ.get("TCP", "cubic")
LATE_S = 0.15
_EF = 46 << 2
# With its UDP and IP headers, 200 bytes.
_VOICE = struct.Struct("!I168x")
_VOICE_GAP_S = 0.02

Addresses = dict[str, str]


def _in_background(work: Callable[[], None]) -> None:
    def run() -> None:
        with suppress(OSError):  # the testbed has closed the socket
            work()

    threading.Thread(target=run, daemon=True).start()


def _tcp(
    bed: Shaped, ends: str, addresses: Addresses, control: str, port: int = 0
) -> tuple[socket.socket, socket.socket]:
    """A listener at the first host, and a socket that has yet to connect at the second."""
    pair = listener, client = [bed.open_socket(node, socket.SOCK_STREAM) for node in ends]
    for node, each in zip(ends, pair, strict=True):
        each.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, control.encode())
        each.bind((addresses[node], port if each is listener else 0))
    listener.listen()
    return listener, client


class Download:
    """From the first of `ends` to the second, for as long as the testbed lasts."""

    def __init__(
        self, bed: Shaped, ends: str, addresses: Addresses, control: str = CONTROL, port: int = 0
    ) -> None:
        """`port` is at the sender."""
        self.bytes = 0
        self._listener, self._client = _tcp(bed, ends, addresses, control, port)
        _in_background(self._send)
        _in_background(self._receive)

    def _send(self) -> None:
        with self._listener.accept()[0] as connection:
            while True:
                connection.sendall(bytes(1 << 18))

    def _receive(self) -> None:
        self._client.connect(self._listener.getsockname())
        while data := self._client.recv(1 << 20):
            self.bytes += len(data)


def goodputs_bps(duration_s: float, *groups: Iterable[Download]) -> list[float]:
    """Wait, and return what each group has delivered meanwhile."""
    before = [sum(each.bytes for each in group) for group in groups]
    time.sleep(duration_s)
    after = [sum(each.bytes for each in group) for group in groups]
    return [8 * (new - old) / duration_s for old, new in zip(before, after, strict=True)]


def fetch_s(bed: Shaped, addresses: Addresses, size: int) -> float:
    """How long b takes to connect to a, ask, and get `size` bytes."""
    listener, client = _tcp(bed, "ab", addresses, CONTROL)

    def serve() -> None:
        with listener.accept()[0] as connection:
            connection.recv(100)
            connection.sendall(bytes(size))

    _in_background(serve)
    client.settimeout(30)
    start_s = time.monotonic()
    client.connect(listener.getsockname())
    client.sendall(b"GET")
    with client, client.makefile("rb") as reply:
        assert len(reply.read(size)) == size
        return time.monotonic() - start_s


class Call:
    """Fifty packets of 200 bytes a second, marked EF, from the first of `ends` to the second."""

    def __init__(self, bed: Shaped, ends: str, addresses: Addresses) -> None:
        self.sent_s: list[float] = []
        self._arrived_s: dict[int, float] = {}
        self._sender, self._receiver = (bed.open_socket(node, socket.SOCK_DGRAM) for node in ends)
        self._receiver.bind((addresses[ends[1]], 0))
        self._sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, _EF)
        _in_background(self._send)
        _in_background(self._receive)

    def _send(self) -> None:
        start_s, to = time.monotonic(), self._receiver.getsockname()
        while True:
            self.sent_s.append(time.monotonic())
            self._sender.sendto(_VOICE.pack(len(self.sent_s) - 1), to)
            time.sleep(max(start_s + len(self.sent_s) * _VOICE_GAP_S - time.monotonic(), 0))

    def _receive(self) -> None:
        while True:
            (number,) = _VOICE.unpack(self._receiver.recv(_VOICE.size))
            self._arrived_s.setdefault(number, time.monotonic())

    def late(self) -> float:
        """The part that was lost or took too long, of those that have had the time to arrive."""
        until_s = time.monotonic() - LATE_S
        delays_s = [
            self._arrived_s.get(number, math.inf) - sent_s
            for number, sent_s in enumerate(self.sent_s[:])
            if sent_s < until_s
        ]
        return sum(each > LATE_S for each in delays_s) / len(delays_s)
