"""A daemon's state machine.

- A circuit is learnt from a probe that names its route, and forgotten unless probes keep coming.
- With a key, nothing from a neighbour is looked at until its seal has been opened.
- A packet is taken only from the side of its circuit that it should come from.
- A data packet is never rewritten, except that a law may mark it.
- What cannot be forwarded is counted and dropped.
"""

import math
import random
import secrets
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from ofcproto.errors import PacketError
from ofcproto.model.network import Network
from ofcproto.names import fold
from ofcproto.node.circuit_setup import CircuitSetup, Refused
from ofcproto.node.circuits import Circuit, Side
from ofcproto.node.failover import Failover
from ofcproto.node.forwarding import Switch
from ofcproto.node.link_events import Chronicle
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.policy import Policy
from ofcproto.node.registration import Registrar
from ofcproto.node.routing import PathSelector
from ofcproto.node.state import NodeState
from ofcproto.node.status import status_page
from ofcproto.node.tracer import Tracer
from ofcproto.wire import messages, trains
from ofcproto.wire.packets import (
    ACK,
    ACK_BYTES,
    BEAT,
    DATA,
    HANDSHAKE,
    HANDSHAKE_BYTES,
    MESSAGE,
    NOTICE,
    PROBE,
    REPORT,
    REVERSE,
    TRACE,
    Notice,
    Probe,
)
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train

_SWEEP_S = 0.5


class Router:
    def __init__(
        self,
        network: Network,
        node: str,
        neighbours: Mapping[str, Sequence[Endpoint]],
        now: float,
        rng: random.Random,
        keys: Sequence[bytes] = (),
    ) -> None:
        """`neighbours` has the addresses of each outgoing link's far end. The first is sent to."""
        self.site = site = NodeState(network, node, now)
        self.outbox, self.counters = site.outbox, site.counters
        self.outlets, self.tables = site.outlets, site.tables
        self.before_status: Callable[[], None] = lambda: None
        """Lets the owner of the sockets add its own counts to `counters`."""
        self._rng = rng
        self._neighbours: dict[Endpoint, Neighbour] = {}
        self._police = Policy(site)
        self._pilot = PathSelector(site, self._police, self._repeat)
        self._switch = Switch(site)
        self._desk = Registrar(site, self._pilot)
        self._learner = CircuitSetup(site, self._police)
        self._tracer = Tracer(site)
        self._detours = Failover(site, self._pilot, self._tracer)
        self._chronicle = Chronicle(site)
        self._sweep_s = math.inf
        self.configure(network, neighbours, keys, now)

    def configure(
        self,
        network: Network,
        neighbours: Mapping[str, Sequence[Endpoint]],
        keys: Sequence[bytes],
        now: float,
    ) -> None:
        """Follow a changed file, whose `settings` must be the same. Flows go on where they can."""
        site = self.site
        assert network.settings == site.network.settings
        assert bool(keys) == bool(network.key_file)
        site.network, old = network, dict(self.outlets)
        self.outlets.clear()
        for link in network.outgoing[site.node]:
            peer = neighbours[link.label][0]
            if outlet := old.pop(link.label, None):
                outlet.reconfigure(network, link, peer)
            else:
                outlet = Neighbour(network, link, peer, self.outbox, self._rng, now)
            self.outlets[link.label] = outlet
            self._set_keys(outlet, keys, now)
        site.by_hop = {fold(outlet.link.hop): outlet for outlet in self.outlets.values()}
        self._neighbours = {
            peer: self.outlets[label] for label, peers in neighbours.items() for peer in peers
        }
        gone = set(old.values())
        for number, circuit in list(self.tables.circuits.items()):
            if not circuit.flow and (circuit.upstream in gone or circuit.downstream in gone):
                del self.tables.circuits[number]
        self._detours.forget()
        self._pilot.refit(now)

    def _set_keys(self, outlet: Neighbour, keys: Sequence[bytes], now: float) -> None:
        if not keys:
            outlet.seal = None
        elif outlet.seal:
            outlet.seal.set_keys(keys, now)
        else:
            from ofcproto.crypto.handshake import Seal  # loads `cryptography`

            outlet.seal = Seal(outlet.link, keys, secrets.token_bytes, self.counters, now)

    @property
    def deadline_s(self) -> float:
        deadline_s = self._sweep_s
        for outlet in self.outlets.values():
            if (due_s := outlet.deadline_s) < deadline_s:
                deadline_s = due_s
        processor = self.site.processor
        return min(deadline_s, processor.pricer.deadline_s) if processor else deadline_s

    def poll(self, now: float) -> None:
        if self.site.processor:
            self.site.processor.poll(now)
        for outlet in self.outlets.values():
            if now >= outlet.deadline_s:
                was_down = outlet.liveness.is_down
                outlet.poll(now)
                self._chronicle.note(outlet, now)
                if outlet.liveness.is_down and not was_down:
                    for number, circuit in list(self.tables.circuits.items()):
                        if circuit.downstream is outlet and not circuit.closed:
                            self._report_down(number, circuit, outlet, now)
        if now >= self._sweep_s:
            tables = self.tables
            tables.expire(now, messages.REGISTRATION_S)
            self._police.sweep()
            self._detours.check(now)
            for outlet in self.outlets.values():
                outlet.measure(now)
            busy = any(outlet.load_bps for outlet in self.outlets.values())
            awake = busy or tables.circuits or tables.clients or tables.pings
            self._sweep_s = now + _SWEEP_S if awake else math.inf

    def receive(self, run: Train, sender: Endpoint, now: float) -> None:
        neighbour = self._neighbours.get(sender)
        if neighbour is None:
            if sender in self.tables.clients or (run.kind == MESSAGE and _is_loopback(sender)):
                self._dispatch(run, sender, now)
            else:
                self.counters["stranger"] += run.packets
        elif seal := neighbour.seal:
            key = seal.key
            for opened in seal.open(run, now):
                for inner in trains.split(*opened):
                    self._from_neighbour(inner, neighbour, now)
            neighbour.send_handshakes()
            if key is None and seal.key:
                neighbour.liveness.hurry(0.0)
        else:
            self._from_neighbour(run, neighbour, now)
            if run.kind == HANDSHAKE and run.size == HANDSHAKE_BYTES:
                neighbour.offered_key_s = now
                self.site.warn(neighbour.link.label, neighbour.complaint(now), now)

    def _from_neighbour(self, run: Train, neighbour: Neighbour, now: float) -> None:
        kind = run.kind
        try:
            if kind == DATA:
                neighbour.load(now)
                self._switch.forward(run, neighbour, now)
            elif kind == BEAT:
                neighbour.answer(run.data, now)
            elif kind == REPORT:
                neighbour.on_report(run.data, now)
            else:
                self._dispatch(run, neighbour, now)
        except PacketError as error:
            self.counters[error.counter] += run.packets
        neighbour.liveness.received_packets += run.packets
        neighbour.liveness.received_bytes += len(run.data)

    def _dispatch(self, run: Train, origin: Side, now: float) -> None:
        if self._sweep_s == math.inf:
            self._sweep_s = now + _SWEEP_S
        kind = run.kind
        try:
            if kind == DATA:
                self._switch.forward(run, origin, now)
            elif kind == PROBE:
                self._probe(run.data, origin, now)
            elif kind == ACK and run.size in ACK_BYTES:
                self._answer(run, run.circuit, origin, run.data[1] >= REVERSE, now)
            elif kind == NOTICE:
                self._notice(run, Notice.decode(run.data), origin, now)
            elif kind == TRACE and isinstance(origin, Neighbour):
                self._tracer.receive(run.data, origin, now)
            elif kind == MESSAGE and not isinstance(origin, Neighbour):
                self._message(messages.decode(run.data), origin, now)
            else:
                raise PacketError
        except PacketError as error:
            self.counters[error.counter] += run.packets

    def _message(self, message: messages.Message, client: Endpoint, now: float) -> None:
        if isinstance(message, messages.Query):
            self.before_status()
            page = status_page(self.site, message.offset, now)
            self.outbox.append((client, Train.single(page.encode())))
        elif isinstance(message, messages.Ping):
            self._tracer.start(message, client, now)
        else:
            for peer, reply in self._desk.serve(message, client, now):
                self.outbox.append((peer, Train.single(reply.encode())))

    def _onward(
        self, number: int, origin: Side, upstream: bool, now: float
    ) -> tuple[Circuit, Side]:
        if (circuit := self.tables.circuits.get(number)) is None:
            raise PacketError("no_circuit")
        return circuit, circuit.onward(origin, upstream, now)

    def _answer(self, run: Train, number: int, origin: Side, upstream: bool, now: float) -> None:
        circuit, onward = self._onward(number, origin, upstream, now)
        if meter := circuit.meter:
            if not isinstance(onward, Neighbour):
                meter.deliver(1)
            elif not meter.admit_answer(run.size, now):
                raise PacketError("policed")
        self.site.send(run, onward, now)

    def _notice(self, run: Train, notice: Notice, origin: Side, now: float) -> None:
        circuit, _ = self._onward(notice.circuit, origin, True, now)
        if not (notice.link and circuit.flow and self._detours.avoid(circuit, notice.link, now)):
            self._answer(run, notice.circuit, origin, True, now)

    def _notify(self, notice: Notice, side: Side, now: float) -> None:
        self.site.send(Train.single(notice.encode()), side, now)

    def _report_down(self, number: int, circuit: Circuit, outlet: Neighbour, now: float) -> None:
        label = outlet.link.label
        if not (circuit.flow and self._detours.avoid(circuit, label, now)):
            self._notify(
                Notice(number, "down", outlet.complaint(now), label), circuit.upstream, now
            )

    def _repeat(self, circuit: Circuit, now: float) -> None:
        if circuit.probe and not circuit.closed:
            with suppress(PacketError):
                self._probe(circuit.probe[1], circuit.upstream, now)

    def _probe(self, packet: bytes, origin: Side, now: float) -> None:
        probe = Probe.decode(packet)
        outward = not (probe.echo or probe.reverse)
        if outward:
            try:
                self._learner.learn(probe, origin, now)
            except Refused as refusal:
                self._notify(Notice(probe.circuit, refusal.counter, refusal.text), origin, now)
                raise
        circuit, onward = self._onward(probe.circuit, origin, probe.echo != probe.reverse, now)
        if circuit.meter and not circuit.meter.pass_probe(
            probe, isinstance(onward, Neighbour), now
        ):
            raise PacketError("policed")
        if outward:
            circuit.rate_bps, circuit.probe = probe.rate_bps, (probe.number, packet)
        if not probe.echo:
            # No link then remembers a flow for longer than the bounded table of circuits does.
            circuit.expires_s = max(circuit.expires_s, now + probe.lifetime_s)
            if self.site.processor:
                self.site.processor.stamp(probe, now)
            if isinstance(onward, Neighbour):
                onward.stamp(probe, now)
                probe.hop = (probe.hop + 1) & 0xFF
        self.site.send(Train.single(probe.encode()), onward, now)
        if outward and isinstance(onward, Neighbour) and onward.liveness.is_down:
            self._report_down(probe.circuit, circuit, onward, now)
        elif probe.echo and circuit.flow and not probe.reverse:
            circuit.flow.down.discard(circuit.route.lane)


def _is_loopback(peer: Endpoint) -> bool:
    host: str = peer[1][0]
    return host.startswith("127.") or host == "::1"
