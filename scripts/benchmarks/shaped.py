"""Hosts in network namespaces, whose packets pass queues that they cannot see into. Needs root.

Each host has a TUN device, and a thread carries packets between them. It also watches what clients
hand to their daemon, so a packet's wait and loss are counted from its source.
"""

import ctypes
import fcntl
import heapq
import itertools
import os
import random
import select
import socket
import struct
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import tomli_w

from hosts import Hosts
from measuring import percentile
from ofcproto.names import DEFAULT_UDP_PORT
from ofcproto.wire.packets import DATA
from queues import SLOT_BYTES, Queue

_ETHERNET_BYTES = 14
_UDP_AT, _PAYLOAD_AT = 20, 28
_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x4004_54CA, 0x1001
_ETH_P_IP, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 0x0800, 33, 35
_CAPTURE_GAP_S = 0.01

T = TypeVar("T")


class _Passage(NamedTuple):
    queue: Queue
    time_s: float
    bits: int
    data: bytes | None
    """The circuit and number of an OFC data packet; empty for TCP; None for control."""
    wait_s: float | None
    is_lost: bool


@dataclass
class Figures:
    """Of one stretch of time. Shares are of what the queues could have carried."""

    used: float
    """By data packets, with their headers."""
    control: float
    ofc: float
    high_s: float
    """The 95th percentile of the wait, over data packets."""
    loss: float
    ratio: float
    """The fastest flow's rate over the slowest's."""


class Shaped(Hosts):
    """`queues` is by sender and receiver, as in "ab", and then "1" for a second line."""

    def __init__(self, queues: dict[str, Queue], rtt_s: float, loss: float = 0.0) -> None:
        super().__init__()
        self.queues, self._delay_s, self._loss = queues, rtt_s / 2, loss
        self.nodes = sorted({node for ends in queues for node in ends[:2]})
        self.addresses = {node: self.address(node) for node in self.nodes}
        self.zero_s = float("inf")
        """When the queues began. Until then they let everything pass."""
        self.extra_delay_s: dict[str, float] = {}
        self.cut: set[str] = set()
        """The ways on which everything is lost."""
        self.sent_bytes = 0
        """Of all IP packets that hosts have sent to each other."""
        self.clients: list[subprocess.Popen[bytes]] = []
        self._packet_bytes = 500
        self._pids: dict[str, int] = {}
        self._devices: dict[str, int] = {}
        self._captures: dict[str, socket.socket] = {}
        self._passages: list[_Passage] = []
        self._sent_s: dict[bytes, float] = {}
        self._rng, self._is_running = random.Random(0), True
        for node in self.nodes:
            self._add_host(node)
        carrier = threading.Thread(target=self._carry)
        carrier.start()
        self._stack.callback(carrier.join)
        self._stack.callback(setattr, self, "_is_running", False)

    def address(self, node: str, line: int = 0) -> str:
        return f"10.9.{line}.{ord(node)}"

    def _add_host(self, node: str) -> None:
        script = (
            f"ip tuntap add wan mode tun; ip link set wan up mtu {SLOT_BYTES - _ETHERNET_BYTES}; "
            + "".join(f"ip address add {self.address(node, k)}/24 dev wan; " for k in (0, 1))
            + "ip link set lo up; echo ready; exec cat"
        )
        command = ("unshare", "--net", "sh", "-ec", script)
        self._pids[node] = self.start(*command, stdin=subprocess.PIPE, ready="ready").pid
        device = self._inside(node, lambda: os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK))
        self._devices[node] = device
        self._stack.callback(os.close, device)
        fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", b"wan", _TUN_WITHOUT_HEADER))
        self._captures[node] = capture = self.open_socket(node, socket.SOCK_DGRAM, socket.AF_PACKET)
        capture.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 32 << 20)
        capture.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        capture.setblocking(False)

    def _inside(self, node: str, make: Callable[[], T]) -> T:
        def enter() -> T:
            with Path(f"/proc/{self._pids[node]}/ns/net").open("rb") as namespace:
                if ctypes.CDLL(None).setns(namespace.fileno(), 0):
                    raise OSError("cannot enter a namespace")
            return make()

        with ThreadPoolExecutor() as pool:  # only its thread changes namespace
            return pool.submit(enter).result()

    def open_socket(self, node: str, kind: int, family: int = socket.AF_INET) -> socket.socket:
        return self._stack.enter_context(self._inside(node, lambda: socket.socket(family, kind)))

    # Programs

    def launch(self, node: str, *command: object, **options: Any) -> subprocess.Popen[bytes]:
        python = [sys.executable, "-m"] if command[0] in ("ofc", "ofcd") else []
        enter = ("nsenter", f"--target={self._pids[node]}", "--net")
        return self.start(*enter, *python, *command, **options)

    def run_daemons(self, document: dict[str, Any], **envs: dict[str, str]) -> None:
        """With a sink on each host. `envs` gives some hosts an environment of their own."""
        (self.folder / "network.toml").write_text(
            tomli_w.dumps({"nodes": self.addresses} | document)
        )
        self._packet_bytes = document.get("packet_size", self._packet_bytes)
        for node in self.nodes:
            self._captures[node].bind(("lo", _ETH_P_IP))
            env = self.env | envs.get(node, {})
            run = ("ofcd", "run", "network.toml", "--node", node)
            self.daemons[node] = self.launch(node, *run, ready="is up", env=env)
            self.clients.append(self.launch(node, "ofc", "sink", ready="listening", env=env))

    def send(self, ends: str, weight: float, *options: object, ready: str = "weight") -> None:
        source = ("ofc", "source", ends[1], f"--weight={weight}", *options)
        self.clients.append(self.launch(ends[0], *source, ready=ready))

    def tcp(self, control: str) -> subprocess.Popen[bytes]:
        self.launch("b", "iperf3", "--server", "--one-off", "--forceflush", ready="listening")
        send = ("iperf3", "-c", self.address("b"), "-t", 3600, "-C", control, "--forceflush")
        return self.launch("a", *send, ready="connected")

    # Packets

    def begin(self) -> None:
        self.zero_s = time.time()

    @property
    def now(self) -> float:
        return time.time() - self.zero_s

    def _carry(self) -> None:
        flying: list[tuple[float, int, int, bytes]] = []
        order, captured_s = itertools.count(), 0.0
        while self._is_running:
            wait_s = min(flying[0][0] - time.time(), 0.05) if flying else 0.05
            for device in select.select(self._devices.values(), [], [], max(wait_s, 0))[0]:
                packet, now = os.read(device, 2048), time.time()
                if packet[0] >> 4 == 4 and (wait := self._pass(packet, now)) is not None:
                    far = self._devices[chr(packet[19])]
                    heapq.heappush(flying, (now + wait + self._delay_s, next(order), far, packet))
            while flying and flying[0][0] <= time.time():
                os.write(*heapq.heappop(flying)[2:])
            if self.daemons and time.time() > captured_s + _CAPTURE_GAP_S:
                captured_s = time.time()
                self._capture()

    def _pass(self, packet: bytes, now: float) -> float | None:
        ends = chr(packet[15]) + chr(packet[19]) + "1" * packet[18]
        self.sent_bytes += len(packet)
        if ends in self.cut:
            return None
        extra_s = self.extra_delay_s.get(ends, 0.0)
        if (queue := self.queues.get(ends)) is None or now < self.zero_s:
            return extra_s
        size, time_s = len(packet) + _ETHERNET_BYTES, now - self.zero_s
        data = b"" if packet[9] == socket.IPPROTO_TCP else _data_key(packet, _PAYLOAD_AT)
        wait_s = queue.serve(size, time_s)
        is_lost = wait_s is None or self._rng.random() < self._loss
        self._passages.append(_Passage(queue, time_s, 8 * size, data, wait_s, is_lost))
        return None if is_lost else wait_s + extra_s

    def _capture(self) -> None:
        for capture in self._captures.values():
            with suppress(BlockingIOError):
                while True:
                    train, [(_, _, stamp)], _, _ = capture.recvmsg(65_536, 64)
                    if int.from_bytes(train[_UDP_AT + 2 : _UDP_AT + 4]) != DEFAULT_UDP_PORT:
                        continue
                    seconds, nanoseconds = struct.unpack("qq", stamp)
                    for at in range(_PAYLOAD_AT, len(train), self._packet_bytes):
                        if key := _data_key(train, at):
                            self._sent_s[key] = seconds + nanoseconds / 1e9 - self.zero_s

    # Figures

    def finish(self, end_s: float) -> None:
        """Run until then, and until what was sent by then has passed or is surely lost."""
        time.sleep(max(end_s - self.now, 0))
        while self.now < end_s + 10:
            if any(self._sent_s.get(each.data or b"", 0) > end_s for each in self._passages[-50:]):
                break
            if not self._sent_s:
                break
            time.sleep(0.1)
        time.sleep(0.5)
        self._stack.close()

    def figures(self, start_s: float, end_s: float, *queues: Queue) -> Figures:
        """Call it after `finish`. The loss is of all flows, whichever queues are named."""
        queues = queues or tuple({*self.queues.values()})
        bits, waits_s, arrived, tcp = Counter[bytes | None](), [], 0, 0
        for queue, time_s, size, data, wait_s, is_lost in self._passages:
            sent_s = self._sent_s.get(data, -1) if data else time_s
            is_counted = data is not None and start_s <= sent_s < end_s
            tcp += is_counted and not data
            arrived += is_counted and not is_lost
            if wait_s is not None and queue in queues:
                if start_s <= time_s + wait_s < end_s:
                    bits[data and data[:4]] += size
                if is_counted:
                    waits_s.append(time_s - sent_s + wait_s)
        sent = tcp + sum(start_s <= sent_s < end_s for sent_s in self._sent_s.values())
        capacity = sum(queue.capacity_bits(start_s, end_s) for queue in queues)
        flows = [size for flow, size in bits.items() if flow]
        return Figures(
            (sum(flows) + bits[b""]) / capacity,
            bits[None] / capacity,
            sum(flows) / capacity,
            percentile(waits_s or [0], 95),
            1 - arrived / max(sent, 1),
            max(flows) / min(flows) if len(flows) > 1 else 0.0,
        )


def _data_key(packet: bytes, at: int) -> bytes | None:
    return packet[at + 2 : at + 10] if packet[at] == DATA else None
