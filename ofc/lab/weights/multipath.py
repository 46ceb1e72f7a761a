"""Max-min fair rates and supporting prices, where some flows have several paths.

The user gives each flow's total. How it is split among paths is open, so each step here is a linear
program over the paths' rates.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ofc.lab.optimum.problem import Floats, incidence
from ofc.lab.weights.allocation import NEAR, Unattainable, is_at_maximum
from ofcproto.errors import quote
from ofcproto.model.scenario import Phase

# Smaller shares are rounding errors of the solver.
_TINY = 1e-7


class _Routing:
    """A phase's paths as matrices. Rates are in `unit_bps`, the least capacity on any path."""

    def __init__(self, phase: Phase) -> None:
        self.phase = phase
        paths = [(row, path) for row, flow in enumerate(phase.flows) for path in flow.resources]
        self.labels = list(dict.fromkeys(link.label for _, path in paths for link in path))
        rows = {label: row for row, label in enumerate(self.labels)}
        self.links: Any = incidence([[rows[link.label] for link in path] for _, path in paths])
        """A row for each link and a column for each path."""
        self.flows: Any = incidence([[row] for row, _ in paths])
        """A row for each flow and a column for each path."""
        capacities_bps = np.array([phase.capacities_bps[label] for label in self.labels])
        self.unit_bps = float(capacities_bps.min())
        self.capacities: Floats = capacities_bps / self.unit_bps
        self.lows = np.array([f.preference.min_rate_bps for f in phase.flows]) / self.unit_bps
        self.highs = np.array([f.preference.max_rate_bps for f in phase.flows]) / self.unit_bps

    def minimise(self, costs: Any, blocks: list[list[Any]], limits: list[Any], failure: str) -> Any:
        """Minimise costs . x with x >= 0 and blocks . x <= limits, or raise `failure`."""
        bound = np.concatenate(limits)
        # The solver takes no infinite bound, and no rate reaches the sum of all capacities.
        bound = np.minimum(bound, 2 * self.capacities.sum())
        matrix: Any = sparse.block_array(blocks, format="csr")
        answer = linprog(costs, A_ub=matrix, b_ub=bound)
        if not answer.success:
            raise Unattainable.because(self.phase, failure)
        return answer

    @property
    def cost_of_last(self) -> Floats:
        """Costs that count only one more variable after the paths' rates."""
        return np.append(np.zeros(self.links.shape[1]), 1.0)


def _column(values: Any) -> Any:
    return sparse.csr_array(np.asarray(values, dtype=float).reshape(-1, 1))


def max_min_bps(phase: Phase) -> dict[str, float]:
    """Raise one common level as far as any split allows, fix the flows that stop it, and repeat."""
    routing = _Routing(phase)
    rates, rising = routing.lows.copy(), np.ones(len(phase.flows), dtype=bool)
    while rising.any():
        answer = routing.minimise(
            -routing.cost_of_last,
            [
                [-routing.flows, _column(rising)],
                [-routing.flows, None],
                [routing.links, None],
                [None, _column([1])],
            ],
            [0 * rates, -rates * (1 - 1e-9), routing.capacities, [routing.highs[rising].min()]],
            "the minimum rates do not fit their paths, however they are split. Lower them.",
        )
        level = answer.x[-1]
        # A flow whose bound has a multiplier cannot rise unless another flow falls below the level.
        multipliers = -answer.ineqlin.marginals[: len(rates)]
        stopped = rising & ((multipliers > _TINY) | (routing.highs <= level * (1 + _TINY)))
        rates[stopped] = np.clip(level, routing.lows, routing.highs)[stopped]
        rising &= ~stopped
    return {f.name: float(x * routing.unit_bps) for f, x in zip(phase.flows, rates, strict=True)}


def path_prices(
    phase: Phase, wanted_bps: Mapping[str, float], at_peak: Collection[str]
) -> dict[str, float]:
    """The price of each flow's cheapest path, under link prices that support the wanted totals."""
    routing = _Routing(phase)
    wanted = np.array([wanted_bps[flow.name] for flow in phase.flows]) / routing.unit_bps
    capped = np.array([is_at_maximum(flow, wanted_bps[flow.name]) for flow in phase.flows])
    split = _fullest_split(routing, _scale_to_fit(routing, wanted), capped)
    full = routing.links @ split >= routing.capacities * (1 - _TINY)

    # The variables are the full links' prices, then the flows' prices. No path costs less than its
    # flow's price, and a path in use costs no more. A flow below its maximum pays at least 1.
    paths, owners = routing.links[np.flatnonzero(full)].T.tocsr(), routing.flows.T.tocsr()
    used = np.flatnonzero(split > _TINY * (owners @ wanted + _TINY))
    each_flow = sparse.eye_array(len(wanted), format="csr")
    free = [row for row, flow in enumerate(phase.flows) if flow.name in at_peak]
    if not full.any():
        return {flow.name: 0.0 for flow in phase.flows}
    answer = routing.minimise(
        np.ones(full.sum() + len(wanted)),
        [
            [-paths, owners],
            [paths[used], -owners[used]],
            [None, -each_flow],
            [None, each_flow[free]],
        ],
        [np.zeros(len(split) + len(used)), capped - 1.0, np.zeros(len(free))],
        f"a full link needs a price, and at any price {quote(sorted(at_peak))} would leave the "
        "peak of a quadratic utility. Raise max_rate there.",
    )
    prices = np.where(answer.x > _TINY, answer.x, 0.0)[full.sum() :]
    return {f.name: float(p) for f, p in zip(phase.flows, prices, strict=True)}


def _scale_to_fit(routing: _Routing, wanted: Floats) -> Floats:
    """The wanted totals, less any overload that is small enough to come from rounding them."""
    answer = routing.minimise(
        routing.cost_of_last,
        [[routing.links, _column(-routing.capacities)], [-routing.flows, None]],
        [0 * routing.capacities, -wanted],
        "the rates are too far apart for the solver. Bring them closer together.",
    )
    if (fullness := float(answer.x[-1])) > 1 + NEAR:
        label = routing.labels[int(answer.ineqlin.marginals[: len(routing.labels)].argmin())]
        load_bps = fullness * routing.phase.capacities_bps[label]
        raise Unattainable.overload(routing.phase, label, load_bps, "with the best split, ")
    return wanted / max(1.0, fullness) * (1 - 1e-9)


def _fullest_split(routing: _Routing, wanted: Floats, capped: Any) -> Floats:
    """Path rates that carry the wanted totals. Raises if some flow could have more."""
    answer = routing.minimise(
        -np.ones(routing.links.shape[1]),
        [[routing.links], [-routing.flows], [routing.flows]],
        [routing.capacities, -wanted, np.where(capped, wanted, np.inf)],
        "the rates are too far apart for the solver. Bring them closer together.",
    )
    spare = routing.flows @ answer.x - wanted
    # Rounded rates may leave a little of each link that limits the flow.
    limiting = np.where(
        answer.ineqlin.marginals[: len(routing.labels)] < -_TINY, routing.capacities, 0
    )
    allowed = NEAR * (((routing.flows @ routing.links.T) > 0) @ limiting)
    if spare[row := int((spare - allowed).argmax())] > allowed[row] + _TINY:
        flow, spare_bps = routing.phase.flows[row], spare[row] * routing.unit_bps
        below_max_bps = flow.preference.max_rate_bps - wanted[row] * routing.unit_bps
        finding = "has room under some split of the flows"
        raise Unattainable.spare(routing.phase, flow, finding, min(spare_bps, below_max_bps))
    return np.asarray(answer.x, dtype=float)
