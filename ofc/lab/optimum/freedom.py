"""Finds the prices, rates and splits of an optimum that are not unique."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ofc.lab.optimum.mesh import Routes
from ofc.lab.optimum.problem import Floats, incidence
from ofcproto.laws.utilities import Demand, Piecewise

_NEAR = 1e-7


@dataclass(frozen=True)
class Freedom:
    """The indices of the links and flows whose optimal values are not unique."""

    prices: list[int]
    """The priced links whose prices can move without changing any rate."""
    totals: list[int]
    """The flows that can trade rate along straight pieces without changing the total utility."""
    splits: list[int]
    """The flows that can move rate between their paths."""


def find_freedom(
    demands: Sequence[Demand], routes: Routes, splits: Sequence[Floats], prices: Floats
) -> Freedom:
    priced = np.flatnonzero(prices > 0)
    used = [
        (flow, int(path)) for flow, rates in enumerate(splits) for path in np.flatnonzero(rates)
    ]
    if not used:
        return Freedom(priced.tolist(), [], [])
    owners = np.array([flow for flow, _ in used])
    # The last column only gives the matrix a row for every link.
    paths = [*(routes[flow][path] for flow, path in used), [len(prices) - 1]]
    crossing = incidence(paths)[priced][:, :-1]
    members = incidence([*([flow] for flow in owners), [len(demands) - 1]])[:, :-1]
    totals = [float(rates.sum()) for rates in splits]
    inside = np.array([_is_inside(*each) for each in zip(demands, totals, strict=True)])
    sliding = inside & [isinstance(demand.utility, Piecewise) for demand in demands]

    # A flow that is held at a bound or a corner lets its price move, on all its paths alike.
    moving = _null_space(sparse.vstack([crossing, members[np.flatnonzero(~inside)]]))
    free_prices = priced[_moved(moving[: len(priced)])].tolist()
    if not sliding.any() and len(set(owners)) == len(owners):
        return Freedom(free_prices, [], [])
    shifts = _null_space(sparse.vstack([crossing, members[np.flatnonzero(~sliding)]]).T)
    return Freedom(
        free_prices, _moved(np.asarray(members @ shifts)), sorted(set(owners[_moved(shifts)]))
    )


def _is_inside(demand: Demand, rate: float) -> bool:
    corners = demand.utility.ends if isinstance(demand.utility, Piecewise) else ()
    return all(
        abs(rate - edge) > _NEAR * rate for edge in (demand.min_rate, demand.max_rate, *corners)
    )


def _null_space(matrix: Any) -> Floats:
    """The combinations of a sparse matrix's rows that cancel."""
    if not matrix.shape[0]:
        return np.zeros((0, 0))
    return np.asarray(linalg.null_space((matrix @ matrix.T).toarray(), rcond=1e-10))


def _moved(directions: Floats) -> list[int]:
    return [int(row) for row in np.flatnonzero((np.abs(directions) > 1e-6).any(axis=1))]
