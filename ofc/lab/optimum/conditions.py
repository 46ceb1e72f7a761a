"""Checks an allocation against the optimality (Karush-Kuhn-Tucker) conditions.

It shares no arithmetic with the solver: it uses the utilities that sources use.
"""

import math
from collections.abc import Mapping, Sequence

from ofcproto.laws.utilities import Demand, Piecewise

_TIE = 1e-7


def violation(
    demands: Sequence[Demand],
    routes: Sequence[Sequence[Sequence[str]]],
    capacities: Mapping[str, float],
    splits: Sequence[Sequence[float]],
    prices: Mapping[str, float],
) -> float:
    """The worst relative error in any condition; zero at the optimum.

    `routes` has each flow's paths, and `splits` their rates.
    """
    errors = [0.0]
    loads: dict[str, float] = {}
    for demand, paths, rates in zip(demands, routes, splits, strict=True):
        path_prices = [math.fsum(prices[link] for link in path) for path in paths]
        price, total = min(path_prices), math.fsum(rates)
        wanted = demand.rate_at(price)
        if isinstance(demand.utility, Piecewise):
            # At a piece's own slope, any rate along it will do.
            minimum, maximum = (demand.rate_at(price * (1 + side * _TIE)) for side in (1, -1))
            wanted = min(max(total, minimum), maximum)
        # A flow with an optimal rate of zero gives no scale for a relative error.
        size = max(total, 1e-9 * min(capacities[link] for link in paths[0]))
        errors.append(abs(wanted - total) / size)
        for path, rate, own_price in zip(paths, rates, path_prices, strict=True):
            if own_price > price:  # only the cheapest paths may carry anything
                errors.append(min(rate / size, 1 - price / own_price))
            errors.append(math.inf if rate < 0 else 0.0)
            for link in path:
                loads[link] = loads.get(link, 0.0) + rate
    for link, load in loads.items():
        excess = load / capacities[link] - 1
        errors.append(abs(excess) if prices[link] > 0 else excess)
        errors.append(math.inf if prices[link] < 0 else 0.0)
    return math.inf if any(map(math.isnan, errors)) else max(errors)
