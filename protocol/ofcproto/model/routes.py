"""The shortest loop-free paths between two nodes, by Yen's method.

Length is the number of hops. Among paths of one length, links early in the file win, so the first
path is the one that `Network.path` gives and every host with the same file finds the same ones.
"""

import heapq
from collections.abc import Collection

from ofcproto import limits
from ofcproto.model.network import Link, Network, Path

# Each link's place among those that leave its tail. Sorting these breaks ties.
_Ranks = tuple[int, ...]
# Unless the file gives a number. Each path costs probes, whether or not it is needed.
_MAX_BONDED = 4


def bonded_paths(network: Network, origin: str, to: str, redundant: bool = False) -> list[Path]:
    """The paths of a flow that does not choose: all with the fewest hops, unless an end's `paths`
    gives a number. Longer ones are left for failover, but a redundant flow needs two."""
    ends = network.options(network.node(origin)), network.options(network.node(to))
    if counts := [end.paths for end in ends if end.paths]:
        return shortest_paths(network, origin, to, min(counts))
    paths = shortest_paths(network, origin, to, _MAX_BONDED)
    fewest = [path for path in paths if len(path) == len(paths[0])]
    if not redundant:
        return fewest
    # Two copies on one link would be lost together, so paths that share no link come first.
    apart = paths[:1]
    while 0 < len(apart) < max(2, len(fewest)):
        used = [link.label for path in apart for link in path]
        more = shortest_paths(network, origin, to, 1, [*used, *network.lone_standbys])
        if not more:
            break
        apart += more
    return apart if len(apart) > 1 else paths[: max(2, len(fewest))]


def shortest_paths(
    network: Network, origin: str, to: str, count: int, dead: Collection[str] = ()
) -> list[Path]:
    """Up to `count` paths, shortest first, and none if the nodes are not joined.

    `dead` holds the labels of links to leave out. Either direction rules out both, since probes
    return the way they came.
    """
    origin, to = network.node(origin), network.node(to)
    avoided = network.lone_standbys.union(dead)
    search = _Search(network, to, avoided)
    if network.lone_standbys and not search.reaches(origin):
        search = _Search(network, to, frozenset(dead))
    found: list[Path] = []
    # Each candidate is the best of the paths that share its first `fork` links and then take none
    # of `barred`. These sets do not overlap, so no path comes up twice.
    candidates: list[tuple[int, _Ranks, Path, int, frozenset[int]]] = []

    def consider(root: Path, root_ranks: _Ranks, barred: frozenset[int]) -> None:
        if best := search.extend(origin, root, root_ranks, barred):
            heapq.heappush(candidates, (len(best[0]), *best, len(root), barred))

    if origin != to:
        consider((), (), frozenset())
    while candidates and len(found) < count:
        _, ranks, path, fork, barred = heapq.heappop(candidates)
        found.append(path)
        for index in range(fork, len(path) if len(found) < count else 0):
            earlier = barred if index == fork else frozenset()
            consider(path[:index], ranks[:index], earlier | {ranks[index]})
    return found


class _Search:
    """A* search towards one node, guided by distances in the whole network."""

    def __init__(self, network: Network, to: str, dead: frozenset[str]) -> None:
        self._outgoing = network.outgoing
        self._to = to
        self._non_relays = network.non_relays - {to}
        self._dead = dead | {network.links[x].reverse_label for x in dead if x in network.links}
        self._distances = network.distances(to, self._dead)

    def reaches(self, origin: str) -> bool:
        return origin in self._distances

    def extend(
        self, origin: str, root: Path, root_ranks: _Ranks, barred: frozenset[int]
    ) -> tuple[_Ranks, Path] | None:
        if origin not in self._distances:
            return None
        visited = {link.tail for link in root}
        frontier: list[tuple[int, _Ranks, tuple[Link, ...]]] = [(0, root_ranks, root)]
        while frontier:
            _, ranks, path = heapq.heappop(frontier)
            if (node := path[-1].head if path else origin) == self._to:
                return ranks, path
            if node in visited:
                continue
            visited.add(node)
            for rank, link in enumerate(self._outgoing[node]):
                if link.head in visited or link.label in self._dead or rank in barred:
                    continue
                if link.head in self._non_relays or link.head not in self._distances:
                    continue
                if (length := len(path) + 1 + self._distances[link.head]) <= limits.HOPS:
                    heapq.heappush(frontier, (length, (*ranks, rank), (*path, link)))
            barred = frozenset()
        return None
