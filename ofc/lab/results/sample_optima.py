"""Computes the optimum for each sample, which varies within a phase under a trace or a workload."""

import dataclasses
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence

import numpy as np

from ofc.lab.optimum import Ideal, Optimum, solve_phase
from ofc.lab.optimum.problem import Floats
from ofc.lab.results.traces import Series, Traces, path_name
from ofcproto.model.capacities import Capacities, all_resources
from ofcproto.model.network import AUTO_CAPACITY, Network
from ofcproto.model.scenario import CapacityEvent, Phase, Scenario

# Limits on solver work. Beyond them, consecutive samples share one optimum.
_MAX_SOLVES = 500
_MAX_SOLVED_FLOWS = 20_000


def varies(optimum: Optimum, network: Network) -> bool:
    """Whether a link that carries traffic in this phase plays a trace whose rate varies."""
    phase, sample_s = optimum.phase, network.sample_s
    for label, load_bps in optimum.loads_bps.items():
        if load_bps and (link := network.links.get(label)) and (trace := link.emulation.trace):
            samples = range(math.floor(phase.start_s / sample_s), math.ceil(phase.end_s / sample_s))
            shares = [trace.share(n * sample_s, (n + 1) * sample_s) for n in samples]
            if max(shares) > 1.05 * min(shares):
                return True
    return False


def by_path(splits: dict[str, list[float]]) -> dict[str, float]:
    return {path_name(n, lane): x for n, each in splits.items() for lane, x in enumerate(each)}


def by_flow(values: dict[str, float], like: dict[str, list[float]]) -> dict[str, list[float]]:
    return {n: [values[path_name(n, lane)] for lane in range(len(x))] for n, x in like.items()}


def has_arrivals(ideal: Ideal, phase: Phase) -> bool:
    """Whether a workload's flows are active in a phase."""
    stretches = ideal.stretches
    first = bisect_right(stretches, phase.start_s, key=lambda stretch: stretch.end_s)
    last = bisect_left(stretches, phase.end_s, key=lambda stretch: stretch.start_s)
    return phase.end_s > ideal.until_s or any(
        flow.workload for each in stretches[first:last] for flow in each.flows
    )


def fill_theory(
    scenario: Scenario, optima: Sequence[Optimum], ideal: Ideal, traces: Traces
) -> None:
    """Fill the optimum and capacity columns. A sample belongs to the phase at its midpoint."""
    network, flows, links = scenario.network, traces.flows, traces.links
    capacities = Capacities(network)
    events = [event for event in reversed(scenario.events) if isinstance(event, CapacityEvent)]
    middles_s = traces.times_s - network.sample_s / 2
    solves = min(_MAX_SOLVES, max(1, _MAX_SOLVED_FLOWS // len(scenario.flows)))
    stride = max(1, math.ceil(len(middles_s) / solves))
    unknown_bps = [
        network.line(link, AUTO_CAPACITY).bps for link in all_resources(network).values()
    ]
    for optimum in optima:
        phase = optimum.phase
        while events and events[-1].at_s <= phase.start_s:
            event = events.pop()
            capacities.change(event.link, event.capacity, event.emulated)
        first, last = np.searchsorted(middles_s, [phase.start_s, phase.end_s]).tolist()
        configured_bps = np.array(list(capacities.configured_bps.values()))
        configured_bps[configured_bps == unknown_bps] = np.nan
        links["capacity_bps"][:, first:last] = configured_bps[:, None]
        for sample in range(first, last if capacities.emulated_bps else first):
            span = (sample * network.sample_s, (sample + 1) * network.sample_s)
            for label, rate_bps in capacities.emulated_between(*span).items():
                links["emulated_bps"][links.rows[label], sample] = rate_bps
        for label in phase.down:
            links["emulated_bps"][links.rows[label], first:last] = 0.0
        if scenario.workloads:
            continue
        for samples, each in _optima(optimum, network, capacities, range(first, last, stride)):
            for series, column, values in (
                (flows, "optimal_bps", each.rates_bps),
                (flows, "optimal_price", each.path_prices),
                (links, "optimal_load_bps", each.loads_bps),
                (links, "optimal_price", each.link_prices),
                (traces.paths, "optimal_bps", by_path(each.splits_bps)),
                (traces.paths, "optimal_price", by_path(each.split_prices)),
            ):
                series[column][:, samples] = np.c_[[values.get(x, np.nan) for x in series.names]]
    if scenario.workloads:
        _fill_ideal(ideal, traces, network.sample_s)
    for column in ("optimal_bps", "optimal_price"):
        flows[column][np.isnan(flows["allowed_bps"])] = np.nan


class _SampleMeans:
    """Averages a rate and a price over the time in each sample for which they are given."""

    def __init__(self, series: Series, rate_column: str) -> None:
        self._series, self._columns = series, (rate_column, "optimal_price")
        self.sums = np.zeros((3, len(series.names), len(series.times_s)))
        """Of the rate, the price and 1, each times the time for which it held."""

    def add(self, names: list[str], values: Floats, samples: slice, spans_s: Floats) -> None:
        if known := [place for place, name in enumerate(names) if name in self._series.rows]:
            rows = [self._series.rows[names[place]] for place in known]
            self.sums[:2, rows, samples] += values[:, known, None] * spans_s
            self.sums[2, rows, samples] += spans_s

    def store(self) -> None:
        *sums, spans_s = self.sums
        for column, total in zip(self._columns, sums, strict=True):
            np.divide(total, spans_s, out=self._series[column], where=spans_s > 0)


def _fill_ideal(ideal: Ideal, traces: Traces, sample_s: float) -> None:
    """Under a workload, a sample's optimum is the mean of the ideal run."""
    flows, paths = (_SampleMeans(each, "optimal_bps") for each in (traces.flows, traces.paths))
    links = _SampleMeans(traces.links, "optimal_load_bps")
    for start_s, end_s, active, allocation in ideal.stretches:
        samples = slice(math.floor(start_s / sample_s), math.ceil(end_s / sample_s))
        ends_s = traces.times_s[samples]
        spans_s = (np.minimum(ends_s, end_s) - np.maximum(ends_s - sample_s, start_s)).clip(min=0)
        split = (flow for flow in active if len(flow.paths) > 1)
        lanes = [path_name(flow.name, lane) for flow in split for lane in range(len(flow.paths))]
        flows.add([flow.name for flow in active], allocation.flows, samples, spans_s)
        paths.add(lanes, allocation.paths, samples, spans_s)
        links.sums[:2, allocation.link_rows, samples] += allocation.links[:, :, None] * spans_s
        links.sums[2, :, samples] += spans_s
    for means in (flows, paths, links):
        means.store()


def _optima(
    optimum: Optimum, network: Network, capacities: Capacities, firsts: range
) -> Iterator[tuple[slice, Optimum]]:
    if not varies(optimum, network):
        yield slice(firsts.start, firsts.stop), optimum
        return
    phase = optimum.phase
    reserved_bps = sum(flow.preference.min_rate_bps for flow in phase.flows)
    solved: dict[tuple[float, ...], Optimum] = {}
    for first in firsts:
        last = min(first + firsts.step, firsts.stop)
        now_bps = capacities.between(
            first * network.sample_s, last * network.sample_s, reserved_bps
        )
        if (key := tuple(now_bps[label] for label in capacities.emulated_bps)) not in solved:
            solved[key] = solve_phase(dataclasses.replace(phase, capacities_bps=now_bps), network)
        yield slice(first, last), solved[key]
