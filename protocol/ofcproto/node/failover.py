"""Moves local flows round dead links, and back when their own paths work again.

A link that is out of quota for a class, or that a standby has replaced, counts as dead too.

A notice tells of a dead link, and a trace that gets through tells of a healed path, so no daemon
needs to know the state of the whole network. A circuit keeps its number, so its ends need not know.
"""

import math
from contextlib import suppress
from weakref import WeakKeyDictionary

from ofcproto.errors import InputError, PacketError, quote
from ofcproto.model.hops import Hops, link_labels
from ofcproto.node.circuits import Circuit, CircuitTable, LocalFlow, Side
from ofcproto.node.forwarding import Forwarder
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.routing import PathSelector, fixed_paths
from ofcproto.node.tracer import Tracer
from ofcproto.wire.packets import Notice
from ofcproto.wire.trains import Train

# How long a link is avoided after a notice. Notices keep coming while a flow is stuck on it.
_AVOID_S = 10.0
_SEARCH_GAP_S = 0.25
_STANDING_BY = "link {} is a standby, and carries flows only while the others beside it fail."
# A path must pass this many checks in a row, so that a link that flaps is left alone.
_HEALTHY_CHECKS = 3


class Failover:
    """Acts on dead links: it moves a local circuit, and notifies the source of any other."""

    def __init__(
        self, circuits: CircuitTable, selector: PathSelector, forwarder: Forwarder, tracer: Tracer
    ) -> None:
        self._circuits = circuits
        self._selector = selector
        self._forwarder = forwarder
        self._tracer = tracer
        self._dead_s: dict[tuple[str, str], float] = {}
        """When each link was last reported dead, for each class."""
        self._standings: WeakKeyDictionary[Neighbour, object] = WeakKeyDictionary()
        self._detours: dict[tuple[str, str], tuple[Hops | None, float]] = {}
        """The result and the time of the latest search for each destination and class."""
        self._passes: dict[Hops, int] = {}

    def review(self, neighbour: Neighbour, now: float) -> None:
        """If a link's standing has changed, act at once for it and for those parallel to it."""
        peer, standing = neighbour.peer, neighbour.peer.standing
        if self._standings.setdefault(neighbour, standing) == standing:
            return
        self._standings[neighbour] = standing
        for circuit in list(self._circuits.values()):
            onward = circuit.downstream
            if isinstance(onward, Neighbour) and not circuit.closed:
                if (onward is neighbour or onward.peer in peer.parallel) and circuit.refusal:
                    self.on_stuck(circuit, now)
                elif onward.peer in peer.parallel and onward.link.standby:
                    self.announce(circuit, now)

    def on_stuck(self, circuit: Circuit, now: float) -> None:
        """Take a circuit that should leave its next link."""
        neighbour, code = circuit.downstream, circuit.refusal
        assert isinstance(neighbour, Neighbour)
        label = neighbour.link.label
        if not self._avoid(circuit, code, label, now):
            is_idle = code == "standby"
            text = _STANDING_BY.format(quote(label)) if is_idle else neighbour.health.remark(now)
            notice = Notice(circuit.number, code, text, label)
            circuit.upstream.send_control(Train.single(notice.encode()), now)

    def on_notice(self, packet: Train, origin: Side, now: float) -> None:
        """A notice goes on to its source, unless a detour makes it needless."""
        notice = Notice.decode(packet.data)
        if fork := self._circuits.fork_of(notice.circuit):
            fork.on_notice(notice, origin, now)
            return
        circuit, _ = self._circuits.lookup(notice.circuit, origin, True, now)
        if not (notice.link and self._avoid(circuit, notice.code, notice.link, now)):
            self._forwarder.forward_answer(packet, origin, True, now)

    def announce(self, circuit: Circuit, now: float) -> None:
        """Send a circuit's latest probe again, so that its new route takes effect at once."""
        if circuit.last_probe and not circuit.closed:
            with suppress(PacketError):
                packet = circuit.last_probe
                if stuck := self._forwarder.forward_probe(packet, circuit.upstream, now):
                    self.on_stuck(stuck, now)

    def _avoid(self, circuit: Circuit, code: str, label: str, now: float) -> bool:
        """Try to take a circuit off a link, and return whether its source need not be told."""
        flow, lane = circuit.flow, circuit.route.lane
        hops = circuit.route.hops
        if flow and self._selector.is_shortcut(hops) and not fixed_paths(flow.request):
            if label in link_labels(hops):
                self.announce(self._selector.move(circuit, flow.paths[lane], now), now)
            return True
        if not flow or label not in self._selector.network.links or fixed_paths(flow.request):
            return code == "poor" and flow is not None
        if code == "standby":
            return self._leave_standby(circuit, flow, label, now)
        if code == "poor" and len(flow.paths) > 1:
            return True  # its split between paths already allows for loss
        if (label, circuit.traffic_class) not in self._dead_s:
            self._detours.clear()
        self._dead_s[label, circuit.traffic_class] = now
        if label not in link_labels(circuit.route.hops):
            return True  # a late notice from the path that it has left
        flow.down.add(lane)
        if len(flow.down) == len(flow.paths) and (detour := self._detour(circuit, flow, now)):
            with suppress(InputError):
                flow.down.discard(lane)
                self.announce(self._selector.move(circuit, detour, now), now)
                return True
        return code == "poor"

    def _leave_standby(self, circuit: Circuit, flow: LocalFlow, label: str, now: float) -> bool:
        """The standby is not needed, so a link beside it works, whatever was last heard of it."""
        links, lane = self._selector.network.links, circuit.route.lane
        name = circuit.traffic_class
        for link in self._selector.network.outgoing[links[label].tail]:
            if link.head == links[label].head and (link.label, name) in self._dead_s:
                del self._dead_s[link.label, name]
                self._detours.clear()
        if label in link_labels(flow.paths[lane]):
            flow.down.add(lane)
        elif label in link_labels(circuit.route.hops):
            self.announce(self._selector.move(circuit, flow.paths[lane], now), now)
        return True

    def _detour(self, circuit: Circuit, flow: LocalFlow, now: float) -> Hops | None:
        to, traffic_class = self._selector.network.node(flow.request.to), circuit.traffic_class
        hops, searched_s = self._detours.get((to, traffic_class), (None, -math.inf))
        if now - searched_s > _SEARCH_GAP_S:
            dead = [label for label, each in self._dead_s if each == traffic_class]
            hops = self._selector.detour(to, dead)
            self._detours[to, traffic_class] = (hops, now)
        return hops

    def forget_detours(self) -> None:
        """Call it when the file has changed."""
        self._detours.clear()

    def restore_paths(self, now: float) -> None:
        """Move circuits back to their own paths where those work. Call it twice a second."""
        self._dead_s = {key: at_s for key, at_s in self._dead_s.items() if now - at_s < _AVOID_S}
        diverted = [
            (circuit, own)
            for circuit in self._circuits.values()
            if circuit.flow
            and (own := circuit.flow.paths[circuit.route.lane]) != circuit.route.hops
            and not self._selector.is_shortcut(circuit.route.hops)
        ]
        paths = {own for _, own in diverted}
        passed = self._tracer.check(paths, now)
        self._passes = {own: self._passes.get(own, 0) + 1 for own in paths & passed}
        for circuit, own in diverted:
            passes = self._passes.get(own, 0)
            if passes >= _HEALTHY_CHECKS or (passes and circuit.flow and circuit.flow.down):
                for label in link_labels(own):
                    self._dead_s.pop((label, circuit.traffic_class), None)
                self.announce(self._selector.move(circuit, own, now), now)
