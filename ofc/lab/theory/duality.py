"""Total utility, and the dual function that bounds it: Low and Lapsley's equations (1) and (3).

Rates are in the network's unit, and arrays have a row for each moment.
"""

import itertools
from dataclasses import replace

import numpy as np

from ofc.lab.optimum import Optimum, demand_of, live_part, solve_phase
from ofc.lab.optimum.problem import Demands, Floats
from ofc.lab.theory.attraction import regions_bps
from ofcproto.laws import BestResponse, Demand
from ofcproto.laws.utilities import Piecewise
from ofcproto.model.network import Network
from ofcproto.model.scenario import Phase

# The attraction region of n full links has 2^n corners, and each takes a solution.
_MAX_ATTRACTING_LINKS = 4


def has_dual(network: Network, optimum: Optimum) -> bool:
    """Whether the optimum is that of one sum of utilities, as it is not with classes or TCP."""
    flows = live_part(optimum.phase).flows
    is_plain = not optimum.classes and network.control.algorithm.along_path == "sum"
    return is_plain and bool(flows) and not any(flow.tcp for flow in flows)


class DualProblem:
    """One phase's problem. Cross traffic takes capacity, and has no utility."""

    def __init__(self, network: Network, phase: Phase) -> None:
        self._unit_bps, phase = network.unit_bps, live_part(phase)
        self.names = [flow.name for flow in phase.flows]
        self.labels = list(dict.fromkeys(label for flow in phase.flows for label in flow.labels))
        self._capacities = np.array([phase.capacities_bps[k] for k in self.labels]) / self._unit_bps
        columns = {label: column for column, label in enumerate(self.labels)}
        self._routes = [
            [[columns[link.label] for link in path] for path in flow.resources]
            for flow in phase.flows
        ]
        demands = []
        for flow in phase.flows:
            demand = demand_of(flow, network)
            if demand.max_rate == np.inf:  # the sources' own cap, which keeps the dual finite
                maximum = BestResponse.OVERSHOOT * phase.path_capacity_bps(flow) / self._unit_bps
                demand = replace(demand, max_rate=max(maximum, demand.min_rate))
            demands.append(demand)
        self._counts = np.array([not flow.ignores_prices for flow in phase.flows])
        self._straight = {n: d for n, d in enumerate(demands) if isinstance(d.utility, Piecewise)}
        self._curved = [n for n in range(len(demands)) if n not in self._straight]
        self._curves = Demands.of([demands[n] for n in self._curved]) if self._curved else None

    def utility(self, rates_bps: Floats) -> Floats:
        """The columns follow `names`."""
        rates = rates_bps / self._unit_bps
        values = np.empty_like(rates)
        with np.errstate(all="ignore"):
            if self._curves:
                values[:, self._curved] = _curved_values(self._curves, rates[:, self._curved])
        for column, demand in self._straight.items():
            values[:, column] = _straight_values(demand, rates[:, column])
        return np.asarray(values[:, self._counts].sum(axis=1))

    def dual(self, prices: Floats) -> Floats:
        """The columns follow `labels`. A flow with several paths takes the cheapest."""
        costs = np.column_stack(
            [np.min([prices[:, path].sum(axis=1) for path in each], 0) for each in self._routes]
        )
        rates = np.empty_like(costs)
        with np.errstate(all="ignore"):
            if self._curves:
                rates[:, self._curved] = self._curves.rate_at(costs[:, self._curved])
        for column, demand in self._straight.items():
            rates[:, column] = [demand.rate_at(cost) for cost in costs[:, column]]
        paid = (rates * costs).sum(axis=1)
        return np.asarray(self.utility(rates * self._unit_bps) - paid + prices @ self._capacities)

    def utility_at(self, optimum: Optimum) -> float:
        return float(self.utility(np.array([[optimum.rates_bps[k] for k in self.names]]))[0])

    def dual_at(self, optimum: Optimum) -> float:
        return float(self.dual(np.array([[optimum.link_prices[k] for k in self.labels]]))[0])


def _curved_values(demands: Demands, rates: Floats) -> Floats:
    shifted, power = rates + demands.shift, 1 - demands.alpha
    concave = np.where(power == 0, np.log(shifted), shifted**power / power)
    values = demands.weight * np.where(
        demands.quadratic, -((demands.shift - rates) ** 2) / 2, concave
    )
    packets = rates * demands.window
    first = np.sqrt(1.5) * np.arctan(packets / np.sqrt(1.5))
    reno = np.where(demands.second, np.log(packets / (2 * packets + 3)), first) / demands.window
    return np.where(demands.window > 0, reno, values)


def _straight_values(demand: Demand, rates: Floats) -> Floats:
    assert isinstance(demand.utility, Piecewise)
    edges = np.array([0.0, *demand.utility.ends])
    widths = np.clip(rates[:, None], edges[:-1], edges[1:]) - edges[:-1]
    return np.asarray(widths @ demand.utility.slopes)


def attraction_excess(network: Network, optimum: Optimum) -> float | None:
    """Mehyar, Spanos and Low's region as the most by which the dual function exceeds its least.

    It is the highest value at the prices that put the full links at the corners of their regions.
    """
    regions, phase = regions_bps(network, optimum), optimum.phase
    if not 0 < len(regions) <= _MAX_ATTRACTING_LINKS:
        return None
    for label, (low_bps, _) in regions.items():
        crossing = (flow for flow in phase.flows if label in flow.labels)
        if low_bps <= sum(flow.preference.min_rate_bps for flow in crossing):
            return None  # no price is too high for such a region
    problem, highest = DualProblem(network, phase), -np.inf
    for corner in itertools.product(*regions.values()):
        capacities_bps = phase.capacities_bps | dict(zip(regions, corner, strict=True))
        there = solve_phase(replace(phase, capacities_bps=capacities_bps), network)
        highest = max(highest, problem.dual_at(there))
    return highest - problem.utility_at(optimum)
