"""What a node's flows may ask for, and which of its circuits are policed."""

import math
from collections.abc import Hashable
from contextlib import suppress

import msgspec

from ofcproto import limits
from ofcproto.errors import InputError, quote
from ofcproto.events import ClassDenied, EventQueue, FlowCapped, PolicingOff
from ofcproto.laws.classes import DEFAULT_CLASS
from ofcproto.laws.utilities import CAPPABLE, Demand, Preference
from ofcproto.model.classes import Cap
from ofcproto.model.hops import Hops, link_labels, node_of
from ofcproto.model.network import Network
from ofcproto.names import fold, is_service
from ofcproto.node.circuits import Circuit, CircuitTable
from ofcproto.node.clients import LocalClient
from ofcproto.node.policing import CircuitPolicer, FlowPolicer
from ofcproto.node.tree_routing import far_nodes
from ofcproto.units import format_rate
from ofcproto.wire.messages import Open
from ofcproto.wire.packets import Route, Wish


class Policy:
    """Applies `[caps]` to both ends of each flow, and keeps a policer for each local flow."""

    def __init__(self, network: Network, node: str, events: EventQueue) -> None:
        self.is_policing = network.control.algorithm.follows_price
        self.policers: dict[Hashable, FlowPolicer] = {}
        self._network = network
        self._node = node
        self._events = events

    def configure(self, network: Network, now: float) -> None:
        self._network = network
        if not self.is_policing:
            has_cap = self._node in network.caps
            self._events.add_limited(PolicingOff(network.control.name, has_cap), str(has_cap), now)

    def grant(self, request: Open, is_running: bool, now: float) -> tuple[Wish, str]:
        """Return what a local flow may have, and why if the far node's cap makes that less.

        A new flow that asks for more than this node's cap is refused. One that is running is held.
        """
        wish, rule = self._within_cap(self._node, request.wish)
        if rule and not is_running:
            raise InputError(f"{rule}. Ask for less, or change [caps] in its file.")
        if rule:
            self._events.add_limited(FlowCapped(request.flow, rule), "", now)
        note = ""
        for to in self._far_nodes(request):
            wish, rule = self._within_cap(to, wish)
            note = f"{rule} by [caps], and flows to it are held to that." if rule else note
        return wish, note

    def _far_nodes(self, request: Open) -> list[str]:
        return [self._spelt(to) for to in far_nodes(request, self._network)]

    def far_limits(self, request: Open) -> tuple[float | None, float | None]:
        """The largest weight and minimum rate that a local flow's far nodes allow, if limited."""
        caps = [self._network.caps.get(to, Cap()) for to in self._far_nodes(request)]
        weight = min(cap.weight for cap in caps)
        min_rate_bps = min(cap.min_rate_bps(self._network.packet_size) for cap in caps)
        return (
            weight if weight < math.inf else None,
            min_rate_bps if min_rate_bps < math.inf else None,
        )

    def reverse_wish(self, route: Route) -> Wish:
        """What the replies of a flow that ends here may have, whatever its first daemon granted."""
        wish, _ = self._within_cap(self._spelt(route.hops[0]), route.wish)
        return self._within_cap(self._node, wish)[0]

    def _spelt(self, node: str) -> str:
        with suppress(InputError):  # another host may have a newer file
            return self._network.node(node)
        return node

    def _within_cap(self, node: str, wish: Wish) -> tuple[Wish, str]:
        """The wish cut down to a node's cap, and the rule that it broke, if any."""
        if (cap := self._network.caps.get(node)) is None:
            return wish, ""
        min_rate_bps = cap.min_rate_bps(self._network.packet_size)
        keeps_utility = wish.utility in CAPPABLE or cap.weight == math.inf
        if wish.weight > cap.weight:
            allowed = f"weights up to {cap.weight:g}"
        elif wish.min_rate_bps > min_rate_bps:
            allowed = f"minimum rates up to {format_rate(min_rate_bps)}"
        elif not keeps_utility:
            allowed = "the utilities log and log1p"
        else:
            return wish, ""
        held = msgspec.structs.replace(
            wish,
            weight=min(wish.weight, cap.weight),
            utility=wish.utility if keeps_utility else "log",
            min_rate_bps=min(wish.min_rate_bps, min_rate_bps),
            alpha=wish.alpha if keeps_utility else None,
        )
        return held, f"node {quote(node)} allows only {allowed}"

    def grant_class(self, request: Open, running: Circuit | None, now: float) -> tuple[str, str]:
        """Return a local flow's class, and why if that is not the one that it asked for.

        If this node's cap forbids the class, a new flow is refused instead. One that is running
        stays where it was, if it still may.
        """
        if is_service(request.port):
            service = self._network.service(request.to, request.port)
            given = self._network.service_class(service, self._node)
            if not request.traffic_class or fold(request.traffic_class) == fold(given):
                return given, ""
            return given, (
                f"the service {quote(service.name)} decides the class of its flows, which is "
                f"{quote(given)}. Change its class in the network file."
            )
        network, asked = self._network, request.traffic_class
        try:
            to = network.strictest(self._node, self._far_nodes(request), asked)
            given = network.class_between(self._node, to, asked)
        except InputError as error:
            if running is None:
                raise
            denial = ClassDenied(request.flow, self.class_of(running.route), str(error))
            self._events.add_limited(denial, "", now)
            return denial.traffic_class, denial.text
        if not asked or fold(asked) == fold(given):
            return given, ""
        return given, (
            f"[caps] does not allow node {quote(to)} the class {quote(asked)}, so flows to it "
            f"run in {quote(given)}."
        )

    def class_of(self, route: Route) -> str:
        """The class of any circuit, by this daemon's file. Every daemon applies `[caps]` to it."""
        network = self._network
        service = network.services.get(fold(route.port)) if isinstance(route.port, str) else None
        if not (service or route.traffic_class or network.caps):
            return DEFAULT_CLASS
        origin, to = self._spelt(route.hops[0]), self._spelt(node_of(route.hops[-1]))
        if service and to == service.node:
            return network.service_class(service, origin)
        try:
            return network.class_between(origin, to, route.traffic_class)
        except InputError:
            return network.class_between(origin, to, "")

    def check_members(self, hops: Hops) -> None:
        """In a signed network, refuse a path with a node that is removed, or has yet to join.

        A relay may not have heard of a removal. Unsigned files may differ from host to host.
        """
        network = self._network
        if not network.signing_key:
            return
        for name in map(node_of, hops):
            with suppress(InputError):
                if not network.options(network.node(name)).invitation:
                    continue
            raise InputError(f"has no member called {quote(name)}.")

    def check_origin(self, route: Route, hop: int) -> None:
        """Refuse a route that, by this daemon's file, cannot have led here from its first node.

        A neighbour could otherwise pass its own flow off as one that it relays for any other node.
        """
        network = self._network
        self.check_members(route.hops)
        if hop < 2 or not network.node_options:
            return
        for name in map(node_of, route.hops[1:hop]):
            if any(fold(name) == fold(barred) for barred in network.non_relays):
                raise InputError(f"gives {quote(name)} relay = false.")
        try:
            origin = network.node(route.hops[0])
        except InputError:
            return  # the file is unsigned, so another host may have a newer one
        if network.options(origin).public_key:
            for label in link_labels(route.hops[:hop]):
                try:
                    network.link(label)
                except InputError:
                    raise InputError(f"has no link {quote(label)}.") from None

    def review(self, circuits: CircuitTable) -> None:
        """Hold open circuits to a changed file. The next probe of one that ends is told why."""
        for circuit in list(circuits.values()):
            try:
                if not circuit.flow:
                    self.check_origin(circuit.route, circuit.hop)
            except InputError:
                del circuits[circuit.number]
            else:
                circuit.traffic_class = self.class_of(circuit.route)

    def police(self, circuit: Circuit, flow: Hashable, wish: Wish, now: float) -> None:
        """Give a circuit its policer. Call it when one with a local client is new or changed."""
        client = circuit.upstream if circuit.flow else circuit.downstream
        if not self.is_policing or (isinstance(client, LocalClient) and not client.is_policed):
            circuit.set_policer(None)
            return
        demand = self._demand(wish)
        if (policer := self.policers.get(flow)) is None:
            policer = self.policers[flow] = FlowPolicer(self._network, demand, now)
        if (old := circuit.policer) is None or old.flow is not policer:
            circuit.set_policer(CircuitPolicer(policer, len(circuit.body), now))
            if old:
                old.flow.circuits.remove(old)
        policer.change_demand(demand, now)

    def _demand(self, wish: Wish) -> Demand:
        weight = min(max(wish.weight, limits.MIN_WEIGHT), limits.MAX_WEIGHT)
        alpha = wish.alpha and min(max(wish.alpha, limits.MIN_ALPHA), limits.MAX_ALPHA)
        low_bps = min(wish.min_rate_bps, limits.MAX_RATE_BPS)
        high_bps = min(wish.max_rate_bps, limits.MAX_RATE_BPS) if wish.max_rate_bps else math.inf
        unit_bps = self._network.unit_bps
        try:
            return Preference(wish.utility, weight, alpha, low_bps, high_bps).demand(unit_bps)
        except InputError:
            # A client's first request may lack what depends on the daemon's welcome.
            return Preference("log", weight).demand(unit_bps)

    def expire(self, circuits: CircuitTable) -> None:
        """Forget the policers of circuits that have gone."""
        live = {circuit.policer for circuit in circuits.values()} if self.policers else ()
        for policer in self.policers.values():
            policer.circuits = [each for each in policer.circuits if each in live]
        self.policers = {flow: each for flow, each in self.policers.items() if each.circuits}
