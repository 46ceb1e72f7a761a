"""Brings a direct link up.

The node that wants it offers its addresses, by a path of the file. The other answers with its own.
The first then dials them all, and the second does so a moment later.
"""

import math
import random
from ipaddress import ip_address

from ofcproto.errors import InputError, quote
from ofcproto.model.hops import Hops, node_of
from ofcproto.model.network import AUTO_CAPACITY, Link, hops_of
from ofcproto.model.routes import shortest_paths
from ofcproto.names import fold, printable
from ofcproto.node.direct.link import Attempt, DirectLink
from ofcproto.node.direct.relay import Relay, obstacle, way_back
from ofcproto.node.direct.table import LinkTable
from ofcproto.node.neighbour import Neighbour, NeighbourTable
from ofcproto.node.policy import Policy
from ofcproto.peer.endpoint import address_of
from ofcproto.token_bucket import TokenBucket
from ofcproto.wire.escapes import Introduction
from ofcproto.wire.trains import ShortLived

# An offer is repeated at this gap. It, and then the handshakes, have this long to be answered.
_REPEAT_S, _PATIENCE_S = 0.5, 2.5
# After the relay's round trip, the node that answered waits this long before it dials too.
_HEAD_START_S = 0.3
# All other nodes together can start so many attempts in a row, and then one a second.
_OFFERS = 64
# Failed attempts take turns among so many paths.
_PATHS = 4
_NO_ANSWER = (
    "node {far} did not answer at {addresses}. A NAT that picks random ports, a firewall, or a LAN "
    "that isolates its clients is in the way. Forward a UDP port to one of the two nodes, and give "
    "it that address."
)


class Introducer:
    """Makes and answers offers, and runs each attempt to its end."""

    def __init__(
        self,
        node: str,
        links: LinkTable,
        neighbours: NeighbourTable,
        policy: Policy,
        rng: random.Random,
        now: float,
    ) -> None:
        self._node = node
        self._links = links
        self._neighbours = neighbours
        self._rng = rng
        self._relay = Relay(node, neighbours, policy)
        self._offers = TokenBucket(1, _OFFERS, now)

    def on_introduction(self, packet: bytes, origin: Neighbour, now: float) -> bool:
        """Return whether it was for this node."""
        if (message := self._relay.receive(packet, origin, now)) is None:
            return False
        if message.is_answer:
            self._on_answer(message, origin, now)
        elif refusal := self._on_offer(message, origin, now):
            self._relay.refuse(message, refusal, now)
        return True

    def _on_offer(self, offer: Introduction, origin: Neighbour, now: float) -> str:
        """Answer it, or return why not."""
        here = quote(self._node)
        try:
            path = hops_of(self._links.file.path(self._node, offer.hops[0], way_back(offer.hops)))
        except InputError:
            return f"the file of {here} lacks the path of the introduction."
        label = fold(Link(self._node, node_of(path[-1]), AUTO_CAPACITY, offer.link).label)
        listed = (each for k, each in self._links.items() if each.is_listed and fold(k) == label)
        direct = next(listed, None) or self._links.find(node_of(path[-1]), now)
        if direct is None or fold(direct.link.label) != label:
            return f"the file of {here} does not allow the link, or {here} has too many."
        if not (direct.attempt and direct.attempt.number == offer.number):
            if not (direct.offers.take(1, 1, now) and self._offers.take(1, 1, now)):
                return f"node {here} has been asked too often."
            self._links.look_around(now)
            direct.used_s, direct.attempt = now, Attempt(offer.number, path, now, now)
            self._meet(direct, offer, origin, min(offer.rtt_s, _PATIENCE_S) + _HEAD_START_S, now)
            # A packet that dies on the way opens this node's NAT or firewall. One that reached the
            # other's NAT first could take the port there that the other node is about to need.
            for endpoint in direct.attempt.endpoints or ():
                if not self._links.site.is_on_lan(ip_address(endpoint[1][0])):
                    origin.address.send_to(endpoint, ShortLived(b"\0", 1))
        return self._send(direct, path, offer.number, True, now)

    def _on_answer(self, answer: Introduction, origin: Neighbour, now: float) -> None:
        for direct in self._links.values():
            attempt = direct.attempt
            if not attempt or attempt.number != answer.number or attempt.endpoints is not None:
                continue
            if answer.refusal:
                self._end(direct, printable(answer.refusal), now)
            else:
                self._meet(direct, answer, origin, 0.0, now)

    def _meet(
        self, direct: DirectLink, message: Introduction, relay: Neighbour, wait_s: float, now: float
    ) -> None:
        """Take the far node's addresses, which are dialled after a wait."""
        attempt, neighbours = direct.attempt, self._neighbours
        assert attempt
        found = self._links.site.endpoints(message, relay, self._links.file.nodes[direct.link.head])
        if (neighbour := neighbours.get(direct.link.label)) is not None:
            found = filter(None, map(neighbour.address.by_own_socket, found))
        attempt.endpoints = [x for x in found if neighbours.by_endpoint.get(x) in (None, neighbour)]
        attempt.met_s, attempt.due_s, attempt.ends_s = now, now + wait_s, now + wait_s + _PATIENCE_S
        direct.meet(message, attempt.path)
        self._links.wake(now)

    def _send(
        self, direct: DirectLink, path: Hops, number: int, is_answer: bool, now: float
    ) -> str:
        self._links.look_around(now)
        listed = self._links.file_candidates.get(direct.link.label)
        sockets = (
            listed.sockets if listed and listed.sockets is not None else self._links.site.sockets
        )
        hidden = self._links.file.options(self._node).device_ips
        candidates = tuple(self._links.site.candidates(sockets, hidden))
        message = Introduction(path, 0, number, direct.link.name, is_answer, "", candidates)
        return self._relay.send(message, now)

    def begin(self, direct: DirectLink, now: float) -> None:
        far, own = direct.link.head, self._neighbours
        barred = {k: obstacle(x, now) for k, x in own.items() if x.link.head != far}
        dead = [k for k in own if barred.get(k, True)]
        if paths := shortest_paths(self._links.file, self._node, far, _PATHS, dead):
            path, number = hops_of(paths[direct.failures % len(paths)]), self._rng.getrandbits(32)
            direct.attempt = Attempt(number, path, now + _PATIENCE_S, now)
        elif not any(own[k].health.state(now) == "waiting" for k in barred):
            cause = next(filter(None, barred.values()), "no relay is linked to both.")
            direct.problem = f"no node can introduce {quote(far)}: {cause}"

    def advance(self, direct: DirectLink, attempt: Attempt, now: float) -> None:
        neighbour, far = self._neighbours.get(direct.link.label), quote(direct.link.head)
        if neighbour and neighbour.keepalive.heard_s > attempt.met_s:
            self._end(direct, "", now)
        elif now >= attempt.ends_s and attempt.endpoints is None:
            self._end(direct, f"node {far} did not answer the introduction.", now)
        elif now >= attempt.ends_s:
            tried = " or ".join(str(address_of(each)) for each in attempt.endpoints or ())
            self._end(direct, _NO_ANSWER.format(far=far, addresses=tried or "any address"), now)
        elif now >= attempt.due_s and attempt.endpoints is None:
            attempt.due_s = now + _REPEAT_S
            if refusal := self._send(direct, attempt.path, attempt.number, False, now):
                self._end(direct, refusal, now)
        elif now >= attempt.due_s:
            attempt.due_s, found = math.inf, [*direct.endpoints[:1], *(attempt.endpoints or ())]
            direct.endpoints = tuple(dict.fromkeys(found))
            if neighbour:
                neighbour.peer.test(now)

    def _end(self, direct: DirectLink, problem: str, now: float) -> None:
        direct.end_attempt(problem, self._neighbours.get(direct.link.label), now)
