"""Moves a node's own flows to the direct links that the file lacks, and back to their relays."""

from collections.abc import Callable
from contextlib import suppress

from ofcproto.errors import InputError
from ofcproto.laws.classes import DEFAULT_CLASS
from ofcproto.model.hops import Hops, node_of
from ofcproto.node.circuits import Circuit, CircuitTable, LocalFlow
from ofcproto.node.direct.link import FRESH_S, LATE_S, DirectLink
from ofcproto.node.direct.table import QUICK_TICK_S, LinkTable
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.routing import PathSelector, fixed_paths


class Shortcuts:
    """Such a link carries only flows between its two ends, so no other node needs to know of it."""

    def __init__(
        self,
        node: str,
        links: LinkTable,
        circuits: CircuitTable,
        selector: PathSelector,
        announce: Callable[[Circuit, float], None],
    ) -> None:
        self._node = node
        self._links = links
        self._circuits = circuits
        self._selector = selector
        self._announce = announce
        selector.shortcut = self.shortcut

    def steer(self, now: float) -> None:
        for circuit in list(self._circuits.values()):
            for side in circuit.upstream, circuit.downstream:
                if isinstance(side, Neighbour) and (direct := self._links.get(side.link.label)):
                    direct.used_s = now
            if (flow := circuit.flow) and not (circuit.closed or fixed_paths(flow.request)):
                lane, hops = circuit.route.lane, circuit.route.hops
                better = self.shortcut(flow, lane, circuit.traffic_class, hops, now)
                if better != hops and (better or self._selector.is_shortcut(hops)):
                    moved = self._selector.move(circuit, better or flow.paths[lane], now)
                    self._announce(moved, now)

    def shortcut(
        self, flow: LocalFlow, lane: int, traffic_class: str, hops: Hops, now: float
    ) -> Hops | None:
        """The direct way for a lane that now follows `hops`, if that is the one to take."""
        own, file = flow.paths[lane], self._links.file
        if not file.direct or len(own) < 3 or flow.branches or fixed_paths(flow.request):
            return None
        if (direct := self._links.find(node_of(own[-1]), now)) is None:
            return None
        if len(flow.down) == len(flow.paths):
            direct.relay_failed_s = now
        way = self._way(direct, traffic_class, self._selector.is_shortcut(hops), now)
        if not way or len(flow.paths) == 1:
            return way
        # Other lanes use other lines, which bonding and second copies still need.
        if direct.is_on_lan:
            return None if lane and file.is_redundant(traffic_class) else way
        return way if (own[1], own[-1]) == (direct.path[1], direct.path[-1]) else None

    def _way(self, direct: DirectLink, traffic_class: str, is_on: bool, now: float) -> Hops | None:
        """Note that the link is wanted, and return it if it should be used."""
        if not direct.is_wanted(now):
            self._links.wake(now)
        direct.wanted_s = direct.used_s = now
        neighbour = self._links.working(direct, now)
        if not neighbour or direct.is_on_lan is None or neighbour.peer.refusal(traffic_class):
            return None
        if not is_on and now - neighbour.keepalive.heard_s > FRESH_S:
            neighbour.peer.test(now)
            self._links.wake(now + QUICK_TICK_S)
            return None
        left_s = LATE_S - neighbour.keepalive.overdue_s(now)
        self._links.wake(now + max(left_s, QUICK_TICK_S))
        if (direct.problem or left_s <= 0) and not direct.is_needed(now):
            return None
        return self._node, direct.link.head

    def for_ping(self, to: str, now: float) -> tuple[Hops | None, str]:
        """The direct way to a node, or else why there is none. A ping asks for it as flows do."""
        with suppress(InputError):
            if direct := self._links.find(self._links.file.path(self._node, to)[-1].head, now):
                way = self._way(direct, DEFAULT_CLASS, False, now)
                return way, "" if way else direct.problem
            if direct := self._links.get(self._links.file.path(self._node, to)[0].label):
                return None, direct.problem
        return None, ""
