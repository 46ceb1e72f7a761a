"""A daemon's answers to the registrations of its local clients."""

from ofcproto import limits
from ofcproto.errors import InputError, PacketError, quote
from ofcproto.node.circuits import Flow, Listener
from ofcproto.node.routing import PathSelector
from ofcproto.node.state import NodeState
from ofcproto.wire.messages import (
    REGISTRATION_S,
    Bye,
    Check,
    Listen,
    Message,
    Open,
    Refusal,
    Welcome,
)
from ofcproto.wire.state_machine import Endpoint

# A live sink on the same host answers far sooner; a killed one gives up its port this fast.
CHALLENGE_S = 0.3

Replies = list[tuple[Endpoint, Message]]


class Registrar:
    def __init__(self, site: NodeState, pilot: PathSelector) -> None:
        self._site = site
        self._pilot = pilot
        self._node = site.node
        self._tables = site.tables

    def serve(self, message: Message, client: Endpoint, now: float) -> Replies:
        clients = self._tables.clients
        if len(clients) >= limits.CLIENTS and client not in clients:
            text = f"node {quote(self._node)} is at its limit of {limits.CLIENTS} clients."
            return [(client, Refusal("full", text))]
        match message:
            case Open():
                return [(client, self._open(message, client, now))]
            case Listen():
                return self._listen(message, client, now)
            case Bye():
                listener = self._tables.listeners.get(message.port)
                if listener and listener.peer == client:
                    del self._tables.listeners[message.port]
                return []
        raise PacketError

    def _open(self, request: Open, client: Endpoint, now: float) -> Message:
        table = self._tables.circuits
        flow = first.flow if (first := table.get(request.circuit)) else None
        if not (flow and (flow.client, flow.request) == (client, request) and self._is_whole(flow)):
            try:
                flow = self._pilot.plan(request, client, flow)
                if refusal := self._check_room(flow):
                    return refusal
                self._pilot.lay(flow, now)
            except InputError as error:
                return Refusal("bad_request", str(error), request.circuit)
        circuits = [table[flow.number(lane)] for lane in range(len(flow.homes))]
        for circuit in circuits:
            circuit.expires_s = max(circuit.expires_s, now + REGISTRATION_S)
        self._tables.clients[client] = now
        return Welcome(
            self._node,
            self._site.network.settings,
            request.circuit,
            circuits[0].route.hops,
            max(len(circuit.body) for circuit in circuits),
            tuple(circuit.route.hops for circuit in circuits),
        )

    def _is_whole(self, flow: Flow) -> bool:
        circuits = (self._tables.circuits.get(flow.number(n)) for n in range(len(flow.homes)))
        return all(circuit and circuit.flow is flow for circuit in circuits)

    def _check_room(self, flow: Flow) -> Refusal | None:
        table, first = self._tables.circuits, flow.request.circuit
        held = [table.get(flow.number(lane)) for lane in range(len(flow.homes))]
        for circuit in filter(None, held):
            owner = circuit.flow and (circuit.flow.client, circuit.flow.request.circuit)
            if owner != (flow.client, first):
                return Refusal("conflict", "the circuit's number is taken. Try again.", first)
        if len(table) + held.count(None) > limits.CIRCUITS:
            text = f"node {quote(self._node)} is at its limit of {limits.CIRCUITS} circuits."
            return Refusal("full", text, first)
        return None

    def _listen(self, request: Listen, client: Endpoint, now: float) -> Replies:
        listeners, port = self._tables.listeners, request.port
        holder = listeners.get(port)
        if holder is None and len(listeners) >= limits.LISTENERS:
            text = f"node {quote(self._node)} is at its limit of {limits.LISTENERS} sinks."
            return [(client, Refusal("full", text))]
        if holder and holder.peer != client:
            if holder.challenged_s is None:
                holder.challenged_s = now
            if now - holder.challenged_s < CHALLENGE_S:
                # The newcomer keeps asking, and wins if the holder stays silent.
                text = f"port {port} of node {quote(self._node)} is in use. Choose another --port."
                return [(holder.peer, Check()), (client, Refusal("port_in_use", text))]
        listeners[port] = Listener(client, request.payload_kind, now)
        self._tables.clients[client] = now
        return [(client, Welcome(self._node, self._site.network.settings))]
