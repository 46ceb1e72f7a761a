"""Carries introductions along their paths. A relay keeps no state for them."""

from msgspec.structs import replace

from ofcproto.errors import InputError, PacketError, quote
from ofcproto.laws.classes import DEFAULT_CLASS
from ofcproto.model.hops import Hops, folded_nodes, hop_back, node_of
from ofcproto.names import fold
from ofcproto.node.direct.candidates import as_candidate
from ofcproto.node.neighbour import Neighbour, NeighbourTable
from ofcproto.node.policy import Policy
from ofcproto.wire import escapes
from ofcproto.wire.escapes import DIRECT, INTRODUCTION, Introduction
from ofcproto.wire.packets import unpack
from ofcproto.wire.trains import Train


def way_back(hops: Hops) -> Hops:
    return node_of(hops[-1]), *(hop_back(hops, at) for at in range(len(hops) - 1, 0, -1))


def obstacle(neighbour: Neighbour, now: float) -> str:
    """Why an introduction cannot cross a link, or nothing."""
    label, capabilities = quote(neighbour.link.label), neighbour.peer.capabilities
    if neighbour.health.state(now) != "up":
        return f"link {label} is down."
    if neighbour.peer.refusal(DEFAULT_CLASS) == "standby":
        return f"link {label} is a standby."
    if DIRECT not in capabilities:
        return f"node {quote(neighbour.link.head)} is too old for direct links. Upgrade it."
    return ""


class Relay:
    """Adds each link's figures to an introduction, and the address that it was first seen from."""

    def __init__(self, node: str, neighbours: NeighbourTable, policy: Policy) -> None:
        self._node = node
        self._neighbours = neighbours
        self._policy = policy

    def receive(self, packet: bytes, origin: Neighbour, now: float) -> Introduction | None:
        """Return an introduction that ends here, and pass on any other."""
        message: Introduction = unpack(packet[2:], Introduction)
        nodes, at = folded_nodes(message.hops), message.at
        if not (0 < at < len(nodes) == len(set(nodes)) and origin.address.current):
            raise PacketError
        if nodes[at - 1 : at + 1] != [fold(origin.link.head), fold(self._node)]:
            raise PacketError("no_route")
        try:
            self._policy.check_members(message.hops)
        except InputError:
            raise PacketError("no_route") from None
        if at == 1:
            message = replace(message, seen=as_candidate(origin.address.current))
        if at == len(nodes) - 1:
            return message
        refusal = f"the file of {quote(self._node)} gives it relay = false."
        if not self._neighbours.relays or (refusal := self.send(message, now)):
            self.refuse(message, refusal, now)
        return None

    def send(self, message: Introduction, now: float) -> str:
        """Send it over its next link, or return why that cannot be done."""
        hop = message.hops[message.at + 1]
        if (onward := self._neighbours.at_hop(hop)) is None:
            return f"the file of {quote(self._node)} has no link to {quote(hop)}."
        if refusal := obstacle(onward, now):
            return refusal
        message = replace(
            message,
            at=message.at + 1,
            rtt_s=message.rtt_s + onward.rtt_s,
            capacity_bps=min(message.capacity_bps, onward.learnt_bps or onward.line.bps),
        )
        onward.send_control(Train.single(escapes.encode(INTRODUCTION, message)), now)
        return ""

    def refuse(self, offer: Introduction, refusal: str, now: float) -> None:
        if not offer.is_answer:
            hops = way_back(offer.hops[: offer.at + 1])
            self.send(Introduction(hops, 0, offer.number, offer.link, True, refusal), now)
