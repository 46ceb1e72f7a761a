"""Answers local clients that open a flow or listen on a port."""

from collections.abc import Callable

from msgspec import structs

from ofcproto import limits
from ofcproto.errors import InputError, PacketError, quote
from ofcproto.laws.classes import DEFAULT_CLASS
from ofcproto.names import EVERYONE, IP_PORT, Address, describe_port, is_service
from ofcproto.node.amending import check_amendment
from ofcproto.node.circuits import CircuitTable, LocalFlow
from ofcproto.node.clients import ClientTable, Listener, LocalClient
from ofcproto.node.failover import Failover
from ofcproto.node.routing import PathSelector
from ofcproto.wire.messages import (
    REGISTRATION_S,
    Amend,
    Bye,
    Check,
    Listen,
    Message,
    Open,
    Refusal,
    Settings,
    Welcome,
)

# How long the holder of a port has to show that it is alive, when another client wants the port.
CHALLENGE_S = 0.3


class Registrar:
    """Grants or refuses each request. Clients repeat their requests to keep them in force."""

    def __init__(
        self,
        node: str,
        settings: Settings,
        clients: ClientTable,
        circuits: CircuitTable,
        selector: PathSelector,
        failover: Failover,
        sockets: Callable[[], list[Address]],
    ) -> None:
        self._node = node
        self._settings = settings
        self._clients = clients
        self._circuits = circuits
        self._selector = selector
        self._failover = failover
        self._sockets = sockets

    def on_request(self, request: Message, client: LocalClient, now: float) -> None:
        registered = self._clients.registered
        if len(registered) >= limits.CLIENTS and client.endpoint not in registered:
            client.reply(self._full(f"{limits.CLIENTS} clients"))
            return
        match request:
            case Open():
                client.reply(self._open(request, client, now))
            case Listen():
                client.reply(structs.replace(self._listen(request, client, now), port=request.port))
            case Amend():
                client.reply(check_amendment(request, self._circuits, self._selector.policy, now))
            case Bye():
                self._clients.release(request.port, client)
            case _:
                raise PacketError

    def _full(self, limit: str, circuit: int | None = None) -> Refusal:
        return Refusal("full", f"node {quote(self._node)} is at its limit of {limit}.", circuit)

    def _open(self, request: Open, client: LocalClient, now: float) -> Message:
        table, device = self._circuits, self._clients.listeners.get(request.port)
        if device and client.is_policed and not device.client.is_policed:
            text = "this node's IP packets come only from its device. Is another ofc up running?"
            return Refusal("bad_request", text, request.circuit)
        flow = first.flow if (first := table.get(request.circuit)) else None
        if not (flow and (flow.client, flow.request) == (client, request) and table.is_whole(flow)):
            try:
                flow = self._selector.plan(request, client, flow, now)
                if refusal := self._check_circuits(flow):
                    return refusal
                for changed in self._selector.install(flow, now):
                    self._failover.announce(changed, now)
            except InputError as error:
                return Refusal("bad_request", str(error), request.circuit)
        circuits = [table[number] for number in flow.circuit_numbers]
        for circuit in circuits:
            circuit.keep_until(now + REGISTRATION_S)
        self._clients.register(client, now)
        is_classed = request.traffic_class or circuits[0].traffic_class != DEFAULT_CLASS
        is_redundant = self._selector.network.is_redundant(circuits[0].traffic_class)
        return Welcome(
            self._node,
            self._settings,
            request.circuit,
            circuits[0].route.hops,
            max(len(circuit.body) for circuit in circuits),
            tuple(circuit.route.hops for circuit in circuits),
            circuits[0].traffic_class if is_classed else "",
            flow.note,
            *self._selector.policy.far_limits(request),
            branches=flow.branches,
            redundant=is_redundant,
        )

    def _check_circuits(self, flow: LocalFlow) -> Refusal | None:
        first, held = flow.request.circuit, self._circuits.of_flow(flow)
        for circuit in filter(None, held):
            owner = circuit.flow and (circuit.flow.client, circuit.flow.request.circuit)
            if owner != (flow.client, first):
                return Refusal("conflict", "the circuit's number is taken. Try again.", first)
        if len(self._circuits) + held.count(None) > limits.CIRCUITS:
            return self._full(f"{limits.CIRCUITS} circuits", first)
        return None

    def _listen(self, request: Listen, client: LocalClient, now: float) -> Message:
        listeners, port = self._clients.listeners, request.port
        holder = listeners.get(port)
        if holder is None and len(listeners) >= limits.LISTENERS:
            return self._full(f"{limits.LISTENERS} sinks")
        if not (holder and holder.client is client):
            try:
                self._check_names(request)
            except InputError as error:
                return Refusal("bad_request", str(error))
        if holder and holder.client is not client and client.is_policed:
            if holder.challenged_s is None:
                holder.challenged_s = now
            if now - holder.challenged_s < CHALLENGE_S:
                # The newcomer keeps asking, and wins if the holder stays silent.
                holder.client.reply(Check(port))
                is_named = isinstance(port, str)
                advice = "Is another ofc up running?" if is_named else "Choose another --port."
                text = f"{describe_port(port, self._node)} is in use. {advice}"
                return Refusal("port_in_use", text)
        self._clients.hold(port, Listener(client, request.payload_kind, request.device))
        self._clients.register(client, now)
        # Both of these send UDP packets for other hosts, and must keep them from the daemon.
        is_forwarder = port == IP_PORT or request.payload_kind == "datagram"
        sockets = self._sockets() if is_forwarder else []
        return Welcome(
            self._node, self._settings, sockets=list(map(str, sockets)), held=len(client.ports)
        )

    def _check_names(self, request: Listen) -> None:
        network = self._selector.network
        for name in request.allow:
            if name != EVERYONE:
                network.node(name)
        if is_service(request.port):
            try:
                network.service(self._node, request.port)
            except InputError:
                raise InputError(
                    f"the file of the daemon of {quote(self._node)} does not give it this service. "
                    "Has it been reloaded?"
                ) from None
