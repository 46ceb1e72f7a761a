"""A daemon's state machine: it finds out who sent each packet, and hands it to the right part.

- A circuit is learnt from a probe that names its route, and forgotten unless probes keep coming.
- With a key, nothing from a neighbour is looked at until its seal has been opened.
- A packet is taken only from the side of its circuit that it should come from.
- What cannot be forwarded is counted and dropped. No packet and no timer raises an exception.
"""

import itertools
import math
import random
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter

from msgspec import structs

from ofcproto.congestion.processor import CpuPricer
from ofcproto.counters import Counters, new_counters
from ofcproto.errors import PacketError
from ofcproto.events import EventQueue
from ofcproto.model.network import Network
from ofcproto.names import Address
from ofcproto.node.circuit_setup import CircuitSetup
from ofcproto.node.circuits import CircuitTable, Side
from ofcproto.node.clients import ClientTable, LocalClient
from ofcproto.node.direct import DirectLinks
from ofcproto.node.failover import Failover
from ofcproto.node.faults import FaultLog
from ofcproto.node.forwarding import Forwarder
from ofcproto.node.membership import Membership
from ofcproto.node.neighbour import Neighbour, NeighbourTable
from ofcproto.node.policy import Policy
from ofcproto.node.reasons import Reasons
from ofcproto.node.registration import Registrar
from ofcproto.node.routing import PathSelector
from ofcproto.node.status import status_page
from ofcproto.node.tracer import Tracer
from ofcproto.peer.endpoint import Candidates
from ofcproto.peer.load import measure_loads
from ofcproto.pricing.pricer import Pricer
from ofcproto.pricing.revision import Reviser
from ofcproto.wire import escapes, messages
from ofcproto.wire.escapes import INTRODUCTION, REASON
from ofcproto.wire.packets import (
    ACK,
    ACK_BYTES,
    BEAT,
    DATA,
    ESCAPE,
    MEMBERSHIP,
    MESSAGE,
    NOTICE,
    PROBE,
    REPORT,
    REVERSE,
    TRACE,
)
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train

_SWEEP_S = 0.5
# Without a key, these packets and data need no opening. They are neither handshakes nor fragments.
_NOTHING_TO_OPEN = frozenset({BEAT, REPORT, PROBE, ACK})


class Router:
    """One node of the network. It is given packets and the time, and fills `outbox`."""

    def __init__(
        self,
        network: Network,
        node: str,
        candidates: Mapping[str, Candidates],
        now: float,
        rng: random.Random,
        keys: Sequence[bytes] = (),
        cpu: CpuPricer | None = None,
        socket_drops: Callable[[], Counters] = dict,
        private_key: bytes | None = None,
        version: str = "",
    ) -> None:
        """`candidates` says where each outgoing link's far end is, by the link's label.

        `cpu` and `socket_drops` come from whoever owns real sockets.
        """
        self.network = network
        self.node = node
        self.cpu = cpu
        self.outbox: list[tuple[Endpoint, Train]] = []
        self.counters = counters = new_counters()
        self.membership: Membership | None = None
        """Set by whoever can store a signed file."""
        self.pid: int | None = None
        """Set by whoever has a control socket, which is named after it."""
        self.socket_lists: list[Callable[[], list[Address]]] = []
        """Each owner of real sockets adds a function that says where they are bound."""
        self.events = events = EventQueue()
        self._reviser = reviser = Reviser()
        self.neighbours = neighbours = NeighbourTable(
            self.outbox, counters, events, reviser, rng, now
        )
        neighbours.version = version
        self.lines = neighbours.lines
        self.circuits = circuits = CircuitTable()
        self.clients = clients = ClientTable(self.outbox)
        self.policy = policy = Policy(network, node, events)
        setup = CircuitSetup(network, node, circuits, neighbours, clients, policy)
        self._forwarder = Forwarder(circuits, setup, cpu, reviser, counters, network.packet_size)
        self._selector = selector = PathSelector(network, node, circuits, neighbours, policy)
        self._tracer = Tracer(node, neighbours, policy)
        self._failover = failover = Failover(circuits, selector, self._forwarder, self._tracer)
        self._registrar = Registrar(
            node, network.settings, clients, circuits, selector, failover, self._sockets
        )
        self.direct = DirectLinks(
            node, neighbours, circuits, selector, self._relink, failover.announce, rng, now
        )
        self._reasons = Reasons(circuits)
        self._faults = FaultLog(counters, events)
        self._socket_drops = socket_drops
        self._started_s = now
        self._swept_s, self._sweep_s = -math.inf, math.inf
        self.configure(network, candidates, keys, now, private_key)

    def configure(
        self,
        network: Network,
        candidates: Mapping[str, Candidates],
        keys: Sequence[bytes],
        now: float,
        private_key: bytes | None = None,
    ) -> None:
        """Follow a changed file, whose `settings` must be the same. Flows go on where they can."""
        assert network.settings == self.network.settings
        assert bool(keys) == bool(network.key_file)
        self.network, self._keys = network, (keys, private_key)
        self.direct.configure(network, candidates, now)
        self._relink(now)
        if not self.neighbours.relays:
            self.circuits.remove_relayed()
        self.policy.configure(network, now)
        if self.cpu:
            self.cpu.set_classes(network.class_tree)
        self._failover.forget_detours()
        for changed in self._selector.configure(network, now):
            self._failover.announce(changed, now)
        self.policy.review(self.circuits)

    def _relink(self, now: float) -> None:
        direct = self.direct
        gone = self.neighbours.configure(
            direct.network, self.node, direct.candidates, *self._keys, now, direct.carriers
        )
        self.circuits.remove_through(gone)

    def _sockets(self) -> list[Address]:
        return [address for listed in self.socket_lists for address in listed()]

    def read_counters(self) -> Counters:
        """The counts of packets, with those that the sockets have dropped."""
        self.counters.update(self._socket_drops())
        return self.counters

    @property
    def pricers(self) -> list[Pricer]:
        """Those of the links and lines, which classes share."""
        return [each.pricer for each in self.neighbours.with_lines()]

    @property
    def cpu_price(self) -> float:
        return self.cpu.pricer.price if self.cpu else 0.0

    # Packets

    def receive(self, train: Train, sender: Endpoint, now: float) -> None:
        try:
            neighbour, kind = self.neighbours.unsealed.get(sender), train.kind
            if neighbour and kind == DATA:
                neighbour.peer.usage.count_received(train)
                self._data_from_neighbour(train, neighbour, now)
            elif neighbour and kind in _NOTHING_TO_OPEN:
                neighbour.peer.usage.count_received(train)
                self._from_neighbour(train, neighbour, now)
            elif (opened := self.neighbours.open(train, sender, now)) is not None:
                for neighbour, trains in opened:
                    for inner in trains:
                        self._from_neighbour(inner, neighbour, now)
            elif registered := self.clients.registered.get(sender):
                self._dispatch(train, registered[0], now)
            elif kind == MESSAGE and _is_loopback(sender):
                self._dispatch(train, self.clients.client_at(sender), now)
            elif not (self.membership and self.membership.answer_direct(train, sender, now)):
                self.neighbours.strangers.count(sender, train.packets, now)
        except PacketError as error:
            self.counters[error.counter] += train.packets
        except Exception as error:
            self._faults.record("handling a packet", error, now)

    def receive_from(self, client: LocalClient, train: Train, now: float) -> None:
        """Take a train from a client in this process."""
        try:
            self._dispatch(train, client, now)
        except PacketError as error:
            self.counters[error.counter] += train.packets
        except Exception as error:
            self._faults.record("handling a packet", error, now)

    def _data_from_neighbour(self, train: Train, neighbour: Neighbour, now: float) -> None:
        neighbour.on_data(now)
        neighbour.count_received(train, now)
        try:
            self._forwarder.forward_data(train, neighbour, now)
        except PacketError as error:
            self.counters[error.counter] += train.packets

    def _from_neighbour(self, train: Train, neighbour: Neighbour, now: float) -> None:
        if (kind := train.kind) == DATA:
            self._data_from_neighbour(train, neighbour, now)
            return
        try:
            if kind == BEAT:
                neighbour.on_beat(train.data, now)
            elif kind == REPORT:
                neighbour.on_report(train.data, now)
            elif kind == ESCAPE and train.size > 1 and train.data[1] == INTRODUCTION:
                self.direct.on_introduction(train.data, neighbour, now)
            elif kind == ESCAPE and train.data[1:2] == bytes([REASON]):
                self._reasons.on_packet(train.data, neighbour, now)
            elif train.data[:2] == bytes([ESCAPE, escapes.RIDER]):
                report, data = escapes.split_rider(train.data)
                self._from_neighbour_with_rider(report, Train.single(data), neighbour, now)
            elif kind == ESCAPE:
                neighbour.peer.on_escape(train.data, now)
            elif not (kind == TRACE and neighbour.on_size_check(train.data, now)):
                self._dispatch(train, neighbour, now)
        except PacketError as error:
            self.counters[error.counter] += train.packets
        neighbour.count_received(train, now)

    def _from_neighbour_with_rider(
        self, report: bytes, data: Train, neighbour: Neighbour, now: float
    ) -> None:
        """A fault in either part must not cost the other."""
        try:
            neighbour.on_data(now)
            self._forwarder.forward_data(data, neighbour, now)
        finally:
            neighbour.on_report(report, now)

    def _dispatch(self, train: Train, origin: Side, now: float) -> None:
        if self._sweep_s == math.inf:
            self._sweep_s = now + _SWEEP_S
        kind = train.kind
        if kind == DATA:
            self._forwarder.forward_data(train, origin, now)
        elif kind == PROBE:
            if stuck := self._forwarder.forward_probe(train.data, origin, now):
                self._failover.on_stuck(stuck, now)
        elif kind == ACK and train.size in ACK_BYTES:
            self._forwarder.forward_answer(train, origin, train.data[1] >= REVERSE, now)
        elif kind == NOTICE:
            self._failover.on_notice(train, origin, now)
        elif kind == TRACE and not origin.is_local:
            self._tracer.on_trace(train.data, origin, now)
        elif kind == MEMBERSHIP and not origin.is_local:
            if self.membership:
                self.membership.on_link_packet(train.data, origin, now)
        elif kind == MESSAGE and origin.is_local:
            self._on_message(messages.decode(train.data), origin, now)
        else:
            raise PacketError

    def _on_message(self, message: messages.Message, client: LocalClient, now: float) -> None:
        match message:
            case messages.Query():
                client.reply(self._status(message, now))
            case messages.Ping():
                direct = (None, "") if message.hops else self.direct.for_ping(message.to, now)
                self._tracer.on_ping(message, client, self.network, direct, now)
            case _:
                self._registrar.on_request(message, client, now)

    def _status(self, query: messages.Query, now: float) -> messages.Status:
        summary: messages.Row = {
            "node": self.node,
            "algorithm": self.network.control.name,
            "unit_bps": self.network.unit_bps,
            "packet_size": self.network.packet_size,
            "policing": self.policy.is_policing,
            "processor_price": self.cpu_price,
            "processor_pps": self.cpu.capacity_pps if self.cpu else None,
            "uptime_s": now - self._started_s,
            "pid": self.pid,
            "version": self.neighbours.version,
        }
        page = status_page(
            summary, self.read_counters(), self.neighbours, self.circuits, self.clients, query,
            now, self.pricers, self.network, self._sockets(),
        )  # fmt: skip
        if self.membership:
            self.membership.add_status(page)
        direct, end = list(self.direct.values()), query.offset + messages.PAGE_ROWS
        rows = [self.direct.row(each, now) for each in direct[query.offset : end]]
        return structs.replace(page, direct=rows, more=page.more or len(direct) > end)

    # Timers

    @property
    def deadline_s(self) -> float:
        deadline_s = min(self._sweep_s, self.neighbours.timers.deadline_s, self.direct.deadline_s)
        if self.membership:
            deadline_s = min(deadline_s, self.membership.deadline_s)
        return min(deadline_s, self.cpu.pricer.deadline_s) if self.cpu else deadline_s

    def poll(self, now: float) -> None:
        try:
            self._run_timers(now)
        except Exception as error:  # each timer has moved on before its work, so none spins
            self._faults.record("a timer", error, now)

    def _run_timers(self, now: float) -> None:
        if self.cpu:
            self.cpu.poll(now)
        for due in self.neighbours.timers.take_due(now):
            due.poll(now)
            if isinstance(due, Neighbour):
                self._failover.review(due, now)
        if now >= self.direct.deadline_s:
            self.direct.poll(now)
        if self.membership and now >= self.membership.deadline_s:
            self.membership.poll(now)
        if now >= self._sweep_s:
            self._sweep(now)

    def _sweep(self, now: float) -> None:
        """Expire soft state. Sweeps stop when there is none, so that an idle daemon sleeps."""
        elapsed_s, self._swept_s, self._sweep_s = now - self._swept_s, now, now + _SWEEP_S
        self.circuits.expire(now)
        self.clients.expire(now)
        self._reviser.expire(now)
        self._tracer.expire(now)
        self.policy.expire(self.circuits)
        self._failover.restore_paths(now)
        self._reasons.tell(self.network.class_tree, now)
        links = itertools.chain(self.neighbours.values(), self.lines.values())
        is_loaded = measure_loads(map(attrgetter("load"), links), elapsed_s)
        if not (is_loaded or self.circuits or self.clients.registered or self._tracer.pings):
            self._sweep_s = math.inf


def _is_loopback(endpoint: Endpoint) -> bool:
    host: str = endpoint[1][0]
    return host.startswith("127.") or host == "::1"
