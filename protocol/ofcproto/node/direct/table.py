"""Makes a node's direct links, moves its flows to and from them, and forgets those not in use.

- The node that wants a link offers its addresses, by a path of the file. The other answers with
  its own. The first then dials them all, and the second does so a moment later.
- A link that the file lacks carries only flows between its two ends, so no other node needs to
  know of it.
"""

import math
import random
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from ipaddress import ip_address

from ofcproto import limits
from ofcproto.errors import InputError, quote
from ofcproto.laws.classes import DEFAULT_CLASS
from ofcproto.model.hops import Hops, node_of
from ofcproto.model.network import AUTO_CAPACITY, Link, Network, hops_of
from ofcproto.model.routes import shortest_paths
from ofcproto.names import fold, printable
from ofcproto.node.circuits import Circuit, CircuitTable, LocalFlow
from ofcproto.node.direct.candidates import Site
from ofcproto.node.direct.link import Attempt, DirectLink
from ofcproto.node.direct.relay import Relay, obstacle, way_back
from ofcproto.node.neighbour import Neighbour, NeighbourTable
from ofcproto.node.routing import PathSelector, fixed_paths
from ofcproto.peer.endpoint import Candidates, address_of
from ofcproto.token_bucket import TokenBucket
from ofcproto.units import Rate
from ofcproto.wire.escapes import Introduction
from ofcproto.wire.messages import Row
from ofcproto.wire.trains import ShortLived

_TICK_S, _QUICK_TICK_S = 0.5, 0.05
# An offer is repeated at this gap. It, and then the handshakes, have this long to be answered.
_REPEAT_S, _PATIENCE_S = 0.5, 2.5
# After the relay's round trip, the node that answered waits this long before it dials too.
_HEAD_START_S = 0.3
# Flows move only to a link that has answered this recently. It counts as wanted for as long.
_FRESH_S = 2.0
# They leave it when a beat is this late, which is before it counts as down. Moving costs little.
_LATE_S = 0.3
# After the relay has failed, a worse direct link is used for this long.
_RELAY_FAILED_S = 10.0
_FORGET_S = 600.0
# All other nodes together can start so many attempts in a row, and then one a second.
_OFFERS = 64
# Failed attempts take turns among so many paths.
_PATHS = 4
_NO_ANSWER = (
    "node {far} did not answer at {addresses}. A NAT that picks random ports, a firewall, or a LAN "
    "that isolates its clients is in the way. Forward a UDP port to one of the two nodes, and give "
    "it that address."
)


class DirectLinks(dict[str, DirectLink]):
    """By label: the file's links that have no address at either end, and those that it lacks."""

    def __init__(
        self,
        node: str,
        neighbours: NeighbourTable,
        circuits: CircuitTable,
        selector: PathSelector,
        relink: Callable[[float], None],
        announce: Callable[[Circuit, float], None],
        rng: random.Random,
        now: float,
    ) -> None:
        """`relink` must give the neighbours the current `network`, `candidates` and `carriers`."""
        self.survey: Callable[[], Site] = Site
        """Set by whoever owns real sockets."""
        self.file_candidates: Mapping[str, Candidates] = {}
        self.deadline_s = math.inf
        self._node = node
        self._neighbours = neighbours
        self._circuits = circuits
        self._selector = selector
        self._relink = relink
        self._announce = announce
        self._rng = rng
        self._file = selector.network
        self._relay = Relay(node, neighbours, selector.policy)
        self._offers = TokenBucket(1, _OFFERS, now)
        self._site = Site()
        self._applied: tuple[object, object] = None, None
        selector.shortcut = self.shortcut

    # Which links there are

    def configure(self, network: Network, candidates: Mapping[str, Candidates], now: float) -> None:
        self._file, self.file_candidates, old = network, candidates, dict(self)
        self.clear()
        self |= {k: x for k, x in old.items() if not x.is_listed and self._may_link(x.link.head)}
        for link in filter(network.needs_introduction, network.outgoing[self._node]):
            self[link.label] = direct = old.get(link.label) or DirectLink(link, True, now)
            direct.link, direct.is_listed = link, True
        self.deadline_s, self._applied = now if self else math.inf, (None, None)

    def _may_link(self, far: str) -> bool:
        """Whether the file allows a link that it lacks."""
        file, node = self._file, self._node
        if not (file.direct and far in file.nodes and far != node):
            return False
        has_keys = file.key_file or all(file.options(each).public_key for each in (node, far))
        is_linked = any(link.head == far for link in file.outgoing[node])
        return bool(has_keys) and not (is_linked or file.options(far).invitation)

    def _find(self, far: str, now: float) -> DirectLink | None:
        """The link that the file lacks, which is made if it may be."""
        link = Link(self._node, far, AUTO_CAPACITY)
        if link.label not in self and len(self) < limits.DIRECT_LINKS and self._may_link(far):
            self[link.label], self.deadline_s = DirectLink(link, False, now), now
        direct = self.get(link.label)
        return direct if direct and not direct.is_listed else None

    def _relay_of(self, direct: DirectLink) -> Neighbour | None:
        return self._neighbours.at_hop(direct.path[1]) if direct.path else None

    @property
    def network(self) -> Network:
        """The file, with this node's links that it lacks."""
        links = {}
        for direct in self.values():
            if direct.has_neighbour and not direct.is_listed:
                for way in (direct.path, way_back(direct.path)):
                    link = Link(way[0], node_of(way[-1]), self._capacity(direct, way))
                    links[link.label] = link
        return replace(self._file, links=self._file.links | links) if links else self._file

    def _capacity(self, direct: DirectLink, way: Hops) -> Rate:
        """Outside a LAN, it crosses the same two lines as the first and last link of the relay."""
        file = self._file
        if direct.is_on_lan is False or not file.control.algorithm.adapts:
            with suppress(InputError):
                path = file.path(way[0], node_of(way[-1]), way)
                rates = path[0].capacity, path[-1].capacity
                return min(rates, key=lambda rate: rate.bps(file.packet_size))
        return AUTO_CAPACITY

    @property
    def carriers(self) -> dict[str, Link | None]:
        """For each link that has a neighbour, the link whose line and quota it shares, if any."""
        return {
            label: None if x.is_on_lan or not (relay := self._relay_of(x)) else relay.link
            for label, x in self.items()
            if x.has_neighbour or x.is_listed
        }

    @property
    def candidates(self) -> dict[str, Candidates]:
        candidates = dict(self.file_candidates)
        for label, direct in self.items():
            listed = candidates.get(label, Candidates())
            problem = listed.problem or ("" if direct.endpoints else direct.problem)
            candidates[label] = listed._replace(endpoints=direct.endpoints, problem=problem)
        return candidates

    @property
    def sockets(self) -> set[int]:
        """Those that must stay open, even if the link that opened them has moved on."""
        return {index for direct in self.values() for index, _ in direct.endpoints}

    def _apply(self, now: float) -> None:
        """Bring the neighbours up to date."""
        links = [(k, x.is_on_lan, x.path) for k, x in self.items() if x.has_neighbour]
        candidates = [(k, x.endpoints, x.endpoints or x.problem) for k, x in self.items()]
        before, self._applied = self._applied, (links, candidates)
        if links != before[0]:
            self._relink(now)
        elif candidates != before[1]:
            self._neighbours.set_candidates(self.candidates, now)

    # Introductions

    def on_introduction(self, packet: bytes, origin: Neighbour, now: float) -> None:
        if (message := self._relay.receive(packet, origin, now)) is None:
            return
        if message.is_answer:
            self._on_answer(message, origin, now)
        elif refusal := self._on_offer(message, origin, now):
            self._relay.refuse(message, refusal, now)
        self._apply(now)

    def _on_offer(self, offer: Introduction, origin: Neighbour, now: float) -> str:
        """Answer it, or return why not."""
        here = quote(self._node)
        try:
            path = hops_of(self._file.path(self._node, offer.hops[0], way_back(offer.hops)))
        except InputError:
            return f"the file of {here} lacks the path of the introduction."
        label = fold(Link(self._node, node_of(path[-1]), AUTO_CAPACITY, offer.link).label)
        listed = (each for k, each in self.items() if each.is_listed and fold(k) == label)
        direct = next(listed, None) or self._find(node_of(path[-1]), now)
        if direct is None or fold(direct.link.label) != label:
            return f"the file of {here} does not allow the link, or {here} has too many."
        if not (direct.attempt and direct.attempt.number == offer.number):
            if not (direct.offers.take(1, 1, now) and self._offers.take(1, 1, now)):
                return f"node {here} has been asked too often."
            self._look_around(now)
            direct.used_s, direct.attempt = now, Attempt(offer.number, path, now, now)
            self._meet(direct, offer, origin, min(offer.rtt_s, _PATIENCE_S) + _HEAD_START_S, now)
            # A packet that dies on the way opens this node's NAT or firewall. One that reached the
            # other's NAT first could take the port there that the other node is about to need.
            for endpoint in direct.attempt.endpoints or ():
                if not self._site.is_on_lan(ip_address(endpoint[1][0])):
                    origin.address.send_to(endpoint, ShortLived(b"\0", 1))
        return self._send(direct, path, offer.number, True, now)

    def _on_answer(self, answer: Introduction, origin: Neighbour, now: float) -> None:
        for direct in self.values():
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
        found = self._site.endpoints(message, relay, self._file.nodes[direct.link.head])
        if (neighbour := neighbours.get(direct.link.label)) is not None:
            found = filter(None, map(neighbour.address.by_own_socket, found))
        attempt.endpoints = [x for x in found if neighbours.by_endpoint.get(x) in (None, neighbour)]
        attempt.met_s, attempt.due_s, attempt.ends_s = now, now + wait_s, now + wait_s + _PATIENCE_S
        direct.meet(message, attempt.path)
        self.deadline_s = now

    def _send(
        self, direct: DirectLink, path: Hops, number: int, is_answer: bool, now: float
    ) -> str:
        self._look_around(now)
        listed = self.file_candidates.get(direct.link.label)
        sockets = listed.sockets if listed and listed.sockets is not None else self._site.sockets
        hidden = self._file.options(self._node).device_ips
        candidates = tuple(self._site.candidates(sockets, hidden))
        message = Introduction(path, 0, number, direct.link.name, is_answer, "", candidates)
        return self._relay.send(message, now)

    def _begin(self, direct: DirectLink, now: float) -> None:
        far, own = direct.link.head, self._neighbours
        barred = {k: obstacle(x, now) for k, x in own.items() if x.link.head != far}
        dead = [k for k in own if barred.get(k, True)]
        if paths := shortest_paths(self._file, self._node, far, _PATHS, dead):
            path, number = hops_of(paths[direct.failures % len(paths)]), self._rng.getrandbits(32)
            direct.attempt = Attempt(number, path, now + _PATIENCE_S, now)
        elif not any(own[k].health.state(now) == "waiting" for k in barred):
            cause = next(filter(None, barred.values()), "no relay is linked to both.")
            direct.problem = f"no node can introduce {quote(far)}: {cause}"

    def _advance(self, direct: DirectLink, attempt: Attempt, now: float) -> None:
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

    def _look_around(self, now: float) -> None:
        """A host that has moved tries its failed links again at once."""
        before, self._site = self._site, self.survey()
        if before.ips != self._site.ips:
            for direct in self.values():
                direct.failures, direct.retry_s = 0, now

    # Timers

    def poll(self, now: float) -> None:
        self.deadline_s = now + _TICK_S if self else math.inf
        if any(each.is_listed or now - each.used_s < _FRESH_S for each in self.values()):
            self._look_around(now)
        for label, direct in list(self.items()):
            self._tend(direct, now)
            if direct.attempt:
                self.deadline_s = now + _QUICK_TICK_S
            elif not direct.is_listed and now > max(direct.used_s + _FORGET_S, direct.retry_s):
                del self[label]
        self._apply(now)
        self._steer(now)

    def _is_wanted(self, direct: DirectLink, now: float) -> bool:
        return direct.is_listed or now - direct.wanted_s < _FRESH_S

    def _working(self, direct: DirectLink, now: float) -> Neighbour | None:
        neighbour = self._neighbours.get(direct.link.label)
        is_up = neighbour and direct.endpoints and neighbour.health.state(now) == "up"
        return neighbour if is_up else None

    def _tend(self, direct: DirectLink, now: float) -> None:
        relay = self._relay_of(direct)
        if direct.is_on_lan is False and relay and relay.peer.refusal(DEFAULT_CLASS) == "standby":
            direct.expire_address(None, now)  # the main line is back, so start again by that
        if not (direct.attempt or self._working(direct, now)):
            direct.expire_address(self._neighbours.get(direct.link.label), now)
            if self._is_wanted(direct, now) and now >= direct.retry_s:
                self._begin(direct, now)
        if direct.attempt:
            self._advance(direct, direct.attempt, now)
        if not direct.attempt and (neighbour := self._working(direct, now)):
            ip = neighbour.address.current and address_of(neighbour.address.current).ip
            direct.is_on_lan = bool(ip and self._site.is_on_lan(ip))
            if direct.is_listed:
                direct.problem = ""
            else:
                direct.judge(neighbour, relay, now)

    # Flows

    def _steer(self, now: float) -> None:
        for circuit in list(self._circuits.values()):
            if isinstance(origin := circuit.upstream, Neighbour):
                if direct := self.get(origin.link.label):
                    direct.used_s = now
            elif (flow := circuit.flow) and not circuit.closed:
                lane, hops = circuit.route.lane, circuit.route.hops
                better = self.shortcut(flow, lane, circuit.traffic_class, hops, now)
                if better != hops and (better or self._selector.is_shortcut(hops)):
                    moved = self._selector.move(circuit, better or flow.paths[lane], now)
                    self._announce(moved, now)

    def shortcut(
        self, flow: LocalFlow, lane: int, traffic_class: str, hops: Hops, now: float
    ) -> Hops | None:
        """The direct way for a lane that now follows `hops`, if that is the one to take."""
        own = flow.paths[lane]
        if not self._file.direct or len(own) < 3 or flow.branches or fixed_paths(flow.request):
            return None
        if (direct := self._find(node_of(own[-1]), now)) is None:
            return None
        if len(flow.down) == len(flow.paths):
            direct.relay_failed_s = now
        way = self._way(direct, traffic_class, self._selector.is_shortcut(hops), now)
        if not way or len(flow.paths) == 1:
            return way
        # Other lanes use other lines, which bonding and second copies still need.
        if direct.is_on_lan:
            return None if lane and self._file.is_redundant(traffic_class) else way
        return way if (own[1], own[-1]) == (direct.path[1], direct.path[-1]) else None

    def _way(self, direct: DirectLink, traffic_class: str, is_on: bool, now: float) -> Hops | None:
        """Note that the link is wanted, and return it if it should be used."""
        if not self._is_wanted(direct, now):
            self.deadline_s = now
        direct.wanted_s = direct.used_s = now
        neighbour = self._working(direct, now)
        if not neighbour or direct.is_on_lan is None or neighbour.peer.refusal(traffic_class):
            return None
        if not is_on and now - neighbour.keepalive.heard_s > _FRESH_S:
            neighbour.peer.test(now)
            self.deadline_s = min(self.deadline_s, now + _QUICK_TICK_S)
            return None
        left_s = _LATE_S - neighbour.keepalive.overdue_s(now)
        self.deadline_s = min(self.deadline_s, now + max(left_s, _QUICK_TICK_S))
        if (direct.problem or left_s <= 0) and now - direct.relay_failed_s > _RELAY_FAILED_S:
            return None
        return self._node, direct.link.head

    # What users are told

    def for_ping(self, to: str, now: float) -> tuple[Hops | None, str]:
        """The direct way to a node, or else why there is none. A ping asks for it as flows do."""
        with suppress(InputError):
            if direct := self._find(self._file.path(self._node, to)[-1].head, now):
                way = self._way(direct, DEFAULT_CLASS, False, now)
                return way, "" if way else direct.problem
            if direct := self.get(self._file.path(self._node, to)[0].label):
                return None, direct.problem
        return None, ""

    def row(self, direct: DirectLink, now: float) -> Row:
        is_up = self._working(direct, now) is not None
        state = "trying" if direct.attempt else "failed" if direct.problem else "idle"
        if is_up:
            is_worse = direct.problem and now - direct.relay_failed_s > _RELAY_FAILED_S
            state = "worse" if is_worse else "direct"
        return {
            "link": direct.link.label,
            "state": state,
            "listed": direct.is_listed,
            "via": " ".join(direct.path[1:-1])[:200] or None,
            "lan": direct.is_on_lan if is_up else None,
            "problem": direct.problem[:500] or None,
            "retry_s": max(direct.retry_s - now, 0.0) if state == "failed" else None,
        }
