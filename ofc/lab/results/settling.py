"""Whether and when the rates of one phase settled at its optimum."""

import numpy as np

from ofc.lab.optimum import Optimum
from ofc.lab.optimum.problem import Floats
from ofc.lab.results.summary import SETTLED_WITHIN, Outcome, samples_within
from ofc.lab.results.traces import SWING_COLUMN, Series, Traces, path_name
from ofc.lab.theory.traits import oscillates
from ofcproto.model.network import Network


def settling(optimum: Optimum, traces: Traces, network: Network) -> tuple[float | None, Outcome]:
    """The time to the start of the first sample from which every flow stays near its optimum."""
    phase, sample_s = optimum.phase, network.sample_s
    samples = samples_within(phase.start_s, phase.end_s, sample_s)
    if not samples or samples.stop > len(traces.times_s):
        return None, "unmeasured"
    active = [traces.flows.rows[flow.name] for flow in phase.flows]
    allowed, swing = (
        traces.flows[key][active, samples.start : samples.stop]
        for key in ("allowed_bps", SWING_COLUMN)
    )
    optimal = np.c_[[optimum.rates_bps[flow.name] for flow in phase.flows]]
    # A tolerance of 10% means nothing at an optimum of zero, so such a flow gets 0.1% of its path's
    # capacity.
    minimum = np.c_[[phase.path_capacity_bps(f) for f in phase.flows]]
    tolerances = np.where(optimal > 0, SETTLED_WITHIN * optimal, minimum / 1000)
    near = (np.abs(allowed - optimal) <= tolerances).all(axis=0)

    # A sample's mean can be right while the rate swings inside it.
    half = len(samples) // 2
    restless = len(samples) >= 4 and (np.median(swing[:, half:], axis=1) > tolerances.ravel()).any()
    restless = restless or _flaps(optimum, traces.paths, samples[half:])
    if near[-1] and not restless:
        first = samples.start + (int(np.flatnonzero(~near)[-1]) + 1 if not near.all() else 0)
        # Passing through the optimum at the end is not settling.
        if samples.stop - first > len(samples) / 8 or not _swings(allowed[:, half:], tolerances):
            return _settled(first, sample_s, phase.start_s)
    if oscillates(network.control.algorithm) or any(flow.tcp for flow in phase.flows):
        index = _mean_settles_at(allowed, optimal, tolerances)
        if index is None:
            return None, "unsettled"
        return _settled(samples.start + index, sample_s, phase.start_s)
    return None, "diverged" if restless or _swings(allowed[:, half:], tolerances) else "unsettled"


def _settled(sample: int, sample_s: float, start_s: float) -> tuple[float, Outcome]:
    return max(0.0, round(sample * sample_s - start_s, 9)), "settled"


def _mean_settles_at(rates: Floats, optimal: Floats, tolerances: Floats) -> int | None:
    """The first sample from which every mean over a quarter of the phase is near the optimum."""
    width = max(rates.shape[1] // 4, 1)
    sums = np.cumsum(np.pad(np.nan_to_num(rates), ((0, 0), (1, 0))), axis=1)
    means = (sums[:, width:] - sums[:, :-width]) / width
    far = np.flatnonzero((np.abs(means - optimal) > tolerances).any(axis=0))
    first = int(far.max(initial=-1)) + 1
    return first if first < means.shape[1] else None


def _flaps(optimum: Optimum, paths: Series, samples: range) -> bool:
    """Whether a flow keeps moving between its paths, whatever its total does."""
    totals_bps = {
        path_name(flow.name, lane): optimum.rates_bps[flow.name]
        for flow in optimum.phase.flows
        for lane in range(len(flow.paths))
    }
    rows = [row for row, name in enumerate(paths.names) if totals_bps.get(name)]
    tolerances = SETTLED_WITHIN * np.c_[[totals_bps[paths.names[row]] for row in rows]]
    return bool(rows) and _swings(
        paths["allowed_bps"][rows, samples.start : samples.stop], tolerances
    )


def _swings(rates: Floats, tolerances: Floats) -> bool:
    """Whether some flow goes up and down by more than its tolerance, again and again."""
    moves = np.diff(np.nan_to_num(rates), axis=1)
    both_ways = np.minimum(moves.clip(min=0).sum(axis=1), (-moves).clip(min=0).sum(axis=1))
    wide = np.ptp(np.nan_to_num(rates), axis=1) > 2 * tolerances.ravel()
    return bool((wide & (both_ways > 4 * tolerances.ravel())).any())
