"""How a run approaches each optimum: its utility and dual function, and how fast it gets there."""

import math
from contextlib import suppress

import numpy as np
from msgspec import Struct

from ofc.lab.optimum import Optimum
from ofc.lab.optimum.problem import Floats
from ofc.lab.results.traces import Traces
from ofc.lab.theory.duality import DualProblem, attraction_excess, has_dual
from ofc.lab.theory.linear import LinearModel, NotLinearError
from ofc.lab.theory.traits import has_prices
from ofcproto.model.scenario import Scenario

# Every phase of every run gets a spectral radius, so only a model that takes milliseconds will do.
_MAX_STATES = 150
# Prices have stopped converging once they move by less than _ROUNDING of the highest, or by less
# than _NOISES times their usual move at the end of the phase.
_ROUNDING = 1e-9
_NOISES = 10.0
_MIN_MOVES = 4


class Convergence(Struct, frozen=True):
    """One phase's theory of convergence, beside what was measured."""

    optimal_utility: float
    spectral_radius: float | None = None
    """The factor by which the linearised law shrinks an error in each interval."""
    measured_radius: float | None = None
    """The factor by which the prices' moves did shrink, if they did."""
    interval_s: float | None = None
    """That of both radii."""
    attraction_excess: float | None = None
    """Under inexact prices, the dual function keeps returning to within this of the optimum."""


def follow_phase(
    scenario: Scenario, optimum: Optimum, traces: Traces, samples: range
) -> Convergence | None:
    """Fill a phase's samples of `traces.duality`. The phase's optimum must not vary."""
    network = scenario.network
    if not has_dual(network, optimum):
        return None
    problem, span = DualProblem(network, optimum.phase), slice(samples.start, samples.stop)
    if not math.isfinite(best := problem.utility_at(optimum)):
        return None
    flows, links = traces.flows, traces.links
    rates_bps = flows["allowed_bps"][[flows.rows[name] for name in problem.names], span].T
    prices = links["price"][[links.rows[label] for label in problem.labels], span].T
    utility = problem.utility(rates_bps)
    found = {"utility": utility, "optimal_utility": np.full_like(utility, best)}
    if has_prices(network.control.algorithm):
        dual = problem.dual(prices)
        found |= {"dual": dual, "gap": dual - utility, "excess": dual - best}
    for name, values in found.items():
        row = traces.duality.rows[name]
        traces.duality["value"][row, span] = np.where(np.isfinite(values), values, np.nan)
    radius = measured = interval_s = None
    with suppress(NotLinearError):
        model = LinearModel(scenario, optimum) if len(problem.names) <= _MAX_STATES else None
        if model and 0 < model.states <= _MAX_STATES:
            radius, interval_s = model.spectral_radius(), model.interval_s
            measured = _measured_radius(prices, network.sample_s / interval_s)
    return Convergence(
        best,
        None if radius == math.inf else radius,
        measured,
        interval_s,
        attraction_excess(network, optimum),
    )


def _measured_radius(prices: Floats, intervals: float) -> float | None:
    """Fit the later half of the prices' decay. `intervals` is the length of a sample.

    A move shrinks as fast as the error does, and does not depend on where the prices end up.
    """
    stride = math.ceil(1 / intervals - _ROUNDING)
    moves = np.linalg.norm(np.diff(prices[::stride], axis=0), axis=1)
    if len(moves) < 2 * _MIN_MOVES or not np.isfinite(moves).all():
        return None
    # An oscillation is measured by its peaks.
    envelope = np.maximum.accumulate(moves[::-1])[::-1]
    floor = max(_ROUNDING * prices.max(), _NOISES * np.median(moves[-len(moves) // 8 :]))
    first, last = int(moves.argmax()), int((envelope > floor).sum())
    later = np.arange((first + last) // 2, last)
    peaks = later[moves[later] == envelope[later]]
    if len(peaks) < _MIN_MOVES:
        return None
    slope = np.polyfit(peaks, np.log(moves[peaks]), 1)[0]
    return math.exp(slope / (stride * intervals))
