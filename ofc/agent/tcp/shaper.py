"""Carries IP packets between the nodes' TUN devices, through the daemon's own link emulator.

TCP's packets and the daemons' wait in the same queues, and neither can see into them.
"""

import asyncio
import dataclasses
import math
import os
import random
import socket
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path

from ofc.agent.tcp.layout import DEVICE, FIRST_PORT, LINKS_FILE, Layout
from ofc.apps.ip.tun import open_device
from ofcd.runtime import loader
from ofcd.runtime.driver import Driver
from ofcd.runtime.process import Plan, Process, json_line
from ofcproto.egress.emulator import Emulator
from ofcproto.model.capacities import all_resources
from ofcproto.model.network import LineRate, Link, Network
from ofcproto.units import Rate, parse_rate
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train

# A link's overhead includes these IP and UDP headers, which an IP packet already has.
_HEADER_BYTES = 28
# Bounds the time for which one device can keep the timers waiting.
_MAX_READS = 64


class _Wire:
    """One direction of a link, or a shared line."""

    def __init__(self, network: Network, link: Link, rng: random.Random) -> None:
        self._network, self._link = network, link
        self.line = self._line(link.capacity)
        rate = link.emulation.rate or (None if link.is_auto else link.capacity)
        self.emulator = Emulator(link.emulation, self._line(rate) if rate else None, rng)
        self.onward: dict[bytes, _Wire | int] = {}
        """By destination address: the next wire, or the device at the end."""
        self.offered_bits = 0.0

    def _line(self, rate: Rate) -> LineRate:
        line = self._network.line(self._link, rate)
        return dataclasses.replace(line, overhead=line.overhead - _HEADER_BYTES, seal_bytes=0)

    def set_rate(self, rate: Rate, now: float) -> None:
        self.emulator.line = self._line(rate)

    def impair(self, delay_s: float, loss: float, now: float) -> None:
        self.emulator.impair(delay_s, loss)

    def take_load_bits(self) -> float:
        """What was offered since the last call, in the terms in which a daemon reports it."""
        bits, self.offered_bits = self.offered_bits, 0.0
        return bits * self._network.line(self._link).bps / self.line.bps


class Shaper:
    """A state machine for a Driver, which gives it its timers. It reads its own devices."""

    def __init__(self, network: Network, layout: Layout) -> None:
        self.outbox: list[tuple[Endpoint, Train]] = []
        self.devices = {node: _attach(layout, node) for node in layout.pids}
        rng = random.Random()
        self.wires = {k: _Wire(network, link, rng) for k, link in all_resources(network).items()}
        self._first: dict[bytes, _Wire] = {}
        for address, route in layout.routes.items():
            key, wires = socket.inet_aton(address), [self.wires[k] for k in route.resources]
            self._first[key] = wires[0]
            following: list[_Wire | int] = [*wires[1:], self.devices[route.node]]
            for wire, after in zip(wires, following, strict=True):
                wire.onward[key] = after
        self._flows = layout.flows
        self._packet_size = network.packet_size
        self._lost_bytes = Counter[int]()
        """Of TCP's payload, by destination port."""

    @property
    def deadline_s(self) -> float:
        return min([wire.emulator.deadline_s for wire in self.wires.values()], default=math.inf)

    def receive(self, train: Train, sender: Endpoint, now: float) -> None:
        # Anything else, such as IPv6's router solicitations, has nowhere to go.
        if train.data[0] >> 4 == 4 and (wire := self._first.get(train.data[16:20])):
            self._admit(wire, train, now)

    def read(self, device: int, driver: Driver) -> None:
        now = driver.catch_up()
        with suppress(BlockingIOError):
            for _ in range(_MAX_READS):
                self.receive(Train.single(os.read(device, 65_536)), (device, ()), now)
        driver.turn()

    def _admit(self, wire: _Wire, train: Train, now: float) -> None:
        packet, port = train.data, 0
        if packet[9] == socket.IPPROTO_TCP:
            start = 4 * (packet[0] & 15)
            port = int.from_bytes(packet[start + 2 : start + 4])
            payload_bytes = len(packet) - start - 4 * (packet[start + 12] >> 4)
        else:  # a daemon's, whose data packets are full ones
            payload_bytes = len(packet) if len(packet) >= self._packet_size + _HEADER_BYTES else 0
        wire.offered_bits += wire.line.cost_bits(len(packet), payload_bytes > 0)
        dropped = wire.emulator.dropped
        wire.emulator.admit(train, payload_bytes > 0, now)
        if port and payload_bytes and wire.emulator.dropped > dropped:
            self._lost_bytes[port] += payload_bytes

    def poll(self, now: float) -> None:
        for wire in self.wires.values():
            for train in wire.emulator.release(now):
                if isinstance(after := wire.onward[train.data[16:20]], _Wire):
                    self._admit(after, train, now)
                else:
                    os.write(after, train.data)

    def report(self, zero_s: float, sample_s: float, now: float) -> None:
        time = {"time_s": now - zero_s}
        for label, wire in self.wires.items():
            dropped, wire.emulator.dropped = wire.emulator.dropped, 0
            load_bps, queue_ms = wire.take_load_bits() / sample_s, wire.emulator.queue_s(now) * 1e3
            row = {"link": label, "load_bps": load_bps, "queue_ms": queue_ms, "dropped": dropped}
            print(json_line({"type": "wire"} | time | row))
        for port, lost_bytes in self._lost_bytes.items():
            row = {
                "flow": self._flows[port - FIRST_PORT].name,
                "lost_bps": 8 * lost_bytes / sample_s,
            }
            print(json_line({"type": "interval"} | time | row))
        self._lost_bytes.clear()
        print(end="", flush=True)

    def schedule(self, plan: Plan, driver: Driver) -> None:
        wires = self.wires
        driver.at(plan.zero_s, driver.reset_lateness)
        for wire in wires.values():
            driver.at(plan.zero_s, wire.emulator.rewind)
        for time_s, label, rate in plan.emulated_rates:
            driver.at(plan.zero_s + time_s, partial(wires[label].set_rate, parse_rate(rate)))
        for time_s, label, delay_s, loss in plan.impairments:
            driver.at(plan.zero_s + time_s, partial(wires[label].impair, delay_s, loss))


def _attach(layout: Layout, node: str) -> int:
    layout.enter(node)
    return open_device(DEVICE, header_bytes=0)


async def run_shaper(folder: Path, process: Process) -> None:
    layout = Layout.read(folder)
    shaper = Shaper(loader.load(folder / LINKS_FILE).network, layout)
    with Driver(shaper, []) as driver, process.watched_by(driver.turn):
        for device in shaper.devices.values():
            asyncio.get_running_loop().add_reader(device, shaper.read, device, driver)
        process.announce(driver.now)
        await driver.until(lambda: process.plan or process.stopping)
        if (plan := process.plan) is None:
            return
        shaper.schedule(plan, driver)
        report = partial(shaper.report, plan.zero_s, layout.sample_s)
        driver.every(plan.zero_s, layout.sample_s, report)
        await driver.until(lambda: process.stopping)
        driver.catch_up()
        for label, wire in shaper.wires.items():
            print(json_line({"type": "queue", "link": label, "waits": wire.emulator.waits}))
        print(json_line({"type": "summary"} | driver.health()), flush=True)
