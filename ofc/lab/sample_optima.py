"""Computes the optimum for each sample, which varies within a phase when a link plays a trace."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ofc.lab.optimum import Optimum, solve_phase
from ofc.lab.traces import Traces, path_name
from ofcproto.model.capacities import Capacities
from ofcproto.model.network import AUTO_CAPACITY, Network
from ofcproto.model.scenario import CapacityEvent, Scenario

# Limits on solver work. Beyond them, consecutive samples share one optimum.
_MOST_SOLVES = 500
_MOST_SOLVED_FLOWS = 20_000


def varies(optimum: Optimum, network: Network) -> bool:
    """Whether a link that carries traffic in this phase plays a trace whose rate varies."""
    phase, sample_s = optimum.phase, network.sample_s
    for label, load_bps in optimum.loads_bps.items():
        if load_bps and (trace := network.links[label].emulation.trace):
            samples = range(math.floor(phase.start_s / sample_s), math.ceil(phase.end_s / sample_s))
            shares = [trace.share(n * sample_s, (n + 1) * sample_s) for n in samples]
            if max(shares) > 1.05 * min(shares):
                return True
    return False


def by_path(splits: dict[str, list[float]]) -> dict[str, float]:
    return {path_name(n, lane): x for n, each in splits.items() for lane, x in enumerate(each)}


def by_flow(values: dict[str, float], like: dict[str, list[float]]) -> dict[str, list[float]]:
    return {n: [values[path_name(n, lane)] for lane in range(len(x))] for n, x in like.items()}


def fill_theory(scenario: Scenario, optima: Sequence[Optimum], traces: Traces) -> None:
    """Fill the optimum and capacity columns. A sample belongs to the phase at its midpoint."""
    network, flows, links = scenario.network, traces.flows, traces.links
    capacities = Capacities(network)
    events = [event for event in reversed(scenario.events) if isinstance(event, CapacityEvent)]
    middles_s = traces.times_s - network.sample_s / 2
    solves = min(_MOST_SOLVES, max(1, _MOST_SOLVED_FLOWS // len(scenario.flows)))
    stride = max(1, math.ceil(len(middles_s) / solves))
    rows = {label: row for row, label in enumerate(links.names)}
    unknown_bps = [network.line(link, AUTO_CAPACITY).bps for link in network.links.values()]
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
                links["emulated_bps"][rows[label], sample] = rate_bps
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
    for column in ("optimal_bps", "optimal_price"):
        flows[column][np.isnan(flows["allowed_bps"])] = np.nan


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
