"""The most revenue that any policy can earn: problem (3) of Lin and Shroff, a linear programme.

Where the network sets a fee, revenue is quadratic in the share of callers that pay it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult, linprog

from ofc.lab.optimum.problem import Floats, Sparse
from ofc.lab.scenarios.documents import ScenarioLike, loaded
from ofcproto.errors import InputError, RunError
from ofcproto.model.calls import CallClass, Calls
from ofcproto.model.network import Path
from ofcproto.model.scenario import CapacityEvent, Scenario

_TOLERANCE = 1e-9
# The largest gap allowed between the primal and dual objectives, as a share of the revenue.
_MAX_GAP = 1e-6


@dataclass(frozen=True)
class CallPhase:
    """A stretch in which the same classes arrive and no capacity changes."""

    start_s: float
    end_s: float
    classes: tuple[CallClass, ...]
    capacities_bps: dict[str, float]

    def fits(self, each: CallClass, path: Path) -> bool:
        return all(each.bandwidth_bps <= self.capacities_bps[link.label] for link in path)


@dataclass(frozen=True)
class Bound:
    """The highest revenue of one phase, with the routing and the link prices that reach it."""

    phase: CallPhase
    revenue_per_s: float
    probabilities: dict[str, list[float]]
    """By class, the share of its calls that each path should get. The rest are refused."""
    link_prices: dict[str, float]
    """Revenue a second for each `unit` of bandwidth."""
    loads_bps: dict[str, float]

    def class_revenue_per_s(self, each: CallClass) -> float:
        return each.erlangs * self.fee_per_s(each) * sum(self.probabilities[each.name])

    def fee_per_s(self, each: CallClass) -> float:
        return each.fee_per_s(sum(self.probabilities[each.name]))


def calls_of(scenario: Scenario) -> Calls:
    if scenario.calls is None:
        raise InputError(f"{scenario.name} has no [[calls]]. For flows, use ofc.lab itself.")
    return scenario.calls


def phases(scenario: Scenario) -> Iterator[CallPhase]:
    """Only links that some class may use count. Calls are not packets: nothing is deducted."""
    classes, network = calls_of(scenario).classes, scenario.network
    used = {link.label for each in classes for path in each.paths for link in path}
    rates = {label: link.capacity for label, link in network.links.items() if label in used}
    if unknown := [label for label in rates if network.links[label].is_auto]:
        raise InputError(
            f'the capacity of {unknown[0]} is "auto", and calls need a figure. Give one.'
        )
    events = [event for event in reversed(scenario.events) if isinstance(event, CapacityEvent)]
    times = {0.0, scenario.duration_s, *(event.at_s for event in events)}
    times |= {time_s for each in classes for time_s in (each.start_s, each.stop_s)}
    for start_s, end_s in pairwise(sorted(times)):
        while events and events[-1].at_s <= start_s:
            if (event := events.pop()).link in rates and not event.emulated:
                rates[event.link] = event.capacity
        active = tuple(each for each in classes if each.start_s <= start_s < each.stop_s)
        capacities = {label: rate.bps(network.packet_size) for label, rate in rates.items()}
        yield CallPhase(start_s, end_s, active, capacities)


def solve(scenario: ScenarioLike) -> list[Bound]:
    """The bound on revenue in each phase, and the routing probabilities that approach it."""
    scenario = loaded(scenario)
    return [_solve(phase, scenario.network.unit_bps) for phase in phases(scenario)]


def _solve(phase: CallPhase, unit_bps: float) -> Bound:
    labels = list(phase.capacities_bps)
    if not phase.classes:
        return Bound(phase, 0.0, {}, dict.fromkeys(labels, 0.0), dict.fromkeys(labels, 0.0))
    capacities = np.array(list(phase.capacities_bps.values()))
    rows = {label: row for row, label in enumerate(labels)}
    routes = [(row, each, path) for row, each in enumerate(phase.classes) for path in each.paths]
    offered_bps = np.array([each.erlangs * each.bandwidth_bps for _, each, _ in routes])
    # A route's variable is a share of the most that it could carry, so all numbers are near one.
    max_shares = np.array(
        [min(phase.capacities_bps[link.label] for link in path) for _, _, path in routes]
    )
    max_shares = np.minimum(1.0, max_shares / offered_bps)
    fits = np.array([phase.fits(each, path) for _, each, path in routes])
    gains = np.where(fits, max_shares, 0.0) * [
        each.erlangs * each.revenue_per_s for _, each, _ in routes
    ]
    cells = np.array(
        [(rows[link.label], column) for column, route in enumerate(routes) for link in route[2]]
    ).T
    fill = sparse.csr_array(
        ((max_shares * offered_bps)[cells[1]] / capacities[cells[0]], (cells[0], cells[1])),
        shape=(len(labels), len(routes)),
    )
    share = sparse.csr_array((max_shares, ([row for row, _, _ in routes], range(len(routes)))))
    limits = sparse.csr_array(sparse.vstack([fill, share]))
    scale = float(gains.max()) or 1.0

    # A class with a fee earns less by this times the square of its admitted share.
    bends = np.array([c.erlangs * c.revenue_per_s if c.has_fee else 0.0 for c in phase.classes])
    if bends.any():
        curvature = sparse.csr_array(share.T @ sparse.diags_array(2 * bends / scale) @ share)
        best, duals = _quadratic_programme(curvature, -gains / scale, limits, fits)
    else:
        answer = _programme(-gains / scale, limits, np.ones(limits.shape[0]), fits)
        if not answer.success:
            raise RunError(f"the bound could not be found: {answer.message}")
        best, duals = answer.x, -np.asarray(answer.ineqlin.marginals)
    duals = np.maximum(0.0, duals) * scale
    # Many routings may earn the same. Show one that takes no detour without need.
    detours = max_shares * offered_bps * [len(path) for _, _, path in routes]
    admitted = share @ best
    floors = sparse.csr_array(sparse.vstack([limits, -share]))
    ceilings = np.concatenate([np.ones(limits.shape[0]), -admitted])
    direct = _programme(detours / detours.max(), floors, ceilings, fits)
    chosen = (direct.x if direct.success else best).clip(0.0)

    revenue = float(gains @ chosen - bends @ (share @ chosen) ** 2)
    # Revenue is concave, so no routing gains more over this one than its tangent promises.
    slopes = gains - np.where(fits, share.T @ (2 * bends * (share @ chosen)), 0.0)
    ceiling = duals.sum() + np.maximum(0.0, slopes - limits.T @ duals).sum()
    if (limits @ chosen).max() > 1 + _MAX_GAP or ceiling - slopes @ chosen > _MAX_GAP * scale:
        raise RunError("the bound could not be found to six digits. Use less extreme numbers.")
    probabilities: dict[str, list[float]] = {each.name: [] for each in phase.classes}
    for (_, each, _), probability in zip(routes, (chosen * max_shares).tolist(), strict=True):
        probabilities[each.name].append(min(1.0, float(f"{probability:.10g}")) + 0.0)
    prices = duals[: len(labels)] / capacities * unit_bps + 0.0
    return Bound(
        phase,
        revenue,
        probabilities,
        dict(zip(labels, prices.tolist(), strict=True)),
        dict(zip(labels, (fill @ chosen * capacities).tolist(), strict=True)),
    )


def _quadratic_programme(
    curvature: Sparse, costs: Floats, limits: Sparse, allowed: Floats
) -> tuple[Floats, Floats]:
    """Minimise x' curvature x / 2 + costs' x with no limit above 1. Return x and the duals."""
    free, count = np.flatnonzero(allowed), limits.shape[0]
    x = np.zeros(len(costs))
    if not free.size:
        return x, np.zeros(count)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE / 1000
    answer = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.triu(curvature[free][:, free])),
        costs[free],
        sparse.csc_matrix(sparse.vstack([limits[:, free], -sparse.eye_array(free.size)])),
        np.r_[np.ones(count), np.zeros(free.size)],
        [clarabel.NonnegativeConeT(count + free.size)],
        settings,
    ).solve()
    # The caller checks the answer. An interior point only comes near zero.
    x[free], duals = answer.x, np.array(answer.z[:count])
    return np.where(x > _TOLERANCE, x, 0), np.where(duals > _TOLERANCE, duals, 0)


def _programme(costs: Floats, matrix: Sparse, ceilings: Floats, allowed: Floats) -> OptimizeResult:
    options = dict.fromkeys(
        ["primal_feasibility_tolerance", "dual_feasibility_tolerance"], _TOLERANCE
    )
    bounds = [(0, None if ok else 0) for ok in allowed]
    # The stubs do not know that linprog takes a sparse matrix.
    solve: Callable[..., OptimizeResult] = linprog
    return solve(costs, A_ub=matrix, b_ub=ceilings, bounds=bounds, options=options)
