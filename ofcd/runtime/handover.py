"""What `ofc up` and the daemon share to hand the IP device over, and to carry its packets.

On the daemon's control socket, a caller whose own address starts with `CALLER` offers a device.
The daemon answers `GO`, or closes. The caller sends `GO` with the descriptor, and then each side
sends lines of JSON. The daemon carries the device's packets until the connection ends.
"""

import asyncio
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from msgspec import Struct

from ofcd.runtime import linux
from ofcd.runtime.driver import Driver
from ofcproto.ip.facts import DeviceFacts
from ofcproto.ip.headers import MAX_BYTES
from ofcproto.wire.messages import FlowChange

if TYPE_CHECKING:
    from ofcproto.ip.tunnel import Tunnel

CALLER = linux.abstract_address("ofc/device/1/")
GO = b"+"

# One turn reads for about a millisecond, so that under a flood the links and timers still get
# theirs. A packet's fixed cost is counted as the number of bytes that take as long.
_BYTES_PER_TURN = 512 * 1024
_PACKET_COST_BYTES = 8 * 1024


class ToDaemon(Struct):
    """A line from `ofc up`. The first has `facts`."""

    facts: DeviceFacts | None = None
    file: bytes | None = None
    """The text that the device's routes follow, unless the network is signed."""
    change: tuple[int, FlowChange] | None = None
    """A flow's circuit, and what `ofc set` asks of it."""


class FromDaemon(Struct):
    """A line from the daemon."""

    sockets: list[str]
    warnings: list[str]


def control_address(pid: int) -> str:
    return linux.abstract_address(f"ofcd/{pid}/reload")


def read_packets(descriptor: int) -> list[bytes]:
    """As many as one turn may take. An OSError means that the device has gone."""
    packets, budget = [], _BYTES_PER_TURN
    try:
        while budget > 0:
            packets.append(packet := os.read(descriptor, MAX_BYTES))
            budget -= len(packet) + _PACKET_COST_BYTES
    except BlockingIOError:
        pass
    return packets


@contextmanager
def carrying(
    descriptor: int,
    driver: Driver,
    tunnel: "Tunnel",
    send_packets: Callable[[list[bytes], float], None],
    report: Callable[[FromDaemon], None],
    on_lost: Callable[[], object],
) -> Iterator[None]:
    """Inside, the driver's turns read and write the device, and `report` what is new."""
    loop, sockets = asyncio.get_running_loop(), list[str]()

    def read() -> None:
        try:
            packets = read_packets(descriptor)
        except OSError:
            loop.remove_reader(descriptor)
            on_lost()
        else:
            driver.act(lambda now: send_packets(packets, now))

    def after_turn() -> None:
        for packet in tunnel.to_device:
            try:
                os.write(descriptor, packet)
            except OSError:
                tunnel.gateway.counters["refused_by_kernel"] += 1
        tunnel.to_device.clear()
        warnings = [event.text for event in iter(tunnel.events.next, None)]
        if warnings or sockets != tunnel.acceptor.daemon_sockets:
            sockets[:] = tunnel.acceptor.daemon_sockets
            report(FromDaemon(sockets, warnings))

    loop.add_reader(descriptor, read)
    driver.add_turn_callback(after_turn)
    try:
        driver.wake()
        yield
    finally:
        loop.remove_reader(descriptor)
        driver.remove_turn_callback(after_turn)
