"""Solves problems in which flows have several paths, by a primal-dual interior-point method.

A price does not fix how a flow is split, so polishing prices cannot finish a conic solver's work
here. This method keeps rates and prices together, and measures each flow and link by its own size,
so small flows come out as exact as large ones. Where splits tie, it ends in the middle.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import linalg

from ofc.lab.optimum.problem import Demands, Floats, Sparse

_ROUNDS = 400
# How much of the way to a bound one step may go.
_STEP_TO_BOUNDARY = 0.95
_MIN_GAP = 1e-16
_MEASURE_PACE = 0.3

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Mesh:
    """A multipath problem as arrays. Each flow's parts add up to the sum of its path rates."""

    parts: Demands
    """A part is a flow's whole demand, or else one straight piece, whose weight is its slope."""
    straight: NDArray[np.bool_]
    part_flows: Indices
    path_flows: Indices
    routes: Sparse
    """A row for each link, and a column for each path."""
    capacity: Floats


def approach(mesh: Mesh) -> Iterator[tuple[Floats, Floats]]:
    """Yield the paths' rates and the links' prices, ever nearer to the optimum."""
    point = _Point(mesh)
    for _ in range(_ROUNDS):
        if not point.step() or point.gap < _MIN_GAP:
            break
        if point.gap < 1e-8:
            yield point.rounded()
    yield point.rounded()


class _Point:
    """An iterate: the rates, and complementary pairs of a slack and its multiplier.

    The pairs are: each path's rate and its price above the flow's; each link's spare capacity and
    its price; each part's distance from a bound and that bound's multiplier.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        parts, routes = mesh.parts, mesh.routes
        links, paths = routes.shape
        self._moves = parts.low < parts.high
        self._floored = np.flatnonzero(self._moves)
        self._capped = np.flatnonzero(self._moves & np.isfinite(parts.high))
        self._powers = ~(parts.quadratic | mesh.straight) & self._moves
        self._cuts = np.cumsum([paths, links, len(self._floored)])
        self._members = sparse.csr_array((np.ones(paths), (mesh.path_flows, np.arange(paths))))

        shares = (mesh.capacity / routes.sum(axis=1) / 2)[(by_path := routes.tocsc()).indices]
        rates = np.minimum.reduceat(shares, by_path.indptr[:-1])
        self._fair = self._members @ rates
        slack = np.minimum(self._fair[mesh.part_flows], (parts.high - parts.low) / 2)
        self._parts = parts.low + slack
        self._worths = self._marginals()
        self._sizes = self._measure()
        self._flow_prices = self._sizes[1].copy()
        on_paths = self._flow_prices[mesh.path_flows]
        on_parts = self._flow_prices[mesh.part_flows]
        above = (parts.high - self._parts)[self._capped]
        self._slacks = np.r_[rates, mesh.capacity / 2, slack[self._floored], above]
        self._prices = np.r_[
            on_paths, self._min_on_link(on_paths), on_parts[self._floored], on_parts[self._capped]
        ]
        self.gap = self._length = 1.0

    def _marginals(self) -> Floats:
        parts = self._mesh.parts
        return np.where(self._mesh.straight, parts.weight, parts.marginal(self._parts))

    def _min_on_link(self, of_path: Floats) -> Floats:
        routes = self._mesh.routes
        return np.minimum.reduceat(of_path[routes.indices], routes.indptr[:-1])

    def _measure(self) -> tuple[Floats, Floats]:
        """A typical rate and price for each flow, to scale its errors by. Neither is ever zero."""
        mesh, parts = self._mesh, self._mesh.parts
        rates = np.maximum(np.bincount(mesh.part_flows, self._parts), 1e-9 * self._fair)
        minimum = np.where(parts.quadratic, 1e-6 * parts.weight * parts.shift, 1e-300)
        prices = np.full(len(rates), np.inf)
        np.minimum.at(prices, mesh.part_flows, np.maximum(self._marginals(), minimum))
        return rates, prices

    def _scales(self) -> tuple[Floats, Floats]:
        """The same scales, for each complementary pair."""
        mesh, (rates, prices) = self._mesh, self._sizes
        flows = np.r_[mesh.part_flows[self._floored], mesh.part_flows[self._capped]]
        on_paths = prices[mesh.path_flows]
        return (
            np.r_[rates[mesh.path_flows], mesh.capacity, rates[flows]],
            np.r_[on_paths, self._min_on_link(on_paths), prices[flows]],
        )

    def step(self) -> bool:
        """Take one Newton step. Return False if rounding has made that impossible."""
        slack_scales, price_scales = self._scales()
        products = self._slacks / slack_scales * self._prices / price_scales
        self.gap = float(products.mean())
        # After a short step, head for the centre rather than the end.
        aims = max(0.15, (1 - self._length) ** 2) * self.gap * slack_scales * price_scales
        try:
            slacks, prices, parts, worths, flow_prices = self._direction(aims)
        except RuntimeError:
            return False
        values = np.r_[self._slacks, self._prices, self._worths[self._powers]]
        moves = np.r_[slacks, prices, worths[self._powers]]
        if not np.isfinite(moves).all():
            return False
        self._length = length = 1 / max(1.0, float((-moves / values).max()) / _STEP_TO_BOUNDARY)
        self._slacks += length * slacks
        self._prices += length * prices
        self._parts += length * parts
        self._worths += length * worths
        self._flow_prices += length * flow_prices
        # The scales follow the iterate slowly; otherwise the two could cycle for ever.
        (rates, prices), (new_rates, new_prices) = self._sizes, self._measure()
        pace = _MEASURE_PACE * length
        self._sizes = rates * (new_rates / rates) ** pace, prices * (new_prices / prices) ** pace
        return True

    def _direction(self, aims: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        mesh, routes, members = self._mesh, self._mesh.routes, self._members
        floored, capped, owners = self._floored, self._capped, mesh.part_flows
        rates, slack = np.split(self._slacks, self._cuts)[:2]
        link_prices = np.split(self._prices, self._cuts)[1]
        # A pair's new price is pull - stiffness * the change of its slack.
        pulls = np.split(aims / self._slacks, self._cuts)
        stiffness = np.split(self._prices / self._slacks, self._cuts)

        marginals = self._marginals()
        bend = np.where(mesh.straight, 0.0, 1 / mesh.parts.slope(self._parts))
        # Treating a power utility's marginal value as a dual variable keeps long steps accurate.
        bend = np.where(self._powers, bend * self._worths / marginals, bend)
        force, firmness = marginals - self._flow_prices[owners], bend.copy()
        force[floored] += pulls[2]
        force[capped] -= pulls[3]
        firmness[floored] += stiffness[2]
        firmness[capped] += stiffness[3]
        give = np.where(self._moves, 1 / firmness, 0.0)

        diagonal = sparse.diags_array
        blocks: list[list[Any]] = [
            [diagonal(stiffness[0]), routes.T, -members.T],
            [routes, diagonal(-1 / stiffness[1]), None],
            [-members, None, diagonal(-np.bincount(owners, give))],
        ]
        matrix: Any = sparse.block_array(blocks)
        right = np.r_[
            pulls[0] + self._flow_prices[mesh.path_flows] - routes.T @ link_prices,
            mesh.capacity - routes @ rates - slack * pulls[1] / link_prices,
            members @ rates - np.bincount(owners, self._parts + give * force),
        ]
        sizes, size_prices = self._sizes
        ratios = np.sqrt(sizes / size_prices)
        link_ratios = np.sqrt(self._min_on_link(size_prices[mesh.path_flows]) / mesh.capacity)
        scale = diagonal(np.r_[ratios[mesh.path_flows], link_ratios, 1 / ratios])
        factors = linalg.splu((scale @ matrix @ scale).tocsc())
        answer: Any = scale @ factors.solve(scale @ right)
        answer += scale @ factors.solve(scale @ (right - matrix @ answer))

        rate_moves, price_moves, flow_moves = np.split(answer, self._cuts[:2])
        part_moves = give * (force - flow_moves[owners])
        slack_moves = (pulls[1] - link_prices - price_moves) / stiffness[1]
        slacks = np.r_[rate_moves, slack_moves, part_moves[floored], -part_moves[capped]]
        prices = (aims - self._prices * slacks) / self._slacks - self._prices
        return slacks, prices, part_moves, marginals - self._worths - bend * part_moves, flow_moves

    def rounded(self) -> tuple[Floats, Floats]:
        """Of each pair, the smaller is taken to be zero."""
        slack_scales, price_scales = self._scales()
        slacks, prices = self._slacks / slack_scales, self._prices / price_scales
        rates = np.split(np.where(slacks < prices, 0.0, self._slacks), self._cuts)[0]
        return rates, np.split(np.where(slacks < prices, self._prices, 0.0), self._cuts)[1]
