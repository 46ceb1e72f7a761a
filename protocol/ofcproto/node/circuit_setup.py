"""Sets up and renews circuits from the probes that go out along them."""

from ofcproto import limits
from ofcproto.errors import PacketError, quote
from ofcproto.names import fold
from ofcproto.node.circuits import Circuit, Side
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.policy import Policy
from ofcproto.node.state import NodeState
from ofcproto.wire.packets import Probe, Route, serial_gap, unpack

_SERVERS = {
    "": "ofc sink",
    "stream": "ofc expose",
    "datagram": "ofc expose --udp",
    "files": "ofc receive",
}


class Refused(PacketError):
    """A probe that can go no further, for a reason that its source should hear."""

    def __init__(self, counter: str, text: str) -> None:
        super().__init__(counter)
        self.text = text


class CircuitSetup:
    def __init__(self, site: NodeState, police: Policy) -> None:
        self._site = site
        self._police = police

    def learn(self, probe: Probe, origin: Side, now: float) -> None:
        network, circuits = self._site.network, self._site.tables.circuits
        circuit = circuits.get(probe.circuit)
        if not isinstance(origin, Neighbour):
            if circuit is None or circuit.upstream != origin:
                raise PacketError("no_circuit")
            probe.body, probe.hop, probe.terms = circuit.body, 0, network.terms
            circuit.expires_s = max(circuit.expires_s, now + probe.lifetime_s)
            circuit.closed |= probe.closing
            return
        if circuit and circuit.upstream != origin and (circuit.flow or not probe.body):
            raise PacketError("no_circuit")
        if probe.terms != network.terms:
            raise self._mismatch(origin)
        before = circuit and (circuit.route, circuit.downstream)
        known = circuit and (circuit.upstream, circuit.hop, circuit.body)
        if circuit is None or known != (origin, probe.hop, probe.body):
            circuit = circuits[probe.circuit] = self._follow(probe, origin, circuit, now)
        circuit.expires_s = max(circuit.expires_s, now + probe.lifetime_s)
        circuit.closed |= probe.closing
        if circuit.hop == len(circuit.route.hops) - 1:
            self._find_listener(circuit)
            if (route := circuit.route, circuit.downstream) != before:
                first = (probe.circuit - route.lane) & 0xFFFF_FFFF
                flow = (circuit.downstream, route.hops[0], first)
                self._police.enrol(circuit, flow, route.wish, now)

    def _mismatch(self, origin: Neighbour) -> Refused:
        network, here = self._site.network, quote(self._site.node)
        control = network.control
        law = f"{control.name} {control.algorithm.terms}".strip()
        return Refused(
            "mismatch",
            f"the files of {quote(origin.link.head)} and {here} differ in algorithm, unit or "
            f"packet_size. {here} has {law}, {control.unit} and {network.packet_size}.",
        )

    def _find_listener(self, circuit: Circuit) -> None:
        route = circuit.route
        listener = self._site.tables.listeners.get(route.port)
        circuit.downstream = (
            listener.peer if listener and listener.payload_kind == route.payload_kind else None
        )
        if circuit.downstream is None:
            place = f"port {route.port} of node {quote(self._site.node)}"
            wanted = _SERVERS.get(route.payload_kind, "its server")
            if listener:
                found = _SERVERS.get(listener.payload_kind, "another kind of server")
                raise Refused("no_sink", f"{place} has {found}, and this flow needs {wanted}.")
            what = "nobody" if route.payload_kind else "no sink"
            raise Refused("no_sink", f"{what} listens on {place}. Start {wanted} there.")

    def _follow(self, probe: Probe, origin: Neighbour, old: Circuit | None, now: float) -> Circuit:
        route: Route = unpack(probe.body, Route)
        if old and not _replaces(old, route, probe, origin):
            raise PacketError("no_circuit")
        nodes = [fold(hop.partition(":")[0]) for hop in route.hops]
        if not 0 < probe.hop < len(nodes) or len(set(nodes)) < len(nodes):
            raise PacketError
        here = quote(self._site.node)
        if nodes[probe.hop - 1 : probe.hop + 1] != [fold(origin.link.head), fold(self._site.node)]:
            text = f"a probe for {quote(nodes[probe.hop])} reached {here}. Do the files agree?"
            raise Refused("no_route", text)
        if old is None and len(self._site.tables.circuits) >= limits.CIRCUITS:
            raise Refused("full", f"node {here} is at its limit of {limits.CIRCUITS} circuits.")
        onward = None
        if probe.hop + 1 < len(nodes):
            hop = route.hops[probe.hop + 1]
            if (onward := self._site.by_hop.get(fold(hop))) is None:
                raise Refused("no_route", f"the file of {here} has no link to {quote(hop)}.")
        circuit = Circuit(route, probe.body, probe.hop, origin, onward, 0.0)
        if old:
            circuit.inherit(old, now)
            circuit.meter = None if onward else old.meter
        return circuit


def _replaces(circuit: Circuit, route: Route, probe: Probe, origin: Neighbour) -> bool:
    """Whether a probe with another route is a later one of the same flow."""
    old = circuit.route
    same = (old.hops[0], old.port, old.flow) == (route.hops[0], route.port, route.flow)
    if not (same or origin is circuit.upstream):
        return False
    lead = serial_gap(probe.number, circuit.probe[0], 16) if circuit.probe else 1
    return (lead, serial_gap(route.moves, old.moves, 8)) >= (0, 0)
