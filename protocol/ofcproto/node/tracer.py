"""Serves `ofc ping`. A trace carries its path, so only the daemon that starts one keeps state."""

from contextlib import suppress
from dataclasses import dataclass, field

import msgspec

from ofcproto import limits
from ofcproto.errors import InputError, PacketError, quote
from ofcproto.laws.classes import DEFAULT_CLASS
from ofcproto.model.hops import Hops, folded_nodes, hop_back, link_labels, node_of
from ofcproto.model.network import Network, hops_of, route_body
from ofcproto.model.routes import shortest_paths
from ofcproto.names import fold
from ofcproto.node.clients import LocalClient
from ofcproto.node.neighbour import Neighbour, NeighbourTable
from ofcproto.node.policy import Policy
from ofcproto.wire.messages import REGISTRATION_S, Ping, Pong, Refusal
from ofcproto.wire.packets import Reading, Trace, unpack
from ofcproto.wire.trains import Train

# The number of the traces that a daemon starts for itself.
_OWN = 0
# The dead links that one ping may go round. Each costs a search for another path.
_MAX_DETOURS = 16


@dataclass
class _Ping:
    """A client's ping, and the path that it is trying."""

    client: LocalClient
    started_s: float
    hops: Hops
    network: Network | None
    """Where to look for another path. None if the client has fixed it."""
    note: str
    dead: set[str] = field(default_factory=set)


class Tracer:
    """Sends traces along a path. Each node on it returns a reading of its next link."""

    def __init__(self, node: str, neighbours: NeighbourTable, policy: Policy) -> None:
        self.pings: dict[int, _Ping] = {}
        self._node = node
        self._neighbours = neighbours
        self._policy = policy
        self._checking: set[Hops] = set()
        self._passed: set[Hops] = set()

    def check(self, paths: set[Hops], now: float) -> set[Hops]:
        """Trace some paths for the daemon itself. Return those that got through since last time."""
        passed, self._passed = self._passed, set()
        self._checking = set(sorted(paths)[: limits.PINGS])
        for hops in sorted(self._checking):
            self._send_onward(Trace(_OWN, hops, 0), now)
        return passed

    def on_ping(
        self,
        ping: Ping,
        client: LocalClient,
        network: Network,
        direct: tuple[Hops | None, str],
        now: float,
    ) -> None:
        """`direct` has the direct link that flows would take, or why there is none."""
        try:
            path = network.path(self._node, ping.to, ping.hops)
            route_body(path, 1, "")  # refuses a path whose names do not fit in a packet
        except InputError as error:
            client.reply(Refusal("bad_request", str(error)))
            return
        if len(self.pings) >= limits.PINGS or ping.number in self.pings:
            client.reply(Refusal("full", f"node {quote(self._node)} has too many pings."))
            return
        hops, note = direct[0] or hops_of(path), direct[1]
        self.pings[ping.number] = _Ping(client, now, hops, None if ping.hops else network, note)
        self._send_onward(Trace(ping.number, hops, 0), now)

    def on_trace(self, packet: bytes, origin: Neighbour, now: float) -> None:
        trace: Trace = unpack(packet[2:], Trace)
        nodes = folded_nodes(trace.hops)
        sender = trace.at + (1 if trace.reading else -1)
        if not (0 <= sender < len(nodes) > trace.at and len(set(nodes)) == len(nodes)):
            raise PacketError
        if (nodes[trace.at], nodes[sender]) != (fold(self._node), fold(origin.link.head)):
            raise PacketError("no_route")
        try:
            self._policy.check_members(trace.hops)
        except InputError:
            # Any reading from the last node, even one with an error, would count as an answer.
            raise PacketError("no_route") from None
        if trace.reading:
            self._send_back(trace, trace.reading, now)
        else:
            self._send_onward(trace, now)

    def expire(self, now: float) -> None:
        oldest_s = now - REGISTRATION_S
        self.pings = {k: ping for k, ping in self.pings.items() if ping.started_s > oldest_s}

    def _send_onward(self, trace: Trace, now: float) -> None:
        at = trace.at
        if at + 1 == len(trace.hops):
            reading = Reading(at)
        elif at and not self._neighbours.relays:
            reading = Reading(at, error=f"the file of {quote(self._node)} gives it relay = false.")
        elif neighbour := self._neighbours.at_hop(trace.hops[at + 1]):
            reading = Reading(
                at,
                neighbour.pricer.price,
                neighbour.load.load_bps,
                neighbour.learnt_bps or neighbour.line.bps,
                neighbour.queue_s(now),
                neighbour.health.problem(now),
            )
            # A daemon's own trace asks whether flows can come back, so it stops where they would.
            refusal = trace.number == _OWN and neighbour.peer.refusal(DEFAULT_CLASS)
            if (not refusal or neighbour.keepalive.is_down) and not neighbour.peer.usage.is_spent:
                neighbour.peer.wake(now)
                onward = msgspec.structs.replace(trace, at=at + 1)
                neighbour.send_control(Train.single(onward.encode()), now)
        else:
            error = f"the file of {quote(self._node)} has no link to {quote(trace.hops[at + 1])}."
            reading = Reading(at, error=error)
        self._send_back(trace, reading, now)

    def _send_back(self, trace: Trace, reading: Reading, now: float) -> None:
        hops, at = trace.hops, trace.at
        if at > 0:
            if (neighbour := self._neighbours.at_hop(hop_back(hops, at))) is None:
                raise PacketError("no_route")
            packet = Trace(trace.number, hops, at - 1, reading).encode()
            neighbour.send_control(Train.single(packet), now)
        elif trace.number == _OWN and hops in self._checking:
            if reading.index == len(hops) - 1:
                self._passed.add(hops)
        elif ping := self.pings.get(trace.number):
            ping.client.reply(Pong(trace.number, hops, reading, ping.note))
            # An error with no capacity is not a link's, and would end a flow too.
            if reading.error and reading.capacity_bps and hops == ping.hops:
                self._try_detour(trace.number, ping, reading.index, now)
        else:
            raise PacketError("no_circuit")

    def _try_detour(self, number: int, ping: _Ping, index: int, now: float) -> None:
        """Go round the link that leaves `hops[index]`, as a flow would."""
        failed = link_labels(ping.hops)[index : index + 1]
        if not (ping.network and failed and len(ping.dead) < _MAX_DETOURS):
            return
        ping.dead.update(failed)
        for path in shortest_paths(ping.network, self._node, node_of(ping.hops[-1]), 1, ping.dead):
            with suppress(InputError):
                route_body(path, 1, "")
                ping.hops = hops_of(path)
                self._send_onward(Trace(number, ping.hops, 0), now)
