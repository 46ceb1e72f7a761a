"""Lays a network out on a plane, from the labels of its links."""

from collections import Counter
from collections.abc import Iterable, Sequence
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
# The points that may have a label, from the middle outwards.
_MARKS = [4, 3, 5, 2, 6, 1, 7]
# A label's width and height as shares of the picture, and how many of those apart is far enough.
_LABEL_BOX = (0.08, 0.035)
_CLEAR_BOXES = 1.3
# The layout takes as many rounds as this many distances allow, and at most _MAX_ROUNDS.
_MAX_DISTANCES = 30_000_000
_MAX_ROUNDS = 200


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

    def marks(self, labels: Iterable[str]) -> dict[str, int]:
        """For each link, the point of its curve for its arrow and price. The first choose first.

        It is the middle, unless links cross there, as those of a leaf-spine fabric do.
        """
        width, height = np.ptp(np.concatenate(list(self.curves.values())), axis=0)
        box = np.array(_LABEL_BOX) * max(width, height)
        taken, marks = [place - (0, box[1]) for place in self.nodes.values()], {}
        for label in labels:
            curve = self.curves[label]
            centres = curve[_MARKS] + 0.7 * box * outward(curve)
            gaps = (np.abs(centres[:, None] - taken) / box).max(axis=2).min(axis=1)
            best = int(np.minimum(gaps, _CLEAR_BOXES).argmax())
            taken.append(centres[best])
            marks[label] = _MARKS[best]
        return marks


def outward(curve: Floats) -> Floats:
    """A unit vector to the outer side of a curve's bend, where a label hides no arrow."""
    bend = 2 * curve[CURVE_POINTS // 2] - curve[0] - curve[-1]
    return np.asarray(bend / np.hypot(*bend))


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
    for _ in range(min(_MAX_ROUNDS, _MAX_DISTANCES // count**2) if count > 1 else 0):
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
