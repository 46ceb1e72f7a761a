"""Chooses the paths of the flows that start at this node, and lays their circuits."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import msgspec

from ofcproto.errors import InputError, quote
from ofcproto.model.network import encode_route, hops_of
from ofcproto.model.routes import shortest_paths
from ofcproto.names import fold, parse_name
from ofcproto.node.circuits import Circuit, Flow
from ofcproto.node.policy import Policy
from ofcproto.node.state import NodeState
from ofcproto.wire.messages import Open
from ofcproto.wire.packets import Route, Wish
from ofcproto.wire.state_machine import Endpoint

Hops = tuple[str, ...]


def fixed_routes(request: Open) -> Sequence[Hops]:
    return request.routes or ([request.hops] if request.hops else [])


class PathSelector:
    def __init__(
        self, site: NodeState, police: Policy, repeat: Callable[[Circuit, float], None]
    ) -> None:
        """`repeat` sends a circuit's latest probe again."""
        self._site = site
        self._police = police
        self._repeat = repeat

    def plan(self, request: Open, client: Endpoint, old: Flow | None) -> Flow:
        """A flow keeps its paths while they exist: other hosts may not know a new one yet."""
        network, node = self._site.network, self._site.node
        network.control.algorithm.check_utility(request.utility)
        if fixed := fixed_routes(request):
            homes = [hops_of(network.path(node, request.to, hops)) for hops in fixed]
            for index, hops in enumerate(homes):
                if hops in homes[:index]:
                    raise InputError(f"the path {quote(hops)} is given twice. Remove one.")
            return Flow(request, client, homes)
        homes = [hops_of(network.path(node, request.to))]
        asked = old and (old.request.to, old.request.paths, fixed_routes(old.request))
        kept = old.homes if old and asked == (request.to, request.paths, []) else []
        if old and kept and all(map(self.exists, kept)):
            return Flow(request, client, kept, old.down)
        if request.paths > 1:
            homes = [*map(hops_of, shortest_paths(network, node, request.to, request.paths))]
        # A lane that has no path left keeps its place, and carries nothing.
        spare = (hops for hops in homes if hops not in kept)
        homes = [hops if self.exists(hops) else next(spare, hops) for hops in kept] or homes
        return Flow(request, client, homes)

    def exists(self, hops: Hops) -> bool:
        with suppress(InputError):
            return (
                hops_of(self._site.network.path(hops[0], hops[-1].partition(":")[0], hops)) == hops
            )
        return False

    def lay(self, flow: Flow, now: float) -> None:
        """Make or change a flow's circuits. One that is on a detour stays there."""
        request, table = flow.request, self._site.tables.circuits
        olds = [table.get(flow.number(lane)) for lane in range(len(flow.homes))]
        wish = self._police.grant(request, any(old and old.probe for old in olds), now)
        told = wish if request.payload_kind and self._police.active else Wish()
        name, routes = parse_name(request.flow), []
        for lane, (hops, old) in enumerate(zip(flow.homes, olds, strict=True)):
            if old and old.flow and old.flow.homes[lane] == hops and self.exists(old.route.hops):
                hops = old.route.hops
            routes.append(
                route := Route(hops, request.port, name, request.payload_kind, told, lane, 255)
            )
            encode_route(route)  # refuses one that is too long, before anything has changed
        circuits = [self._install(flow, route, now) for route in routes]
        for circuit, old in zip(circuits, olds, strict=True):
            self._police.enrol(circuit, (flow.client, name), wish, now)
            if old and old.body != circuit.body:
                # The last daemon must know a new weight before the reverse data follows it.
                self._repeat(circuit, now)

    def move(self, circuit: Circuit, hops: Hops, now: float) -> None:
        assert circuit.flow
        route = msgspec.structs.replace(circuit.route, hops=hops)
        self._repeat(self._install(circuit.flow, route, now), now)

    def _install(self, flow: Flow, route: Route, now: float) -> Circuit:
        site, number = self._site, flow.number(route.lane)
        old = site.tables.circuits.get(number)
        moves = (old.route.moves + (old.route.hops != route.hops)) & 0xFF if old else 0
        route = msgspec.structs.replace(route, moves=moves)
        outlet = site.by_hop.get(fold(route.hops[1]))
        circuit = Circuit(route, encode_route(route), 0, flow.client, outlet, 0.0, flow)
        if old:
            circuit.inherit(old, now)
        site.tables.circuits[number] = circuit
        return circuit

    def refit(self, now: float) -> None:
        """Follow a changed file. A flow that has no path left is refused at its next request."""
        table = self._site.tables.circuits
        for number, circuit in list(table.items()):
            if (flow := circuit.flow) is None or table.get(number) is not circuit:
                continue
            lanes = [table.get(flow.number(lane)) for lane in range(len(flow.homes))]
            with suppress(InputError):
                if all(lane and lane.flow is flow for lane in lanes):
                    self.lay(self.plan(flow.request, flow.client, flow), now)
            if table[number] is circuit:
                del table[number]
