"""Lays a network out on a plane, from the labels of its links."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from ofc.lab.optimum.problem import Floats

# In a label, this stands for the far end of a node's shared line.
_ANYWHERE = "*"
# Lengths are in hops. The two directions of a link bend apart, and so do parallel links.
_BEND = 0.1
_STUB_LENGTH = 0.45
CURVE_POINTS = 9
# The layout takes as many rounds as this many distances allow, and at most _MOST_ROUNDS.
_MOST_DISTANCES = 30_000_000
_MOST_ROUNDS = 200


@dataclass(frozen=True)
class Topology:
    """Where each node is, and the curve of each link from its tail to its head.

    A shared line, such as `a>*` or `*>a:lte`, is a short stub at its node.
    """

    nodes: dict[str, Floats]
    curves: dict[str, Floats]
    stubs: dict[str, Floats]
    """The free end of each node's shared lines, by their labels."""

    @classmethod
    def of(cls, labels: Sequence[str]) -> Self:
        ends = {label: _ends(label) for label in labels}
        names = list(dict.fromkeys(n for pair in ends.values() for n in pair if n != _ANYWHERE))
        index = {name: row for row, name in enumerate(names)}
        edges = [(index[a], index[b]) for a, b in ends.values() if _ANYWHERE not in (a, b)]
        places = _lay_out(len(names), edges)
        nodes = dict(zip(names, places, strict=True))
        curves, drawn = {}, Counter[tuple[str, str]]()
        tips: dict[int, tuple[Floats, list[str]]] = {}
        for label, (tail, head) in ends.items():
            drawn[tail, head] += 1
            if _ANYWHERE in (tail, head):
                row = index[head if tail == _ANYWHERE else tail]
                tip = places[row] + _STUB_LENGTH * _free_direction(places, row, edges)
                tips.setdefault(row, (tip, []))[1].append(label)
                start, end = (tip, places[row]) if tail == _ANYWHERE else (places[row], tip)
            else:
                start, end = nodes[tail], nodes[head]
            curves[label] = _curve(start, end, _BEND * (2 * drawn[tail, head] - 1))
        return cls(nodes, curves, {", ".join(lines): tip for tip, lines in tips.values()})


def _ends(label: str) -> tuple[str, str]:
    tail, _, hop = label.partition(">")
    return tail, hop.partition(":")[0]


def _lay_out(count: int, edges: list[tuple[int, int]]) -> Floats:
    """Stress majorisation: move the nodes until their distances are near their hop counts."""
    tails, heads = np.array(edges, dtype=np.int32).reshape(-1, 2).T
    graph = sparse.csr_array((np.ones(len(edges)), (tails, heads)), shape=(count, count))
    hops = shortest_path(graph, directed=False, unweighted=True)
    # Parts that are not connected go a little further apart than any that are.
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    places = _first_guess(hops)
    for _ in range(min(_MOST_ROUNDS, _MOST_DISTANCES // count**2) if count > 1 else 0):
        pulls = weights * hops / np.maximum(cdist(places, places), 1e-9)
        wanted = (weights - pulls) @ places + pulls.sum(axis=1, keepdims=True) * places
        # Half a step, since all the nodes move at once.
        places = (places + wanted / weights.sum(axis=1, keepdims=True)) / 2
    # Turn the longest extent to the horizontal, with the first node on the left.
    places = places - places.mean(axis=0)
    places = places @ np.linalg.eigh(places.T @ places)[1][:, ::-1]
    return np.asarray(places * np.where(places[0] > 0, -1, 1))


def _first_guess(hops: Floats) -> Floats:
    """Classical multidimensional scaling, from the hop counts to a sample of the nodes."""
    squares = hops[:, :: max(1, len(hops) // 50)] ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    vectors, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    places = np.zeros((len(hops), 2))
    places[:, : len(sizes)] = (vectors * np.sqrt(sizes))[:, :2]
    places *= hops.max() / (np.ptp(places) or 1)
    # Nodes that have the same neighbours would otherwise stay on top of each other.
    return places + np.random.default_rng(0).normal(0, 0.02, places.shape)


def _free_direction(places: Floats, row: int, edges: list[tuple[int, int]]) -> Floats:
    """A unit vector into the widest gap between a node's links."""
    others = [a + b - row for a, b in edges if row in (a, b)]
    x, y = (places[others] - places[row]).T
    angles = np.sort(np.arctan2(y, x)) if others else np.zeros(1)
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    angle = angles[gaps.argmax()] + gaps.max() / 2
    return np.array([np.cos(angle), np.sin(angle)])


def _curve(start: Floats, end: Floats, bend: float) -> Floats:
    """Points of a parabola that bulges `bend` to the left of the way from start to end."""
    along = np.linspace(0, 1, CURVE_POINTS)[:, None]
    dx, dy = end - start
    left = np.array([-dy, dx]) / (np.hypot(dx, dy) or 1)
    return np.asarray(start + along * (end - start) + 4 * along * (1 - along) * bend * left)
