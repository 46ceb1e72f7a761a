"""Passes packets along their circuits. Each kind is looked up, policed and sent, in that order.

Data is never rewritten, except that a law may mark it. Probes have prices stamped into them.
"""

from dataclasses import dataclass
from functools import partial
from itertools import repeat
from types import SimpleNamespace

from ofcproto.congestion.processor import CpuPricer
from ofcproto.counters import Counters
from ofcproto.errors import PacketError, Unroutable
from ofcproto.node.circuit_setup import CircuitSetup
from ofcproto.node.circuits import Circuit, CircuitTable, Side
from ofcproto.node.fork import Fork, WayBack
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.stamping import flow_number, stamp_arriving, stamp_leaving
from ofcproto.pricing.pricer import Pricer
from ofcproto.pricing.revision import Reviser
from ofcproto.wire import frames, trains
from ofcproto.wire.holds import note_hold
from ofcproto.wire.packets import REVERSE, Notice, Probe
from ofcproto.wire.trains import Jumbo, Train

_UNKNOWN = SimpleNamespace(treatment=None)


class Forwarder:
    """The daemon's data path. A packet that cannot go on raises PacketError."""

    def __init__(
        self,
        circuits: CircuitTable,
        setup: CircuitSetup,
        cpu: CpuPricer | None,
        reviser: Reviser,
        counters: Counters,
        packet_size: int,
    ) -> None:
        self._circuits = circuits
        self._setup = setup
        self._cpu = cpu
        self._reviser = reviser
        self._counters = counters
        self._packet_size = packet_size

    def forward_data(self, train: Train, origin: Side, now: float) -> None:
        if type(train) is Jumbo:
            self._forward_jumbo(train, origin, now)
            return
        trains.check_data(train, self._packet_size)
        numbers = trains.circuits(train)
        if len(numbers) == 1 or self._circuits.are_relayed_alike(numbers):
            self._forward_alike(train, numbers[0], origin, now)
            return
        circuits = map(self._circuits.get, numbers, repeat(_UNKNOWN))
        for part in trains.sort(train, [circuit.treatment for circuit in circuits]):
            try:
                self._forward_alike(part, part.circuit, origin, now)
            except PacketError as error:
                self._counters[error.counter] += part.packets

    def _forward_jumbo(self, jumbo: Train, origin: Side, now: float) -> None:
        """Only the tunnel in this process takes one whole."""
        _, onward = self._circuits.lookup(jumbo.circuit, origin, False, now)
        if onward.is_local and not onward.is_policed and jumbo.size == self._packet_size:
            self._forward_alike(jumbo, jumbo.circuit, origin, now)
        else:
            self.forward_data(frames.expand(jumbo), origin, now)

    def _forward_alike(self, train: Train, number: int, origin: Side, now: float) -> None:
        """Forward data that is all treated as the circuit `number` is."""
        data, size = train
        circuit, onward = self._circuits.lookup(number, origin, data[1] >= REVERSE, now)
        count, policer = len(data) // size, circuit.policer
        if policer and onward.is_local:
            policer.on_delivery(count)
        elif policer and (admitted := policer.admit_data(train, now)) < count:
            self._counters["policed"] += count - admitted
            if isinstance(onward, Neighbour):
                onward.queue.backlog.trim(number, now)
            if not admitted:
                return
            train, count = Train(data[: admitted * size], size), admitted
        self._counters["delivered" if onward.is_local else "forwarded"] += count
        onward.send_data(train, now)

    def forward_probe(self, packet: bytes, origin: Side, now: float) -> Circuit | None:
        """Forward a probe or an echo. Return its circuit if that should leave its next link."""
        probe = Probe.decode(packet)
        if is_outward := not (probe.echo or probe.reverse):
            try:
                self._setup.on_probe(probe, origin, now)
            except Unroutable as error:
                notice = Notice(probe.circuit, error.counter, error.text)
                origin.send_control(Train.single(notice.encode()), now)
                raise
        elif fork := self._circuits.fork_of(probe.circuit):
            fork.on_echo(probe, origin, now)
            return None
        is_upstream = probe.echo != probe.reverse
        circuit, onward = self._circuits.lookup(probe.circuit, origin, is_upstream, now)
        refusal = "" if probe.echo else circuit.refusal
        if is_outward:
            _check_quota(circuit, origin, now)
        elif _is_withheld(circuit, refusal):
            return None
        policer = circuit.policer
        if policer and not onward.is_local and not policer.admit_probe(probe, onward.pricer, now):
            raise PacketError("policed")
        if probe.echo:
            self._pass_echo(circuit, onward, probe, now)
            return None
        if is_outward:
            circuit.declared_bps, circuit.last_number = probe.rate_bps, probe.number
            circuit.last_probe = packet
            if _is_withheld(circuit, refusal):
                return circuit
        # The circuit table is bounded, so no link may remember a flow for longer than it does.
        # But reverse probes alone must not keep a circuit on a link that its source has left.
        if not (isinstance(onward, Neighbour) and onward.peer.refusal(circuit.traffic_class)):
            circuit.keep_until(now + probe.lifetime_s)
        probe.traffic_class = circuit.traffic_class
        self._stamp(probe, circuit, origin, onward, now)
        direction = circuit.direction(probe.reverse)
        direction.price, direction.rate_bps = probe.price, probe.rate_bps
        direction.hold = probe.hold
        if isinstance(onward, Fork):
            back = WayBack(origin, partial(self._pass_echo, circuit, origin), self._reviser)
            onward.spread(probe, circuit.route, back, now)
            return None
        _send_probe(circuit, onward, probe, now)
        return circuit if is_outward and refusal else None

    def _pass_echo(self, circuit: Circuit, onward: Side | Fork, echo: Probe, now: float) -> None:
        if not echo.revised:
            _on_echo(echo, circuit, onward)
        if not self._reviser.on_echo(echo, now):
            _send_probe(circuit, onward, echo, now)

    def _stamp(
        self, probe: Probe, circuit: Circuit, origin: Side, onward: Side | Fork, now: float
    ) -> None:
        """Add the price of each resource that the flow uses at this node."""
        if self._cpu:
            self._cpu.stamp(probe, now)
        resources: list[tuple[Pricer, int]] = []
        number, loop_s = flow_number(probe.circuit, probe.reverse), 0.0
        if not origin.is_local:
            loop_s = origin.rtt_s * probe.hop
            resources += stamp_arriving(probe, number, origin, now)
        if isinstance(onward, Neighbour):
            resources += stamp_leaving(probe, number, onward, now)
            probe.hop = (probe.hop + 1) & 0xFF
        if probe.revisable:
            self._reviser.on_probe(probe, resources, _EchoSender(circuit, origin), loop_s, now)

    def forward_answer(self, packet: Train, origin: Side, is_upstream: bool, now: float) -> None:
        """Forward an acknowledgement or a notice."""
        circuit, onward = self._circuits.lookup(packet.circuit, origin, is_upstream, now)
        if policer := circuit.policer:
            if onward.is_local:
                policer.on_delivery(1)
            elif not policer.admit_answer(packet.size, now):
                raise PacketError("policed")
        onward.send_control(packet, now, circuit.traffic_class)


@dataclass(slots=True)
class _EchoSender:
    """One is kept for each flow, and it is a quarter of the size of a `partial`."""

    circuit: Circuit
    back: Side

    def __call__(self, echo: Probe, now: float) -> None:
        _send_probe(self.circuit, self.back, echo, now)


def _is_withheld(circuit: Circuit, refusal: str) -> bool:
    """Whether to drop a circuit's probes, both ways. With no echo, its ends leave that path."""
    onward = circuit.downstream
    is_up = isinstance(onward, Neighbour) and not onward.keepalive.is_down
    return is_up and refusal in ("down", "standby")


def _check_quota(circuit: Circuit, origin: Side, now: float) -> None:
    """The neighbour may not know that the link's quota is used up."""
    if not (origin.is_local or origin.peer.can_afford(circuit.traffic_class)):
        text, label = origin.health.remark(now), origin.link.reverse_label
        origin.send_control(Train.single(Notice(circuit.number, "down", text, label).encode()), now)
        raise PacketError("quota")


def _on_echo(echo: Probe, circuit: Circuit, onward: Side | Fork) -> None:
    if hold := circuit.direction(echo.reverse).hold:
        note_hold(echo, circuit.hop, *hold)
    if onward.is_local:
        circuit.last_echo = echo
        if circuit.flow:
            circuit.flow.down.discard(circuit.route.lane)


def _send_probe(circuit: Circuit, onward: Side | Fork, probe: Probe, now: float) -> None:
    if circuit.policer and onward.is_local:
        circuit.policer.on_probe_for_client(probe, now)
    onward.send_control(Train.single(probe.encode()), now, circuit.traffic_class)
