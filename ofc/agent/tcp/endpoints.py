"""Both ends of every TCP flow in a replay. They only write bytes and count them."""

import asyncio
import logging
import socket
import struct
import time
from contextlib import ExitStack
from pathlib import Path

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
                listener.listen()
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
        self._layout.enter(self._layout.routes[address].node)
        sock = stack.enter_context(socket.socket())
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, _SEGMENT_BYTES)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        name = self._flow.congestion_control.encode()
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name)
        return sock

    async def _transfer(
        self, sender: socket.socket, listener: socket.socket, stack: ExitStack
    ) -> None:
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
        rates = {"allowed_bps": bits / active_s, "received_bps": bits / sample_s}
        print(json_line(row | rates), flush=True)


async def run_endpoints(folder: Path, process: Process) -> None:
    layout, changed = Layout.read(folder), asyncio.Event()
    with process.watched_by(changed.set):
        process.announce(time.monotonic())
        await changed.wait()
    if process.plan and not process.stopping:
        connections = (
            _Connection(layout, n, process.plan.zero_s) for n in range(len(layout.flows))
        )
        await interruptible(process, run_all(each.run() for each in connections))
