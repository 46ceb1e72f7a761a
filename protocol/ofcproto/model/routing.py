"""Chooses the paths of a scenario's flows, among those with the fewest hops."""

import hashlib
from collections import defaultdict
from dataclasses import dataclass, field

from ofcproto import limits
from ofcproto.model.capacities import resources_of
from ofcproto.model.network import Link, Network, Path
from ofcproto.model.routes import shortest_paths
from ofcproto.model.traffic import Shares

ROUTINGS = ("first", "ecmp")
# A flow that wants several paths hashes this many times for each, since hashes may collide.
_TRIES = 8


@dataclass(frozen=True)
class Routing:
    """Takes the paths that come first in the file, or else hashes, as ECMP does."""

    network: Network = field(repr=False, compare=False)
    hashes: bool = False
    _distances: dict[str, dict[str, int]] = field(default_factory=dict, repr=False, compare=False)

    def paths(self, origin: str, to: str, count: int, key: str) -> tuple[Path, ...]:
        """Up to `count` paths, and at least one. `key` is what is hashed."""
        if not self.hashes:
            first = self.network.path(origin, to)
            return (
                (first,) if count == 1 else tuple(shortest_paths(self.network, origin, to, count))
            )
        self.check(origin, to)
        if count == 1:
            return (self._hashed(origin, to, key),)
        found = dict.fromkeys(self._hashed(origin, to, f"{key} {n}") for n in range(count * _TRIES))
        if len(found) < count:
            found |= dict.fromkeys(shortest_paths(self.network, origin, to, count))
        return tuple(found)[:count]

    def check(self, origin: str, to: str) -> None:
        if not 0 < self._distances_to(to).get(origin, 0) <= limits.HOPS:
            self.network.path(origin, to)  # explains why there is none

    def spread(self, shares: Shares) -> dict[str, float]:
        """The share of all the traffic that each link and shared line can expect, by label."""
        carried: defaultdict[str, float] = defaultdict(float)
        for to, origins in shares.items():
            if not self.hashes:
                for origin, share in origins.items():
                    for link in self.network.path(origin, to):
                        carried[link.label] += share
                continue
            at_node = defaultdict(float, origins)
            for node in reversed(self._distances_to(to)):
                if node != to and node in at_node:
                    for link in (choices := self._next_hops(node, to)):
                        carried[link.label] += at_node[node] / len(choices)
                        at_node[link.head] += at_node[node] / len(choices)
        loads: defaultdict[str, float] = defaultdict(float)
        for label, share in carried.items():
            for resource in resources_of((self.network.links[label],), self.network.lines_of):
                loads[resource.label] += share
        return loads

    def _hashed(self, origin: str, to: str, key: str) -> Path:
        # Each node uses other digits of the hash, or all would make the same choice.
        digits = int.from_bytes(hashlib.blake2b(key.encode()).digest())
        path, node = [], origin
        while node != to:
            choices = self._next_hops(node, to)
            digits, choice = divmod(digits, len(choices))
            path.append(choices[choice])
            node = choices[choice].head
        return tuple(path)

    def _next_hops(self, node: str, to: str) -> list[Link]:
        distances, non_relays = self._distances_to(to), self.network.non_relays
        nearer = distances[node] - 1
        return [
            link
            for link in self.network.outgoing[node]
            if distances.get(link.head) == nearer and (not nearer or link.head not in non_relays)
        ]

    def _distances_to(self, to: str) -> dict[str, int]:
        if to not in self._distances:
            self._distances[to] = self.network.distances(to)
        return self._distances[to]
