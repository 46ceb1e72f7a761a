"""Where inexact prices leave a link's load: Mehyar, Spanos and Low, Theorems 1.3 and 1.4.

The dual function falls while the sources' errors add up to less than a share of the link's excess
load. The loads at which they need not are the attraction region.
"""

import math
from collections.abc import Sequence

import numpy as np

from ofc.lab.optimum import Optimum, demand_of, rtt_of, safe_step, unit_pps
from ofc.lab.optimum.problem import Demands
from ofcproto.laws import Inexact
from ofcproto.model.network import Network


def best_step(network: Network, optima: Sequence[Optimum]) -> float | None:
    """The step with the best worst case. Theorem 1.3 holds below twice as much."""
    algorithm, bound = network.control.algorithm, safe_step(optima)
    return (
        (1 - algorithm.tolerance) * bound / 2 if isinstance(algorithm, Inexact) and bound else None
    )


def regions_bps(network: Network, optimum: Optimum) -> dict[str, tuple[float, float]]:
    """The least and most load in the region, for each link that has a price at the optimum."""
    algorithm = network.control.algorithm
    if not isinstance(algorithm, Inexact) or not optimum.safe_step:
        return {}
    return {
        label: _region_bps(network, algorithm, optimum, label)
        for label, price in optimum.link_prices.items()
        if price > 0
    }


def _region_bps(
    network: Network, algorithm: Inexact, optimum: Optimum, label: str
) -> tuple[float, float]:
    phase, unit_bps = optimum.phase, network.unit_bps
    flows = [flow for flow in phase.flows if label in flow.labels]
    demands = Demands.of([demand_of(flow, network) for flow in flows])
    capacity = phase.capacities_bps[label] / unit_bps

    path_capacities = [phase.path_capacity_bps(flow) / unit_bps for flow in flows]
    maximum = np.where(np.isfinite(demands.high), demands.high, path_capacities)
    slopes = demands.slope(maximum) / algorithm.tolerance
    per_rate = unit_pps(network) * np.array(
        [algorithm.round_trip_s(rtt_of(f, network)) for f in flows]
    )
    rates = np.array([optimum.rates_bps[flow.name] / unit_bps for flow in flows])
    windows = np.maximum(per_rate * rates, 1.0)

    # At a load of u times capacity, the errors are at most `bound` / u^power times capacity.
    if algorithm.marks:  # three standard deviations, at a probability of a half
        power, bound = 0.5, (1.5 * slopes / np.sqrt(windows)).sum() / capacity
    elif len(flows) > 1 and (low := demands.low.min()) > 0:
        # Kantorovich's inequality covers every way in which the flows could share the load.
        spread = (maximum.max() + low) ** 2 / (4 * maximum.max() * low)
        power, bound = 1.0, (slopes / (2 * per_rate)).max() * spread * (len(flows) / capacity) ** 2
    else:
        power, bound = 1.0, (slopes / (2 * windows)).sum() / capacity
    below, above = _roots(power, float(bound))
    return below * capacity * unit_bps, above * capacity * unit_bps


def _roots(power: float, bound: float) -> tuple[float, float]:
    """The nearest u on each side of 1 with u^power |1 - u| = reach; zero if there is none below."""

    def root(inside: float, outside: float) -> float:
        for _ in range(200):
            middle = (inside + outside) / 2
            within = math.pow(middle, power) * abs(1 - middle) < bound
            inside, outside = (middle, outside) if within else (inside, middle)
        return inside

    peak = power / (1 + power)
    below = root(1.0, peak) if peak**power * (1 - peak) >= bound else 0.0
    return below, root(1.0, 1 + bound)
