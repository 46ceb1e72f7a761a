"""Chooses the paths of the flows that start at this node, and installs their circuits.

A circuit whose route has changed is returned to the caller, which must send its probe again so
that the other daemons learn of the change.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress

import msgspec

from ofcproto import limits
from ofcproto.errors import InputError, quote
from ofcproto.laws.classes import DEFAULT_CLASS
from ofcproto.model.hops import Hops, link_labels, node_of
from ofcproto.model.network import Network, encode_route, hops_of
from ofcproto.model.routes import bonded_paths, shortest_paths
from ofcproto.model.trees import pack_tree
from ofcproto.names import describe_port, is_service, parse_name
from ofcproto.node.circuits import Circuit, CircuitTable, LocalFlow
from ofcproto.node.clients import LocalClient
from ofcproto.node.neighbour import NeighbourTable
from ofcproto.node.policy import Policy
from ofcproto.node.tree_routing import far_nodes, plan_tree
from ofcproto.wire.messages import Open
from ofcproto.wire.packets import Route, Wish

# The count of moves that makes a route's encoding longest.
_MAX_MOVES = 255

_SERVICE_KINDS = {
    "stream": "TCP connections. Reach it with ofc connect or ofc forward",
    "datagram": "UDP datagrams. Reach it with ofc forward --udp",
    "files": "files. Reach it with ofc send",
}


def fixed_paths(request: Open) -> Sequence[Hops]:
    """The paths that a client has chosen itself, if any."""
    return request.routes or ([request.hops] if request.hops else [])


class PathSelector:
    """Source routing: the first daemon picks a flow's whole path from the network file."""

    def __init__(
        self,
        network: Network,
        node: str,
        circuits: CircuitTable,
        neighbours: NeighbourTable,
        policy: Policy,
    ) -> None:
        self.network = network
        self._node = node
        self._circuits = circuits
        self._neighbours = neighbours
        self.policy = policy
        self.shortcut: Callable[[LocalFlow, int, str, Hops, float], Hops | None] = lambda *_: None
        """Gives a lane a direct link that the file lacks, if there is a good one."""

    def plan(
        self, request: Open, client: LocalClient, old: LocalFlow | None, now: float
    ) -> LocalFlow:
        """A flow keeps its paths while they exist, since other hosts may not know a new one yet."""
        network, node = self.network, self._node
        network.control.algorithm.check_utility(request.utility)
        if len(far_nodes(request, network)) > 1:
            is_running = bool(old and old.branches and old.request.receivers == request.receivers)
            hops, branches = pack_tree(plan_tree(request, network, node, is_running))
            return LocalFlow(request, client, [hops], branches=branches)
        if len(fixed := fixed_paths(request)) > limits.PATHS:
            raise InputError(f"a flow can have {limits.PATHS} paths. Give fewer.")
        if fixed:
            paths = [self._checked(request.to, hops) for hops in fixed]
            for index, hops in enumerate(paths):
                if hops in paths[:index]:
                    raise InputError(f"the path {quote(hops)} is given twice. Remove one.")
            return LocalFlow(request, client, paths)
        paths = [hops_of(network.path(node, request.to))]
        asked = old and (old.request.to, old.request.paths, fixed_paths(old.request))
        kept = old.paths if old and asked == (request.to, request.paths, []) else []
        if old and kept and all(map(self._exists, kept)):
            return LocalFlow(request, client, kept, old.down)
        if request.paths > 1:
            paths = [*map(hops_of, shortest_paths(network, node, request.to, request.paths))]
        elif request.bonds and network.control.algorithm.has_classes:  # the papers' laws take one
            running = self._circuits.get(request.circuit) if old else None
            is_redundant = network.is_redundant(self.policy.grant_class(request, running, now)[0])
            paths = [*map(hops_of, bonded_paths(network, node, request.to, is_redundant))]
        # A lane that has no path left keeps its place, and carries nothing.
        spare = (hops for hops in paths if hops not in kept)
        paths = [hops if self._exists(hops) else next(spare, hops) for hops in kept] or paths
        return LocalFlow(request, client, paths)

    def detour(self, to: str, dead_links: Collection[str]) -> Hops | None:
        """The shortest path that avoids some links, if there is one."""
        paths = shortest_paths(self.network, self._node, to, 1, dead_links)
        return hops_of(paths[0]) if paths else None

    def is_shortcut(self, hops: Hops) -> bool:
        """Whether a path is a direct link that the file lacks."""
        return len(hops) == 2 and link_labels(hops)[0] not in self.network.links

    def _checked(self, to: str, hops: Hops) -> Hops:
        """A client may choose a path of the file, or a direct link that this node has now."""
        if hops == (self._node, self.network.node(to)) and self._neighbours.at_hop(hops[1]):
            return hops
        return hops_of(self.network.path(self._node, to, hops))

    def _exists(self, hops: Hops) -> bool:
        with suppress(InputError):
            return hops_of(self.network.path(hops[0], node_of(hops[-1]), hops)) == hops
        return False

    def install(self, flow: LocalFlow, now: float) -> list[Circuit]:
        """Make or change a flow's circuits. One that is on a detour stays there."""
        request, olds = flow.request, self._circuits.of_flow(flow)
        running = next((old for old in olds if old and old.last_number is not None), None)
        wish, wish_note = self.policy.grant(request, running is not None, now)
        traffic_class, class_note = self.policy.grant_class(request, running, now)
        flow.note = f"{class_note} {wish_note}".strip()
        # The last daemon polices the reverse direction, so it needs the flow's weight too.
        carried = wish if request.payload_kind and self.policy.is_policing else Wish()
        name, port, routes = parse_name(request.flow), request.port, []
        if is_service(port):
            port = self._service_name(request, port)
        for lane, (hops, old) in enumerate(zip(flow.paths, olds, strict=True)):
            if old and old.flow and old.flow.paths[lane] == hops and self._exists(old.route.hops):
                hops = old.route.hops
            now_on = old.route.hops if old else hops
            hops = self.shortcut(flow, lane, traffic_class, now_on, now) or hops
            route = Route(
                hops=hops,
                port=port,
                flow=name,
                payload_kind=request.payload_kind,
                wish=carried,
                lane=lane,
                moves=_MAX_MOVES,
                traffic_class="" if traffic_class == DEFAULT_CLASS else traffic_class,
                branches=flow.branches,
            )
            encode_route(route)  # refuses one that is too long, before anything has changed
            routes.append(route)
        changed = []
        for route, old in zip(routes, olds, strict=True):
            circuit = self._install_circuit(flow, route, now)
            self.policy.police(circuit, (flow.client, name), wish, now)
            if old and old.body != circuit.body:
                changed.append(circuit)
        return changed

    def _service_name(self, request: Open, written: str) -> str:
        """The name as the file spells it, if the flow is of the kind that the service takes."""
        service = self.network.service(request.to, written)
        if service.payload_kind != request.payload_kind:
            what = _SERVICE_KINDS[service.payload_kind]
            raise InputError(f"{describe_port(service.name, service.node)} takes {what}.")
        return service.name

    def move(self, circuit: Circuit, hops: Hops, now: float) -> Circuit:
        assert circuit.flow
        route = msgspec.structs.replace(circuit.route, hops=hops)
        return self._install_circuit(circuit.flow, route, now)

    def _install_circuit(self, flow: LocalFlow, route: Route, now: float) -> Circuit:
        number = flow.circuit_numbers[route.lane]
        old = self._circuits.get(number)
        moves = (old.route.moves + (old.route.hops != route.hops)) & 0xFF if old else 0
        route = msgspec.structs.replace(route, moves=moves)
        onward = None if route.branches else self._neighbours.at_hop(route.hops[1])
        circuit = Circuit(number, route, encode_route(route), 0, flow.client, onward, flow)
        circuit.traffic_class = self.policy.class_of(route)
        if old:
            circuit.inherit(old, now)
        self._circuits[number] = circuit
        return circuit

    def configure(self, network: Network, now: float) -> list[Circuit]:
        """Follow a changed file. A flow that has no path left is refused at its next request."""
        self.network, circuits, changed = network, self._circuits, []
        for number, circuit in list(circuits.items()):
            if (flow := circuit.flow) is None or circuits.get(number) is not circuit:
                continue
            with suppress(InputError):
                if circuits.is_whole(flow):
                    changed += self.install(self.plan(flow.request, flow.client, flow, now), now)
            if circuits[number] is circuit:
                del circuits[number]
        return changed
