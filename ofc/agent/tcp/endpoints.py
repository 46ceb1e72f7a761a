"""Both ends of every TCP or voice flow in a replay. They only write bytes and count them."""

import asyncio
import logging
import socket
import struct
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from ofc.agent.supervisor import NETWORK_FILE
from ofc.agent.tcp.layout import FIRST_PORT, Layout, TcpFlow
from ofc.client.session import interruptible, run_all
from ofcd.runtime.process import Process, json_line
from ofcproto.errors import RunError, quote

log = logging.getLogger(__name__)

# For IP packets of 1,500 bytes, whatever the device's MTU.
_SEGMENT_BYTES = 1460
_ZEROS = memoryview(bytes(1 << 16))
# A close with no lingering discards what is buffered, so that a flow stops when it is told to.
_NO_LINGER = struct.pack("ii", 1, 0)
# A call's packet holds when it was sent, and has 200 bytes with its IP and UDP headers.
_VOICE, _VOICE_BYTES, _VOICE_GAP_S = struct.Struct("d164x"), 200, 0.02
# ITU-T G.114's limit for a conversation. A packet that takes longer counts as lost.
_LATE_S = 0.15


class _Connection:
    """Sends one flow's bytes, and reports how many arrived in each sample."""

    def __init__(self, layout: Layout, index: int, zero_s: float) -> None:
        self._layout, self._zero_s = layout, zero_s
        self._flow: TcpFlow = layout.flows[index]
        self._port = FIRST_PORT + index
        self._received = self._reported = 0
        self._reported_s = self._flow.start_s
        self._sample = int(self._flow.start_s / layout.sample_s + 1e-9) + 1

    async def run(self) -> None:
        flow = self._flow
        await asyncio.sleep(self._zero_s + flow.start_s - time.monotonic())
        try:
            with ExitStack() as stack:
                listener, sender = (self._socket(stack, a) for a in (flow.destination, flow.source))
                listener.bind((flow.destination, self._port))
                sender.bind((flow.source, 0))
                await self._transfer(sender, listener, stack)
        except OSError as error:
            raise RunError(f"the TCP flow {quote(flow.name)} failed: {error.strerror}.") from None
        finally:
            end_s = min(self._time_s, flow.stop_s)
            self._report_until(end_s)
            self._report(end_s)

    @property
    def _time_s(self) -> float:
        return time.monotonic() - self._zero_s

    def _socket(self, stack: ExitStack, address: str) -> socket.socket:
        sock = stack.enter_context(self._layout.socket_at(address, socket.SOCK_STREAM))
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, _SEGMENT_BYTES)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        name = self._flow.congestion_control.encode()
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name)
        return sock

    async def _transfer(
        self, sender: socket.socket, listener: socket.socket, stack: ExitStack
    ) -> None:
        listener.listen()
        sending = asyncio.create_task(self._send(sender))
        try:
            async with asyncio.timeout(self._flow.stop_s - self._time_s):
                receiver, _ = await asyncio.get_running_loop().sock_accept(listener)
                await self._receive(stack.enter_context(receiver))
        except TimeoutError:
            pass
        finally:
            sending.cancel()
            await asyncio.wait([sending])

    async def _send(self, sock: socket.socket) -> None:
        loop, left = asyncio.get_running_loop(), self._flow.size_bytes or 1 << 62
        try:
            await loop.sock_connect(sock, (self._flow.destination, self._port))
            while left:
                await loop.sock_sendall(sock, chunk := _ZEROS[:left])
                left -= len(chunk)
                await asyncio.sleep(0)  # a write that does not block lets no other flow run
        except OSError as error:  # as after a long outage; the flow then delivers no more
            log.warning("%s gave up: %s", quote(self._flow.name), error.strerror)

    async def _receive(self, sock: socket.socket) -> None:
        loop, buffer = asyncio.get_running_loop(), bytearray(len(_ZEROS))
        while count := await loop.sock_recv_into(sock, buffer):
            self._report_until(self._time_s)
            self._received += count
            if self._received == self._flow.size_bytes:
                row = {"type": "complete", "time_s": self._time_s, "flow": self._flow.name}
                print(json_line(row), flush=True)
                return

    def _report_until(self, time_s: float) -> None:
        """Report on each sample that has ended."""
        while (end_s := self._sample * self._layout.sample_s) <= time_s:
            self._report(end_s)
            self._sample += 1

    def _report(self, end_s: float) -> None:
        if (active_s := end_s - self._reported_s) <= 1e-9:
            return
        bits, sample_s = 8 * (self._received - self._reported), self._layout.sample_s
        self._reported, self._reported_s = self._received, end_s
        row = {"type": "interval", "time_s": self._sample * sample_s, "flow": self._flow.name}
        rates = {"received_bps": bits / sample_s} | self._other_rates(bits / active_s)
        print(json_line(row | rates), flush=True)

    def _other_rates(self, active_bps: float) -> dict[str, float]:
        return {"allowed_bps": active_bps}


class _Call(_Connection):
    """Sends voice, and reports how much arrived in time and how much did not."""

    _late_bytes = 0

    def _socket(self, stack: ExitStack, address: str) -> socket.socket:
        return stack.enter_context(self._layout.socket_at(address, socket.SOCK_DGRAM))

    async def _transfer(self, sender: socket.socket, listener: socket.socket, _: ExitStack) -> None:
        awaited_s = set[float]()
        # One task for the whole call, since a read that is cancelled can lose its packet.
        listening = asyncio.create_task(self._listen(listener, awaited_s))
        try:
            await self._talk(sender, awaited_s)
        finally:
            listening.cancel()
            await asyncio.wait([listening])

    async def _talk(self, sender: socket.socket, awaited_s: set[float]) -> None:
        due_s = self._flow.start_s
        while due_s < self._flow.stop_s:
            with suppress(OSError):  # a full buffer loses the packet
                awaited_s.add(sent_s := self._time_s)
                sender.sendto(_VOICE.pack(sent_s), (self._flow.destination, self._port))
            due_s += _VOICE_GAP_S
            await asyncio.sleep(due_s - self._time_s)
            late_s = {each for each in awaited_s if each < self._time_s - _LATE_S}
            awaited_s -= late_s
            self._late_bytes += _VOICE_BYTES * len(late_s)
            self._report_until(self._time_s)

    async def _listen(self, sock: socket.socket, awaited_s: set[float]) -> None:
        while data := await asyncio.get_running_loop().sock_recv(sock, _VOICE.size):
            if (sent_s := _VOICE.unpack(data)[0]) in awaited_s and self._time_s <= sent_s + _LATE_S:
                awaited_s.remove(sent_s)
                self._received += _VOICE_BYTES

    def _other_rates(self, active_bps: float) -> dict[str, float]:
        lost_bps, self._late_bytes = 8 * self._late_bytes / self._layout.sample_s, 0
        return {"allowed_bps": 8 * _VOICE_BYTES / _VOICE_GAP_S, "lost_bps": lost_bps}


def _start_devices(layout: Layout, file: Path, stack: ExitStack) -> None:
    """Run `ofc up` on each node that needs it. None outlives this process."""
    up = ["setpriv", "--pdeathsig=TERM", sys.executable, "-Pm", "ofc", "up", str(file)]
    for node in layout.devices.values():
        layout.enter(node)
        command = [*up, f"--node={node}", "--device=inner"]
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=sys.stderr)
        stack.callback(stack.enter_context(child).terminate)


async def _await_routes(layout: Layout) -> None:
    for flow in layout.flows:
        for near, far in ((flow.source, flow.destination), (flow.destination, flow.source)):
            with layout.socket_at(near, socket.SOCK_DGRAM) as sock:
                while sock.connect_ex((far, FIRST_PORT)):  # noqa: ASYNC110
                    await asyncio.sleep(0.05)


async def run_endpoints(folder: Path, process: Process) -> None:
    layout, changed = Layout.read(folder), asyncio.Event()
    with ExitStack() as stack, process.watched_by(changed.set):
        _start_devices(layout, folder / NETWORK_FILE, stack)
        await interruptible(process, _await_routes(layout))
        if not process.stopping:
            process.announce(time.monotonic())
            await changed.wait()
        if process.plan and not process.stopping:
            kinds = (_Connection if flow.congestion_control else _Call for flow in layout.flows)
            flows = (kind(layout, n, process.plan.zero_s) for n, kind in enumerate(kinds))
            await interruptible(process, run_all(each.run() for each in flows))
