"""Solves small problems of alpha-fair flows on single paths, in about a millisecond.

The ideal run of a workload solves one at every arrival and completion, for which the general solver
is too slow. Each differs from the last by one flow, so Newton's method on the last prices needs
only a few steps.
"""

import numpy as np
from scipy.linalg import lapack

from ofc.lab.optimum.problem import Floats

_ROUNDS = 100
# Of each link's load, relative to its capacity.
_TOLERANCE = 1e-9
# A flow that wants this multiple of its narrowest link has too low a price for a step to be of use.
_TOO_FAST = 1.5


def solve_alpha_fair(
    weights: Floats, alphas: Floats, routes: Floats, capacities: Floats, guess: Floats
) -> tuple[Floats, Floats] | None:
    """Return the flows' rates and the links' prices, or None if it did not converge.

    `routes` has a row for each link and a column for each flow. U'(x) is weight * x^-alpha.
    `guess` has a price for each link.
    """
    shares = routes / capacities[:, None]  # of a link that a rate of 1 takes
    min_prices = weights * (shares.max(axis=0) / _TOO_FAST) ** alphas
    prices = guess.copy()
    for _ in range(_ROUNDS):
        path_prices = prices @ routes
        if (cheap := path_prices < min_prices).any():
            # Each such flow raises the price of its fullest link.
            loads = shares @ (weights / np.maximum(path_prices, min_prices)) ** (1 / alphas)
            fullest = (routes[:, cheap] * loads[:, None]).argmax(axis=0)
            lacking = (min_prices * _TOO_FAST**alphas - path_prices)[cheap]
            np.maximum.at(prices, fullest, prices[fullest] + lacking)
            path_prices = prices @ routes
        rates = (weights / path_prices) ** (1 / alphas)
        excess = shares @ rates - 1
        moving = np.flatnonzero((prices > 0) | (excess > 0))
        if (error := np.abs(excess[moving]).max(initial=0)) < _TOLERANCE:
            return rates, prices
        hessian = (shares[moving] * (rates / path_prices / alphas)) @ shares[moving].T
        # Damping by the error keeps a step short where links carry the same flows.
        hessian.flat[:: len(moving) + 1] *= 1 + min(error, 1.0)
        stepped = _step(hessian, excess[moving], prices[moving] * capacities[moving])
        prices[moving] = stepped / capacities[moving]
    return None


def _step(hessian: Floats, excess: Floats, prices: Floats) -> Floats:
    """Newton's step. A price that it would make negative becomes zero, and the rest adjust."""
    stepped, free = np.zeros(len(prices)), np.arange(len(prices))
    target = excess + hessian @ prices
    while free.size:
        found = lapack.dposv(hessian[np.ix_(free, free)], target[free])[1]
        if (found >= 0).all():
            stepped[free] = found
            break
        free = free[found > 0]
    return stepped
