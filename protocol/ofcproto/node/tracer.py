"""Serves `ofc ping`. A trace carries its path, so only the daemon that starts one keeps state."""

import msgspec

from ofcproto import limits
from ofcproto.errors import InputError, PacketError, quote
from ofcproto.model.network import hops_of, route_body
from ofcproto.names import fold
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.state import NodeState
from ofcproto.wire.messages import Message, Ping, Pong, Refusal
from ofcproto.wire.packets import Reading, Trace, unpack
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train

_CHECK = 0


class Tracer:
    def __init__(self, site: NodeState) -> None:
        self._site = site
        self._checked: set[tuple[str, ...]] = set()
        self._passed: set[tuple[str, ...]] = set()

    def check(self, paths: set[tuple[str, ...]], now: float) -> set[tuple[str, ...]]:
        """Trace some paths for the daemon itself. Return those that got through since last time."""
        passed, self._passed = self._passed, set()
        self._checked = set(sorted(paths)[: limits.PINGS])
        for hops in sorted(self._checked):
            self._visit(Trace(_CHECK, hops, 0), now)
        return passed

    def start(self, ping: Ping, client: Endpoint, now: float) -> None:
        site = self._site
        try:
            path = site.network.path(site.node, ping.to, ping.hops)
            route_body(path, 1, "")  # refuses a path whose names do not fit in a packet
        except InputError as error:
            self._tell(client, Refusal("bad_request", str(error)))
            return
        pings = site.tables.pings
        if len(pings) >= limits.PINGS or ping.number in pings:
            self._tell(client, Refusal("full", f"node {quote(site.node)} has too many pings."))
            return
        pings[ping.number] = (client, now)
        self._visit(Trace(ping.number, hops_of(path), 0), now)

    def receive(self, packet: bytes, origin: Neighbour, now: float) -> None:
        trace: Trace = unpack(packet[2:], Trace)
        nodes = [fold(hop.partition(":")[0]) for hop in trace.hops]
        sender = trace.at + (1 if trace.reading else -1)
        if not (0 <= sender < len(nodes) > trace.at and len(set(nodes)) == len(nodes)):
            raise PacketError
        if (nodes[trace.at], nodes[sender]) != (fold(self._site.node), fold(origin.link.head)):
            raise PacketError("no_route")
        if trace.reading:
            self._return(trace, trace.reading, now)
        else:
            self._visit(trace, now)

    def _visit(self, trace: Trace, now: float) -> None:
        site, at = self._site, trace.at
        if at + 1 == len(trace.hops):
            reading = Reading(at)
        elif outlet := site.by_hop.get(fold(trace.hops[at + 1])):
            reading = Reading(
                at, outlet.pricer.price, outlet.load_bps, outlet.learnt_bps or outlet.line.bps,
                outlet.queue_s(now), outlet.complaint(now),
            )  # fmt: skip
            onward = msgspec.structs.replace(trace, at=at + 1)
            site.send(Train.single(onward.encode()), outlet, now)
        else:
            error = f"the file of {quote(site.node)} has no link to {quote(trace.hops[at + 1])}."
            reading = Reading(at, error=error)
        self._return(trace, reading, now)

    def _return(self, trace: Trace, reading: Reading, now: float) -> None:
        site, hops, at = self._site, trace.hops, trace.at
        if at == 0 and trace.number == _CHECK and hops in self._checked:
            if reading.index == len(hops) - 1:
                self._passed.add(hops)
            return
        if at == 0:
            if (ping := site.tables.pings.get(trace.number)) is None:
                raise PacketError("no_circuit")
            self._tell(ping[0], Pong(trace.number, hops, reading))
            return
        _, colon, link = hops[at].partition(":")
        outlet = site.by_hop.get(fold(hops[at - 1].partition(":")[0] + colon + link))
        if outlet is None:
            raise PacketError("no_route")
        site.send(Train.single(Trace(trace.number, hops, at - 1, reading).encode()), outlet, now)

    def _tell(self, client: Endpoint, message: Message) -> None:
        self._site.outbox.append((client, Train.single(message.encode())))
