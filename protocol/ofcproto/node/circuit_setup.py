"""Sets up and renews circuits. Each outward probe carries its route, so no handshake is needed."""

from functools import lru_cache

from ofcproto import limits
from ofcproto.errors import InputError, PacketError, Unroutable, quote
from ofcproto.model.hops import folded_nodes
from ofcproto.model.network import Network
from ofcproto.names import describe_port, fold
from ofcproto.node.circuits import Circuit, CircuitTable, Side
from ofcproto.node.clients import ClientTable
from ofcproto.node.fork import Fork
from ofcproto.node.neighbour import Neighbour, NeighbourTable
from ofcproto.node.policy import Policy
from ofcproto.wire.packets import Probe, Route, serial_gap, unpack

# The command that receives each kind of payload.
_SERVERS = {
    "": "ofc sink",
    "stream": "ofc expose",
    "datagram": "ofc expose --udp",
    "files": "ofc receive",
}


class CircuitSetup:
    """Makes the circuit table's entries for flows that start at other nodes."""

    def __init__(
        self,
        network: Network,
        node: str,
        circuits: CircuitTable,
        neighbours: NeighbourTable,
        clients: ClientTable,
        policy: Policy,
    ) -> None:
        # A reload can change none of these three.
        self._terms = network.terms
        self._control = network.control
        self._packet_size = network.packet_size
        self._node = node
        self._circuits = circuits
        self._neighbours = neighbours
        self._clients = clients
        self._policy = policy

    def on_probe(self, probe: Probe, origin: Side, now: float) -> None:
        """Take an outward probe. A local source's gets its route filled in."""
        circuit = self._circuits.get(probe.circuit)
        if not origin.is_local:
            self._on_neighbours_probe(probe, origin, circuit, now)
        elif circuit and circuit.upstream is origin:
            probe.body, probe.hop, probe.terms = circuit.body, 0, self._terms
            _renew(circuit, probe, now)
            if circuit.downstream is None:
                circuit.set_downstream(self._fork(circuit.route, 0))
        else:
            raise PacketError("no_circuit")

    def _fork(self, route: Route, hop: int) -> Fork:
        return Fork(route, hop, self._control.algorithm, self._next_side)

    def _next_side(self, route: Route, hop: int) -> Side:
        if hop == len(route.hops) - 1:
            return self._find_listener(route)
        here = quote(self._node)
        if hop and not self._neighbours.relays:
            raise Unroutable("no_route", f"the file of {here} gives it relay = false.")
        if (onward := self._neighbours.at_hop(name := route.hops[hop + 1])) is None:
            raise Unroutable("no_route", f"the file of {here} has no link to {quote(name)}.")
        return onward

    def _on_neighbours_probe(
        self, probe: Probe, origin: Neighbour, circuit: Circuit | None, now: float
    ) -> None:
        if circuit and circuit.upstream is not origin and (circuit.flow or not probe.body):
            raise PacketError("no_circuit")
        if probe.terms != self._terms:
            raise self._mismatch(origin)
        before = circuit and (circuit.route, circuit.downstream)
        known = circuit and (circuit.upstream, circuit.hop, circuit.body)
        if circuit is None or known != (origin, probe.hop, probe.body):
            circuit = self._circuits[probe.circuit] = self._build(probe, origin, circuit, now)
        _renew(circuit, probe, now)
        if circuit.hop == len(circuit.route.hops) - 1 and not circuit.route.branches:
            try:
                circuit.set_downstream(self._find_listener(circuit.route))
            except Unroutable:
                circuit.set_downstream(None)
                raise
            if (route := circuit.route, circuit.downstream) != before:
                flow = (circuit.downstream, route.hops[0], route.first_circuit(probe.circuit))
                self._policy.police(circuit, flow, self._policy.reverse_wish(route), now)

    def _mismatch(self, origin: Neighbour) -> Unroutable:
        control, here = self._control, quote(self._node)
        law = f"{control.name} {control.algorithm.terms}".strip()
        return Unroutable(
            "mismatch",
            f"the files of {quote(origin.link.head)} and {here} differ in algorithm, unit or "
            f"packet_size. {here} has {law}, {control.unit} and {self._packet_size}.",
        )

    def _find_listener(self, route: Route) -> Side:
        listener = self._clients.listeners.get(route.port)
        if listener and listener.payload_kind == route.payload_kind:
            return listener.client
        place = describe_port(route.port, self._node)
        if isinstance(route.port, str):
            text = f"{place} is not running. Start ofc up there, or see what it has logged."
            raise Unroutable("no_sink", text)
        wanted = _SERVERS.get(route.payload_kind, "its server")
        if listener:
            found = _SERVERS.get(listener.payload_kind, "another kind of server")
            raise Unroutable("no_sink", f"{place} has {found}, and this flow needs {wanted}.")
        what = "nobody" if route.payload_kind else "no sink"
        raise Unroutable("no_sink", f"{what} listens on {place}. Start {wanted} there.")

    def _build(self, probe: Probe, origin: Neighbour, old: Circuit | None, now: float) -> Circuit:
        route, body = _decoded(probe.body)
        if old and not _replaces(old, route, probe, origin):
            raise PacketError("no_circuit")
        nodes = folded_nodes(route.hops)
        if not 0 < probe.hop < len(nodes) or len(set(nodes)) < len(nodes):
            raise PacketError
        here = quote(self._node)
        if nodes[probe.hop - 1 : probe.hop + 1] != [fold(origin.link.head), fold(self._node)]:
            text = f"a probe for {quote(nodes[probe.hop])} reached {here}. Do the files agree?"
            raise Unroutable("no_route", text)
        try:
            self._policy.check_origin(route, probe.hop)
        except InputError as error:
            raise Unroutable("no_route", f"the file of {here} {error}") from None
        if old is None and len(self._circuits) >= limits.CIRCUITS:
            raise Unroutable("full", f"node {here} is at its limit of {limits.CIRCUITS} circuits.")
        onward: Side | Fork | None = None
        if route.branches:
            onward = self._fork(route, probe.hop)
        elif probe.hop + 1 < len(nodes):
            onward = self._next_side(route, probe.hop)
        circuit = Circuit(probe.circuit, route, body, probe.hop, origin, onward)
        circuit.traffic_class = self._policy.class_of(route)
        if old:
            circuit.inherit(old, now)
        return circuit


@lru_cache(maxsize=64)
def _decoded(body: bytes) -> tuple[Route, bytes]:
    """The circuits of a service's many connections share one route, and its bytes."""
    return unpack(body, Route), body


def _renew(circuit: Circuit, probe: Probe, now: float) -> None:
    circuit.keep_until(now + probe.lifetime_s)
    if probe.closing:
        circuit.closed_by = probe.number
    elif circuit.closed_by is not None and probe.reopens(circuit.closed_by):
        circuit.closed_by = None


def _replaces(circuit: Circuit, route: Route, probe: Probe, origin: Neighbour) -> bool:
    """Whether a probe with another route is a later one of the same flow."""
    old = circuit.route
    same = (old.hops[0], old.port, old.flow) == (route.hops[0], route.port, route.flow)
    if not (same or origin is circuit.upstream):
        return False
    lead = 1 if circuit.last_number is None else serial_gap(probe.number, circuit.last_number, 16)
    return (lead, serial_gap(route.moves, old.moves, 8)) >= (0, 0)
