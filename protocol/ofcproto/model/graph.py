"""A network's nodes and links: finds them by name, and finds paths through them."""

from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from ofcproto import limits
from ofcproto.errors import InputError, quote, suggest
from ofcproto.model.hops import link_labels, node_of
from ofcproto.model.links import Link, Path
from ofcproto.model.nodes import NodeOptions
from ofcproto.names import Address, fold, parse_place_name

# Bounds memory on the largest networks.
_CACHED_TREES = 256


@dataclass(frozen=True)
class Graph:
    """The nodes, and the links that join them."""

    nodes: dict[str, Address | None]
    links: dict[str, Link]
    """Both directions of every link, by label."""
    node_options: dict[str, NodeOptions] = field(default_factory=dict, kw_only=True)
    """Only of nodes that are written as tables. `options` gives those of any node."""

    def options(self, node: str) -> NodeOptions:
        return self.node_options.get(node) or NodeOptions()

    @cached_property
    def non_relays(self) -> frozenset[str]:
        """The nodes at which a path may only start or end."""
        return frozenset(name for name, each in self.node_options.items() if not each.relay)

    def two_way_links(self) -> list[tuple[Link, Link]]:
        seen: dict[str, Link] = {}
        for link in self.links.values():
            if link.reverse_label not in seen:
                seen[link.label] = link
        return [(link, self.links[link.reverse_label]) for link in seen.values()]

    @cached_property
    def _nodes_by_fold(self) -> dict[str, str]:
        return {fold(name): name for name in self.nodes}

    @cached_property
    def _links_by_fold(self) -> dict[str, Link]:
        return {fold(label): link for label, link in self.links.items()}

    @cached_property
    def outgoing(self) -> dict[str, list[Link]]:
        """Each node's links in the file's order, but standby links last, so that they lose ties."""
        links: dict[str, list[Link]] = {name: [] for name in self.nodes}
        for link in sorted(self.links.values(), key=lambda link: link.standby):
            links[link.tail].append(link)
        return links

    @cached_property
    def lone_standbys(self) -> frozenset[str]:
        """The standby links with no other kind beside them. Paths avoid them where they can."""
        joined = {(link.tail, link.head) for link in self.links.values() if not link.standby}
        return frozenset(k for k, x in self.links.items() if (x.tail, x.head) not in joined)

    def node(self, name: str) -> str:
        if (found := self._nodes_by_fold.get(fold(name))) is None:
            raise InputError(f"no node is called {quote(name)}. {suggest(name, self.nodes)}")
        return found

    def parse_node(self, value: object) -> str:
        return self.node(parse_place_name(value))

    def link(self, label: str) -> Link:
        """Find `a>b:NAME`, or the first link from a to b for a plain `a>b`."""
        tail, _, hop = (fold(part) for part in label.partition(">"))
        if found := self._links_by_fold.get(f"{tail}>{hop}"):
            return found
        for link in self.outgoing.get(self._nodes_by_fold.get(tail, ""), ()):
            if fold(link.head) == hop:
                return link
        raise InputError(f"no link is called {quote(label)}. {suggest(label, self.links)}")

    @cached_property
    def _trees(self) -> dict[str, dict[str, Link]]:
        return {}

    def search(self, origin: str, dead: Collection[str] = ()) -> dict[str, Link]:
        """Search breadth first for the last link of a shortest path to each node, nearest first.

        Links early in the file win ties, and those whose labels are in `dead` are left out. No
        path passes through a node that does not relay.
        """
        tree: dict[str, Link] = {}
        waiting = deque([origin])
        while waiting:
            for link in self.outgoing[waiting.popleft()]:
                if link.head != origin and link.head not in tree and link.label not in dead:
                    tree[link.head] = link
                    if link.head not in self.non_relays:
                        waiting.append(link.head)
        return tree

    def distances(self, to: str, dead: Collection[str] = ()) -> dict[str, int]:
        """Each node's hops to one, nearest first. Every link has a reverse, so it starts there."""
        distances = {to: 0}
        for node, link in self.search(to, dead).items():
            distances[node] = distances[link.tail] + 1
        return distances

    def _tree(self, origin: str) -> dict[str, Link]:
        if origin not in self._trees:
            if len(self._trees) >= _CACHED_TREES:
                self._trees.clear()
            self._trees[origin] = self.search(origin)
            if self.lone_standbys:
                self._trees[origin] |= self.search(origin, self.lone_standbys)
        return self._trees[origin]

    def path(self, origin: str, to: str, hops: Sequence[str] = ()) -> Path:
        """The path through `hops`, which include both ends, or else one with the fewest."""
        origin, to = self.node(origin), self.node(to)
        if origin == to:
            raise InputError(f"the flow starts and ends at {quote(to)}. Send to another node.")
        path = self._follow(origin, to, hops) if hops else self._shortest(origin, to)
        if len(path) > limits.HOPS:
            raise InputError(
                f"the path from {quote(origin)} to {quote(to)} has {len(path)} hops, "
                f"and the limit is {limits.HOPS}. Add a link that shortens it."
            )
        return path

    def _shortest(self, origin: str, to: str) -> Path:
        tree = self._tree(origin)
        if to not in tree:
            barred = [node for node in tree if node in self.non_relays and self.outgoing[node][1:]]
            advice = f", or remove relay = false from {quote(barred[0])}" if barred else ""
            raise InputError(
                f"there is no route from {quote(origin)} to {quote(to)}. "
                f"Add [[links]] that join them{advice}."
            )
        path = [tree[to]]
        while path[-1].tail != origin:
            path.append(tree[path[-1].tail])
        return tuple(reversed(path))

    def _follow(self, origin: str, to: str, hops: Sequence[str]) -> Path:
        nodes = [self.node(node_of(hop)) for hop in hops]
        if (nodes[0], nodes[-1]) != (origin, to):
            raise InputError(
                f"the path {quote(hops)} does not join the flow's ends. "
                f"Start it with {quote(origin)} and end it with {quote(to)}."
            )
        if len(set(nodes)) < len(nodes):
            raise InputError(f"the path {quote(hops)} has a loop. Visit each node once.")
        if barred := [node for node in nodes[1:-1] if node in self.non_relays]:
            raise InputError(
                f"the path {quote(hops)} passes through {quote(barred[0])}, which has "
                "relay = false. Choose another."
            )
        return tuple(map(self.link, link_labels(hops)))
