"""Which direct links a node has, and what its neighbours must be told of them."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

from ofcproto import limits
from ofcproto.errors import InputError
from ofcproto.model.hops import Hops, node_of
from ofcproto.model.network import AUTO_CAPACITY, Link, Network
from ofcproto.node.direct.candidates import Site
from ofcproto.node.direct.link import DirectLink
from ofcproto.node.direct.relay import way_back
from ofcproto.node.neighbour import Neighbour, NeighbourTable
from ofcproto.peer.endpoint import Candidates
from ofcproto.units import Rate

QUICK_TICK_S = 0.05


class LinkTable(dict[str, DirectLink]):
    """By label: the file's links that have no address at either end, and those that it lacks."""

    def __init__(self, node: str, file: Network, neighbours: NeighbourTable) -> None:
        self.file = file
        self.file_candidates: Mapping[str, Candidates] = {}
        self.survey: Callable[[], Site] = Site
        """Set by whoever owns real sockets."""
        self.site = Site()
        self.deadline_s = math.inf
        self._node = node
        self._neighbours = neighbours

    def wake(self, at_s: float) -> None:
        self.deadline_s = min(self.deadline_s, at_s)

    def configure(self, network: Network, candidates: Mapping[str, Candidates], now: float) -> None:
        self.file, self.file_candidates, old = network, candidates, dict(self)
        self.clear()
        self |= {k: x for k, x in old.items() if not x.is_listed and self._may_link(x.link.head)}
        for link in filter(network.needs_introduction, network.outgoing[self._node]):
            self[link.label] = direct = old.get(link.label) or DirectLink(link, True, now)
            direct.link, direct.is_listed = link, True
        self.deadline_s = now if self else math.inf

    def _may_link(self, far: str) -> bool:
        """Whether the file allows a link that it lacks."""
        file, node = self.file, self._node
        if not (file.direct and far in file.nodes and far != node):
            return False
        has_keys = file.key_file or all(file.options(each).public_key for each in (node, far))
        is_linked = any(link.head == far for link in file.outgoing[node])
        return bool(has_keys) and not (is_linked or file.options(far).invitation)

    def find(self, far: str, now: float) -> DirectLink | None:
        """The link that the file lacks, which is made if it may be."""
        link = Link(self._node, far, AUTO_CAPACITY)
        if link.label not in self and len(self) < limits.DIRECT_LINKS and self._may_link(far):
            self[link.label], self.deadline_s = DirectLink(link, False, now), now
        direct = self.get(link.label)
        return direct if direct and not direct.is_listed else None

    def relay_of(self, direct: DirectLink) -> Neighbour | None:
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
        return replace(self.file, links=self.file.links | links) if links else self.file

    def lines_of(self, way: Hops) -> tuple[Link, ...]:
        """Outside a LAN, a link crosses the same lines as the first and last link of its relay."""
        with suppress(InputError, IndexError):
            path = self.file.path(way[0], node_of(way[-1]), way)
            return path[0], path[-1]
        return ()

    def _capacity(self, direct: DirectLink, way: Hops) -> Rate:
        is_bound = direct.is_on_lan is False or not self.file.control.algorithm.adapts
        rates = [link.capacity for link in self.lines_of(way)] if is_bound else []
        return min(rates, key=lambda rate: rate.bps(self.file.packet_size), default=AUTO_CAPACITY)

    @property
    def carriers(self) -> dict[str, Link | None]:
        """For each link that has a neighbour, the link whose line and quota it shares, if any."""
        return {
            label: None if x.is_on_lan or not (relay := self.relay_of(x)) else relay.link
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

    def look_around(self, now: float) -> None:
        """A host that has moved tries its failed links again at once."""
        before, self.site = self.site, self.survey()
        if before.ips != self.site.ips:
            for direct in self.values():
                direct.failures, direct.retry_s = 0, now

    def working(self, direct: DirectLink, now: float) -> Neighbour | None:
        neighbour = self._neighbours.get(direct.link.label)
        is_up = neighbour and direct.endpoints and neighbour.health.state(now) == "up"
        return neighbour if is_up else None
