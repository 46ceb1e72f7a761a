"""Makes a solver's prices exact for small flows as well as large.

A solver stops when the total utility is right, which says little of a flow that is worth a
millionth of it. These steps measure each link against its own capacity and prices instead.
"""

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import linalg

from ofc.lab.optimum.problem import Floats, Problem

_TOLERANCE = 1e-10
# A nearly linear utility magnifies the last bit of its price this much.
_ROUNDING = 1e-8
_ROUNDS = 300
# Keeps Newton's equations solvable where links carry the same flows.
_DAMPING = 1e-9


def polish(problem: Problem, prices: Floats) -> Floats:
    best, minimum = prices, np.inf
    for _ in range(_ROUNDS):
        prices = _clear_each_link(problem, prices)
        prices = _newton(problem, prices)
        if (error := np.abs(_errors(problem, prices)).max()) < minimum:
            best, minimum = prices, error
        elif minimum <= _ROUNDING:
            break
        if minimum <= _TOLERANCE:
            break
    # A price that remains on a link with spare capacity is rounding error.
    return np.where(_slack(problem, best) > 1e-6, 0.0, best)


def _slack(problem: Problem, prices: Floats) -> Floats:
    rates = problem.demands.rate_at(problem.path_prices(prices))
    return 1 - problem.loads(rates) / problem.capacity


def _errors(problem: Problem, prices: Floats) -> Floats:
    """Zero for a link that is full, or has room and no price."""
    cheapest = problem.min_on_link(problem.path_prices(prices))
    slack = _slack(problem, prices)
    return np.where(prices > 0, np.minimum(slack, 1e6 * prices / cheapest), np.minimum(slack, 0.0))


def _clear_each_link(problem: Problem, prices: Floats) -> Floats:
    """Give each link in turn the price that fills it. This is slow, but always converges."""
    prices = prices.copy()
    paths = problem.routes.tocsc().T
    wrong = np.flatnonzero(np.abs(_errors(problem, prices)) > _TOLERANCE)
    for link in wrong[np.argsort(-prices[wrong], kind="stable")]:
        prices[link] = 0.0
        flows = problem.flows_on(link)
        prices[link] = _clearing_price(problem, link, np.asarray(paths[flows] @ prices))
    return prices


def _clearing_price(problem: Problem, link: int, elsewhere: Floats) -> float:
    demands = problem.demands[problem.flows_on(link)]
    capacity = problem.capacity[link] * (1 + _TOLERANCE / 100)

    def excess(log_price: float) -> float:
        rates = demands.rate_at(elsewhere + np.exp(log_price))
        return float(min(rates.sum() / capacity, 2.0) - 1)

    if excess(-700) <= 0:
        return 0.0
    if excess(700) >= 0:  # minimum rates fill the link
        return float(np.max(demands.marginal(demands.low) - elsewhere))
    return float(np.exp(optimize.brentq(excess, -700, 700, xtol=1e-15, maxiter=500)))


def _newton(problem: Problem, prices: Floats) -> Floats:
    """Take Newton steps on all links together, for as long as whole steps help."""
    errors = _errors(problem, prices)
    while (size := np.linalg.norm(errors)) > _TOLERANCE / 100:
        step = _newton_step(problem, prices)
        trial = (prices + step).clip(min=0.0)
        errors = _errors(problem, trial)
        if not np.linalg.norm(errors) < size / 2:
            return _descend(problem, prices, step)
        prices = trial
    return prices


def _descend(problem: Problem, prices: Floats, step: Floats) -> Floats:
    """Go along a step for as long as the dual objective falls."""
    step = np.where(np.abs(step) > 1e-13 * prices, step, 0.0)

    def along(length: float) -> Floats:
        return (prices + length * step).clip(min=0.0)

    def falling(length: float) -> bool:
        return bool(step @ (_slack(problem, along(length)) * problem.capacity) < 0)

    if falling(1.0):
        return along(1.0)
    low, high = 0.0, 1.0
    for _ in range(55):
        middle = (low + high) / 2
        low, high = (middle, high) if falling(middle) else (low, middle)
    return along(low)


def _newton_step(problem: Problem, prices: Floats) -> Floats:
    demands, routes = problem.demands, problem.routes
    rates = demands.rate_at(problem.path_prices(prices))
    slopes = np.where((demands.low < rates) & (rates < demands.high), demands.slope(rates), 0.0)
    excess = problem.loads(rates) - problem.capacity
    hessian = (routes @ sparse.diags_array(slopes) @ routes.T).tocsr()
    diagonal = hessian.diagonal()
    step = np.zeros_like(prices)
    if not (np.isfinite(diagonal).all() and np.isfinite(excess).all()):
        return step
    moving = (diagonal > 0) & ((prices > 0) | (excess > 0))
    # Walk towards the solution; a price that reaches zero on the way stays there.
    while (free := np.flatnonzero(moving)).size:
        scale = sparse.diags_array(diagonal[free] ** -0.5)
        matrix = scale @ hessian[free][:, free] @ scale + _DAMPING * sparse.eye_array(free.size)
        # Pivots on the diagonal keep a large link's rounding errors out of a small one's price.
        factors = linalg.splu(
            matrix.tocsc(), diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        move = scale @ factors.solve(scale @ (excess - hessian @ step)[free])
        to_zero = np.where(move < 0, (prices + step)[free] / -move, np.inf)
        length = min(1.0, to_zero.min())
        step[free] += length * move
        stopped = free[to_zero <= length]
        step[stopped], moving[stopped] = -prices[stopped], False
        if length == 1 or not stopped.size:
            break
    return step
