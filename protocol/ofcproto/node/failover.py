"""Moves local flows round dead links, and back when their own paths work again.

A notice tells of a dead link, and a trace that gets through tells of a healed path, so no daemon
needs to know the state of the whole network. A circuit keeps its number, so its ends need not know.
"""

import math
from contextlib import suppress
from itertools import pairwise

from ofcproto.errors import InputError
from ofcproto.model.network import hops_of
from ofcproto.model.routes import shortest_paths
from ofcproto.node.circuits import Circuit
from ofcproto.node.routing import Hops, PathSelector, fixed_routes
from ofcproto.node.state import NodeState
from ofcproto.node.tracer import Tracer

# How long a link is shunned after a notice. Notices keep coming while a flow is stuck on it.
_SHUN_S = 10.0
_SEARCH_GAP_S = 0.25
# A path must pass this many checks in a row, so that a link that flaps is left alone.
_HEALTHY_CHECKS = 3


class Failover:
    def __init__(self, site: NodeState, pilot: PathSelector, tracer: Tracer) -> None:
        self._site = site
        self._pilot = pilot
        self._tracer = tracer
        self._dead: dict[str, float] = {}
        """When each link was last reported dead."""
        self._ways: dict[str, tuple[Hops | None, float]] = {}
        """The latest search for each destination."""
        self._passes: dict[Hops, int] = {}

    def avoid(self, circuit: Circuit, label: str, now: float) -> bool:
        """Hear that a local circuit has met a dead link. Return whether it is rid of it."""
        flow, network = circuit.flow, self._site.network
        assert flow
        if label not in network.links or fixed_routes(flow.request):
            return False
        if label not in self._dead:
            self._ways.clear()
        self._dead[label] = now
        if label not in _labels(circuit.route.hops):
            return True  # a late notice from the path that it has left
        flow.down.add(circuit.route.lane)
        if len(flow.down) < len(flow.homes) or not (hops := self._way(flow.request.to, now)):
            return False
        with suppress(InputError):
            self._pilot.move(circuit, hops, now)
            flow.down.discard(circuit.route.lane)
            return True
        return False

    def _way(self, to: str, now: float) -> Hops | None:
        site = self._site
        hops, searched_s = self._ways.get(to := site.network.node(to), (None, -math.inf))
        if now - searched_s > _SEARCH_GAP_S:
            paths = shortest_paths(site.network, site.node, to, 1, self._dead)
            hops = hops_of(paths[0]) if paths else None
            self._ways[to] = (hops, now)
        return hops

    def forget(self) -> None:
        """Call it when the file has changed."""
        self._ways.clear()

    def check(self, now: float) -> None:
        """Call it about twice a second."""
        self._dead = {label: at_s for label, at_s in self._dead.items() if now - at_s < _SHUN_S}
        away = [
            (circuit, home)
            for circuit in self._site.tables.circuits.values()
            if circuit.flow
            and (home := circuit.flow.homes[circuit.route.lane]) != circuit.route.hops
        ]
        homes = {home for _, home in away}
        passed = self._tracer.check(homes, now)
        self._passes = {home: self._passes.get(home, 0) + 1 for home in homes & passed}
        for circuit, home in away:
            passes = self._passes.get(home, 0)
            if passes >= _HEALTHY_CHECKS or (passes and circuit.flow and circuit.flow.down):
                for label in _labels(home):
                    self._dead.pop(label, None)
                self._pilot.move(circuit, home, now)


def _labels(hops: Hops) -> list[str]:
    return [f"{tail.partition(':')[0]}>{head}" for tail, head in pairwise(hops)]
