"""The optimum of a phase in which some flow has several paths."""

from collections.abc import Callable, Sequence
from operator import itemgetter

import numpy as np
from scipy import optimize, sparse

from ofc.lab.optimum.interior import Mesh, approach
from ofc.lab.optimum.pieces import cut_into_parts
from ofc.lab.optimum.problem import Demands, Floats, incidence
from ofcproto.laws.utilities import Demand

_EXACT = 1e-10

Routes = Sequence[Sequence[Sequence[int]]]
"""For each flow, the links of each of its paths."""


def solve_mesh(
    demands: Sequence[Demand],
    routes: Routes,
    capacity: Floats,
    violation: Callable[[Floats, Floats], float],
) -> tuple[Floats, Floats]:
    """Return the paths' rates and the links' prices that `violation` finds best."""
    maximum = [sum(float(capacity[list(path)].min()) for path in paths) for paths in routes]
    parts, owners, straight = cut_into_parts(demands, maximum)
    mesh = Mesh(
        Demands.of(parts),
        np.isin(np.arange(len(parts)), straight),
        np.array(owners),
        _owners(routes),
        incidence([path for paths in routes for path in paths]),
        capacity,
    )
    found = []
    for answer in approach(mesh):
        found.append((violation(*answer), answer))
        if found[-1][0] < _EXACT:
            break
    return min(found, key=itemgetter(0))[1]


def minimums_fit(demands: Sequence[Demand], routes: Routes, capacity: Floats) -> bool:
    minimum = np.array([demand.min_rate for demand in demands])
    if not minimum.any():
        return True
    owners = _owners(routes)
    # The variables are shares of each flow's minimum.
    loads = incidence([path for paths in routes for path in paths]) * minimum[owners]
    answer = optimize.linprog(  # type: ignore[call-overload]  # it takes sparse matrices
        np.zeros(len(owners)),
        sparse.diags_array(1 / capacity) @ loads,
        np.ones(len(capacity)),
        incidence([[owner] for owner in owners.tolist()]),
        np.ones(len(minimum)),
    )
    return bool(answer.success)


def _owners(routes: Routes) -> "np.ndarray[tuple[int], np.dtype[np.intp]]":
    return np.repeat(np.arange(len(routes)), [len(paths) for paths in routes])
