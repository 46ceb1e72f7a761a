"""Plays nodes a and c, in this process, to load whatever forwards between them as node b.

They are real routers, so keys and reports work. Their flows are real governors, but the data is
made once and sent again and again, so that this process leaves a core to the one under test.
"""

import heapq
import itertools
import random
import select
import socket
import time
from collections.abc import Callable
from contextlib import suppress

from hosts import Hosts
from ofcd.runtime.keys import read_keys
from ofcd.runtime.udp import UdpSocket
from ofcproto.config.reader import read_scenario
from ofcproto.counters import new_counters
from ofcproto.errors import PacketError
from ofcproto.events import EventQueue
from ofcproto.flow.rate_controller import RateController
from ofcproto.laws.utilities import Preference
from ofcproto.model.network import route_body
from ofcproto.node.neighbour import NeighbourTable
from ofcproto.peer.endpoint import Candidates
from ofcproto.pricing.revision import Reviser
from ofcproto.wire import trains
from ofcproto.wire.packets import (
    BEAT,
    DATA,
    MIN_DATA_BYTES,
    PROBE,
    REPORT,
    TRACE,
    Probe,
    Receipt,
    pack,
)
from ofcproto.wire.trains import Train

TICK_S = 0.001
_RECEIPT = pack(Receipt(0, 0, 0, 0))
# New flows come at this rate, as a flood of first probes would only measure a socket's buffer.
_FLOWS_PER_S = 2000


class End:
    """One end of a link to the hub. It counts data and echoes probes, and forwards nothing."""

    def __init__(self, hosts: Hosts, node: str, hub: tuple[str, int]) -> None:
        self.network = network = read_scenario(hosts.document).network
        keys = read_keys(hosts.folder / network.key_file) if network.key_file else ()
        self.outbox = []
        table = NeighbourTable(
            self.outbox, new_counters(), EventQueue(), Reviser(), random.Random(), 0.0
        )
        table.configure(
            network, node, {f"{node}>b": Candidates([(0, hub)])}, keys, None, time.monotonic()
        )
        self.hub = table[f"{node}>b"]
        # The load must not fall when this process stalls, as it would behind a daemon's bound.
        self.hub.congestion = None
        self.sock = UdpSocket(socket.AF_INET, tuple(network.nodes[node]))
        self.packets = 0
        self.on_probe: Callable[[Probe, float], None] = self._echo

    def _echo(self, probe: Probe, now: float) -> None:
        self.hub.send_control(Train.single(probe.echoed(_RECEIPT).encode()), now)

    def _receive(self, run: Train, now: float) -> None:
        if run.kind == DATA:
            self.hub.on_data(now)
            self.packets += run.packets
        elif run.kind == PROBE:
            self.on_probe(Probe.decode(run.data), now)
        elif run.kind == BEAT:
            self.hub.on_beat(run.data, now)
        elif run.kind == REPORT:
            with suppress(PacketError):
                self.hub.on_report(run.data, now)
        elif run.kind == TRACE:
            self.hub.on_size_check(run.data, now)
        self.hub.count_received(run, now)

    def turn(self) -> None:
        for arrival in self.sock.arrivals():
            now = time.monotonic()
            for run in trains.split(arrival.data, arrival.size):
                for opened in self.hub.open(run, (0, arrival.sender), True, now):
                    self._receive(opened, now)
        if (now := time.monotonic()) >= self.hub.deadline_s:
            self.hub.poll(now)
        self.flush()

    def flush(self) -> None:
        for (_, address), train in self.outbox:
            self.sock.send(train, address)
        self.outbox.clear()


class Neighbours:
    def __init__(self, hosts: Hosts, flows: int, rate_pps: float, control: bool = True) -> None:
        """Without `control` there is only data, for a relay that knows nothing of OFC."""
        host, port = hosts.addresses["b"].split(":")
        self.a, self.c = (End(hosts, node, (host, int(port))) for node in "ac")
        self.a.on_probe = self._on_echo
        self.sent = 0
        self._rate_pps = rate_pps
        network, now = self.a.network, time.monotonic()
        self._body = route_body(network.path("a", "c"), 1, "flow")
        demand = Preference().demand(network.unit_bps)
        circuits = random.Random(0).sample(range(1 << 32), flows)
        self._controllers = {
            circuit: RateController(
                network.control.algorithm, demand, network.unit_bps, circuit, 20, now
            )
            for circuit in circuits * control
        }
        self._due = [
            (now + n / _FLOWS_PER_S, circuit) for n, circuit in enumerate(self._controllers)
        ]
        # No two neighbouring packets are of one flow, unless there is only one.
        filler = bytes(network.packet_size - MIN_DATA_BYTES)
        packets = itertools.cycle(trains.data_packet(circuit, 0, filler) for circuit in circuits)
        length = max(1, min(100, round(rate_pps * TICK_S)))
        self._trains = itertools.cycle(
            [
                Train(b"".join(itertools.islice(packets, length)), network.packet_size)
                for _ in range(max(1, flows // length))
            ]
        )

    def close(self) -> None:
        self.a.sock.close()
        self.c.sock.close()

    def _on_echo(self, echo: Probe, now: float) -> None:
        controller = self._controllers[echo.circuit]
        if controller.on_echo(echo, now):
            heapq.heappush(self._due, (controller.deadline_s, echo.circuit))

    def _send_probes(self, now: float) -> None:
        while self._due and self._due[0][0] <= now:
            circuit = heapq.heappop(self._due)[1]
            if (controller := self._controllers[circuit]).deadline_s <= now:
                probe = controller.probe(now)
                probe.body, probe.hop, probe.terms = self._body, 1, self.a.network.terms
                self.a.hub.send_control(Train.single(probe.encode()), now)
                heapq.heappush(self._due, (controller.deadline_s, circuit))

    def run(self, duration_s: float, data: bool = True) -> None:
        start_s, sent = time.monotonic(), 0
        while (now := time.monotonic()) < start_s + duration_s:
            self._send_probes(now)
            # After a stall, a burst would measure buffers too.
            sent = max(sent, (now - start_s - 2 * TICK_S) * self._rate_pps - 1)
            while data and sent < (now - start_s) * self._rate_pps:
                self.a.hub.send_data(train := next(self._trains), now)
                sent += train.packets
                self.sent += train.packets
            self.a.turn()
            self.c.turn()
            time.sleep(TICK_S - (time.monotonic() - start_s) % TICK_S)

    def delay_s(self) -> float:
        """Of one packet, after a pause."""
        self.run(0.004, data=False)
        before, start_s = self.c.packets, time.monotonic()
        self.a.hub.send_data(next(self._trains), start_s)
        self.a.flush()
        while self.c.packets == before and select.select([self.c.sock], [], [], 1)[0]:
            arrived_s = time.monotonic()
            self.c.turn()
        return arrived_s - start_s if self.c.packets > before else 1.0
