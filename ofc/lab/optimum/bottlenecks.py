"""Where rates rest if each flow answers only the dearest link of its path: max-min fairness.

Links fill one at a time, from the dearest down. Each fixes the rates of the flows that cross it.
With unequal utilities, it is their marginal utilities that are max-min fair.
"""

import math
from collections import Counter, defaultdict

from ofc.lab.optimum.allocation import Optimum
from ofcproto.laws.base import MAX_PRICE
from ofcproto.laws.utilities import Demand
from ofcproto.model.scenario import Phase

_MIN_PRICE = 1 / MAX_PRICE
# Bisection steps on a price's logarithm. They are enough to reach a float's precision.
_HALVINGS = 64


def solve_bottlenecks(phase: Phase, demands: dict[str, Demand], unit_bps: float) -> Optimum:
    """`demands` is by flow name."""
    paths = {flow.name: [link.label for link in flow.resources[0]] for flow in phase.flows}
    # A tree crosses an uplink once for each branch.
    waiting: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for name, labels in paths.items():
        for label in labels:
            waiting[label][name] += 1
    loads_bps = dict.fromkeys(phase.capacities_bps, 0.0)
    link_prices = dict(loads_bps)

    def clearing_price(label: str) -> float:
        available = (phase.capacities_bps[label] - loads_bps[label]) / unit_bps
        return _clearing_price([demands[name] for name in waiting[label].elements()], available)

    rates_bps, prices = dict.fromkeys(paths, 0.0), dict.fromkeys(paths, 0.0)
    offers = {label: clearing_price(label) for label in waiting}
    while offers:
        dearest = max(offers, key=offers.__getitem__)
        link_prices[dearest], touched = offers[dearest], set()
        for name in list(waiting[dearest]):
            prices[name] = link_prices[dearest]
            rates_bps[name] = demands[name].rate_at(prices[name]) * unit_bps
            touched.update(paths[name])
            for label in paths[name]:
                loads_bps[label] += rates_bps[name]
                del waiting[label][name]
        offers = {
            label: clearing_price(label) if label in touched else price
            for label, price in offers.items()
            if waiting[label]
        }
    # A full link whose flows are all held by another may have any price up to that one's.
    free = frozenset(
        label
        for label in waiting
        if not link_prices[label] and math.isclose(loads_bps[label], phase.capacities_bps[label])
    )
    excess = max(loads_bps[label] / phase.capacities_bps[label] - 1 for label in waiting)
    return Optimum(
        phase,
        rates_bps,
        prices,
        link_prices,
        loads_bps,
        free,
        safe_step=None,
        violation=max(excess, 0.0),
        splits_bps={name: [rate_bps] for name, rate_bps in rates_bps.items()},
        split_prices={name: [price] for name, price in prices.items()},
    )


def _clearing_price(demands: list[Demand], available: float) -> float:
    """The lowest price at which the flows fit."""
    if sum([demand.rate_at(0.0) for demand in demands]) <= available:
        return 0.0
    low, high = _MIN_PRICE, MAX_PRICE
    for _ in range(_HALVINGS):
        middle = math.sqrt(low * high)
        fits = sum([demand.rate_at(middle) for demand in demands]) <= available
        low, high = (low, middle) if fits else (middle, high)
    return high
