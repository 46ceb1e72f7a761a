"""States a problem to Clarabel, an interior-point solver for conic programs."""

import clarabel
import numpy as np
from scipy import sparse

from ofc.lab.optimum.problem import Floats, Problem


def solve_prices(problem: Problem) -> Floats:
    """Return the link prices, to the solver's tolerance relative to the largest payment.

    The variables are each flow's rate z as a multiple of a fair share, then a bound t on each
    flow's utility. Capacities are scaled to 1.
    """
    demands, routes = problem.demands, problem.routes
    links, flows = routes.shape
    share = problem.min_on_path(problem.capacity / routes.sum(axis=1))
    share = np.clip(share, demands.low, demands.high)

    # The utility is worth * f(z * stretch + offset), where f is a logarithm or a power.
    level = share + demands.shift
    stretch, offset = share / level, demands.shift / level
    is_log = demands.alpha == 1
    worth = demands.weight * level ** (1 - demands.alpha) / np.where(is_log, 1, 1 - demands.alpha)
    worth = np.where(demands.quadratic, 0.0, worth)
    gain = np.where(demands.quadratic, demands.weight * demands.shift * share, 0.0)
    curvature = np.where(demands.quadratic, demands.weight * share**2, 0.0)
    scale = max(np.abs(worth).max(), gain.max())

    capped = np.flatnonzero(np.isfinite(demands.high))
    identity = sparse.eye_array(flows, 2 * flows, format="csr")
    loads = sparse.diags_array(1 / problem.capacity) @ routes @ sparse.diags_array(share)
    linear = sparse.vstack([loads @ identity, -identity, identity[capped]])
    bounds = [*np.ones(links), *(-demands.low / share), *(demands.high / share)[capped]]
    cones = [clarabel.NonnegativeConeT(len(bounds))]

    rows, columns, values = [], [], []
    first = len(bounds)
    for flow in range(flows):
        rate = (flow, stretch[flow], offset[flow])
        bound, one = (flows + flow, 1.0, 0.0), (flow, 0.0, 1.0)
        alpha = demands.alpha[flow]
        if demands.quadratic[flow]:
            cone, entries = clarabel.ZeroConeT(1), [bound]
        elif alpha == 1:  # exp(t) <= z
            cone, entries = clarabel.ExponentialConeT(), [bound, one, rate]
        elif alpha < 1:  # t <= z^(1 - alpha)
            cone, entries = clarabel.PowerConeT(1 - alpha), [rate, one, bound]
        else:  # t >= z^(1 - alpha)
            cone, entries = clarabel.PowerConeT(1 / alpha), [bound, rate, one]
        cones.append(cone)
        for column, factor, constant in entries:
            rows.append(len(bounds) - first)
            columns.append(column)
            values.append(-factor)
            bounds.append(constant)
    curved = sparse.coo_array((values, (rows, columns)), shape=(len(rows), 2 * flows))

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.diags_array(np.append(curvature, np.zeros(flows)) / scale)),
        -np.append(gain, worth) / scale,
        sparse.csc_matrix(sparse.vstack([linear, curved])),
        np.array(bounds),
        cones,
        settings,
    ).solve()
    prices: Floats = np.array(solution.z[:links]) * scale / problem.capacity
    return np.nan_to_num(prices, nan=0.0, posinf=0.0).clip(min=0.0)
