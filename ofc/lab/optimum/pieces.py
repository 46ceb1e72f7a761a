"""Solves problems with piecewise-linear utilities, where a price does not determine a rate.

Each piece becomes a flow of its own, with a slight curvature centred on its last rate. Repeating
that is the proximal point method, whose fixed point is exact. Without pieces, one round is enough.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ofc.lab.optimum.conic import solve_prices
from ofc.lab.optimum.polish import polish
from ofc.lab.optimum.problem import Floats, Problem
from ofcproto.laws.utilities import Demand, Piecewise, Quadratic

# How much a piece's slope falls along its length, round by round. Less moves further in a round,
# but magnifies rounding.
_BENDS = (1e-1, 1e-2, 1e-3, *[1e-4] * 20, *[1e-5] * 40, *[1e-6] * 40)
_STILL = 1e-9


def solve_pieces(
    demands: Sequence[Demand], paths: Sequence[Sequence[int]], capacity: Floats
) -> tuple[Floats, Floats]:
    """Return the flows' rates and the links' prices."""
    maximum = [float(capacity[list(path)].min()) for path in paths]
    columns, owners, straight = cut_into_parts(demands, maximum)
    problem = Problem.of(columns, [paths[flow] for flow in owners], capacity)
    flat = problem.demands
    slopes = flat.weight[straight]
    lengths = np.minimum(flat.high, problem.min_on_path(capacity))[straight]
    # Starting from nothing shares a tie evenly.
    parts, prices = np.zeros(len(columns)), None
    for bend in _BENDS:
        weight, shift = flat.weight.copy(), flat.shift.copy()
        weight[straight] = bend * slopes / lengths
        shift[straight] = parts[straight] + lengths / bend
        problem = replace(problem, demands=replace(flat, weight=weight, shift=shift))
        prices = polish(problem, solve_prices(problem) if prices is None else prices)
        before, parts = parts, problem.demands.rate_at(problem.path_prices(prices))
        if (bend * np.abs(parts - before)[straight] <= _STILL * lengths).all():
            break
    assert prices is not None
    return np.bincount(owners, parts).astype(np.float64), prices


def cut_into_parts(
    demands: Sequence[Demand], maximum: Sequence[float]
) -> tuple[list[Demand], list[int], list[int]]:
    """Return the parts, each one's flow, and which of them are straight pieces."""
    parts: list[Demand] = []
    owners: list[int] = []
    straight: list[int] = []
    for flow, demand in enumerate(demands):
        if isinstance(utility := demand.utility, Piecewise):
            # The cap is above any rate that fits, so that it takes no part of the price.
            cut = _cut(utility, demand, 2 * maximum[flow])
            straight += range(len(parts), len(parts) + len(cut))
        else:
            cut = [demand]
        parts += cut
        owners += [flow] * len(cut)
    return parts, owners, straight


def _cut(utility: Piecewise, demand: Demand, cap: float) -> list[Demand]:
    """A demand for each piece above the minimum rate, whose weight is the piece's slope."""
    start, maximum = demand.min_rate, min(demand.max_rate, cap)
    # The minimum rate is a piece that cannot move.
    pieces = [Demand(Quadratic(utility.slopes[0], 0.0), start, start)] if start else []
    for end, slope in zip(utility.ends, utility.slopes, strict=True):
        if (length := min(end, maximum) - start) > 0:
            pieces.append(Demand(Quadratic(slope, 0.0), 0.0, length))
            start += length
    return pieces
