"""Searches for the step with which a law settles soonest, or completes its flows soonest."""

import math
from collections.abc import Mapping

import numpy as np

from ofc.lab.results.measures import measure, measured_phases
from ofc.lab.results.result import Result

Cost = tuple[float, float]
"""Less is better, and the second number breaks ties."""

FAILED: Cost = (math.inf, math.inf)

# A trial multiplies the first step by 2 to the power of its exponent. The coarse trials are a
# factor of 4 apart, since the steps that work often span little more than that.
_COARSE = 2.0
_FIRST_SPAN = 4.0
_MAX_SPAN = 24.0
_FINE = (1.0, 0.5, 0.25)


def _settling_cost(result: Result) -> Cost:
    """The total time to settle, and then the mean error.

    A phase that never settles counts in full. Under a trace none settles, so the error decides.
    """
    settle_s = sum(
        phase.end_s - phase.start_s if phase.settle_s is None else phase.settle_s
        for phase in measured_phases(result.summary)
    )
    allowed, optimal = (result.traces.flows[key] for key in ("allowed_bps", "optimal_bps"))
    active = (optimal > 0) & np.isfinite(allowed)
    # Relative to the larger rate, so that too fast and too slow by one factor cost the same.
    errors = np.abs(allowed - optimal)[active] / np.maximum(allowed, optimal)[active]
    return round(settle_s, 9), round(float(errors.mean()), 9) if errors.size else 0.0


def _completion_cost(result: Result) -> Cost:
    """The unfinished flows, and then the mean completion time."""
    values = measure(result)
    return values.get("unfinished_flows") or 0.0, values.get("completion_mean_s") or 0.0


GOALS = {"settling": _settling_cost, "completion": _completion_cost}


def best_of(costs: Mapping[float, Cost]) -> float:
    """The best exponent so far. Of equals, the nearest to the first step."""
    return min(costs, key=lambda exponent: (costs[exponent], abs(exponent), exponent))


def next_trials(costs: Mapping[float, Cost]) -> list[float]:
    """The exponents to try next, given the costs of those tried. An empty list ends it.

    It widens a coarse grid until the best trial is inside it, and then narrows in on that trial.
    """
    if not costs:
        return [float(x) for x in np.arange(-_FIRST_SPAN, _FIRST_SPAN + 1, _COARSE)]
    best, low, high = best_of(costs), min(costs), max(costs)
    if costs[best] == FAILED:
        return []
    # Steps that are far too small all cost the same, so an edge that ties with the best counts too.
    if wider := [
        edge + outward * count
        for edge, outward in ((low, -_COARSE), (high, _COARSE))
        if costs[edge] == costs[best] and abs(edge) < _MAX_SPAN
        for count in (1, 2)
    ]:
        return wider
    for gap in _FINE:
        # Exponents that are odd multiples of a gap exist only once that gap has been tried.
        if not any(exponent / gap % 2 == 1 for exponent in costs):
            return [best - gap, best + gap]
    return []
