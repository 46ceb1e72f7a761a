"""A path as packets carry it: a list of names.

The first hop is the node where the path starts. Each later one is a node, with `:NAME` added if
the link that reaches it has a name.
"""

from collections.abc import Sequence
from itertools import pairwise

from ofcproto.names import fold

Hops = tuple[str, ...]


def node_of(hop: str) -> str:
    return hop.partition(":")[0]


def folded_nodes(hops: Hops) -> list[str]:
    """The path's nodes, in the form in which names are compared."""
    return [fold(node_of(hop)) for hop in hops]


def link_labels(hops: Sequence[str]) -> list[str]:
    return [f"{node_of(tail)}>{head}" for tail, head in pairwise(hops)]


def hop_back(hops: Hops, index: int) -> str:
    """The hop that leads from `hops[index]` back over the link by which the path came."""
    _, colon, link = hops[index].partition(":")
    return node_of(hops[index - 1]) + colon + link
