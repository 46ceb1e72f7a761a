"""Makes a run's summary from its traces."""

import dataclasses
import importlib.metadata
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from ofc.lab.optimum import Ideal, Optimum, play_ideal
from ofc.lab.optimum.problem import Floats
from ofc.lab.optimum.solver import solve_phases
from ofc.lab.results.completions import completion_notes
from ofc.lab.results.convergence import follow_phase
from ofc.lab.results.pooling import rows_of
from ofc.lab.results.sample_optima import by_flow, by_path, fill_theory, has_arrivals, varies
from ofc.lab.results.settling import settling
from ofc.lab.results.summary import (
    ClassSummary,
    FlowSummary,
    LinkSummary,
    PathSummary,
    PhaseSummary,
    Summary,
    last_quarter,
    samples_within,
)
from ofc.lab.results.totals import Deliveries, QueueDelays, compute_totals
from ofc.lab.results.traces import Series, Traces, path_name
from ofc.lab.results.yardstick import with_stated_yardstick
from ofc.lab.scenarios.physical import overload_notes, overloads
from ofc.lab.theory.attraction import regions_bps
from ofc.lab.theory.diagnosis import (
    minimum_note,
    node_limit_note,
    price_note,
    range_note,
    step_note,
    utility_note,
)
from ofc.lab.theory.traits import has_prices, watches_queue
from ofcproto.model.network import hops_of
from ofcproto.model.scenario import Scenario


def summarise(
    scenario: Scenario,
    optima: Sequence[Optimum],
    traces: Traces,
    on: str,
    queue_delays: QueueDelays | None = None,
    ends_s: Mapping[str, float] | None = None,
    ideal: Ideal | None = None,
) -> Summary:
    """`ends_s` says when each flow with a size was complete. Its phases end there."""
    network, ends_s, ideal = scenario.network, ends_s or {}, ideal or play_ideal(scenario)
    planned, scenario = scenario, scenario.with_ends(ends_s)
    if any(flow.size_bytes for flow in scenario.listed_flows):
        optima = solve_phases(scenario)
    completed_s = float(traces.times_s[-1]) if len(traces.times_s) else 0.0
    fill_theory(scenario, optima, ideal, traces)
    has_classes = scenario.has_classes
    deliveries = Deliveries(scenario, traces)
    phases = [
        _phase(optimum, traces, deliveries, scenario, has_arrivals(ideal, optimum.phase))
        for optimum in optima
    ]
    totals = compute_totals(scenario, traces, deliveries, queue_delays or {}, ends_s, ideal)
    if not network.control.algorithm.heeds_utility:
        totals = with_stated_yardstick(totals, planned, traces, deliveries, ends_s)
    rows = rows_of(scenario, traces.pool is not None)
    firsts = {name: flows[0] for name, flows in rows.items()}
    notes = completion_notes(scenario, ends_s, ideal, completed_s)
    overloaded = overloads(scenario, ends_s)
    return Summary(
        version=importlib.metadata.version("ofc-net"),
        scenario=scenario.name,
        description=scenario.description,
        on=on,
        algorithm=network.control.name,
        parameters=network.settings.parameters,
        has_prices=has_prices(network.control.algorithm),
        signal="offer" if network.control.algorithm.along_path == "least" else "count",
        shows_queue=watches_queue(network.control.algorithm),
        unit_bps=network.unit_bps,
        unit_in_packets=network.control.unit.in_packets,
        packet_size=network.packet_size,
        sample_s=network.sample_s,
        duration_s=scenario.duration_s,
        completed_s=round(completed_s, 9),
        paths={
            name: list(dict.fromkeys(label for flow in flows for label in flow.labels))
            for name, flows in rows.items()
        },
        path_counts={k: len(f.paths) for k, f in firsts.items() if k == f.name and f.paths[1:]},
        tcp={flow.name: flow.tcp for flow in scenario.flows if flow.tcp},
        classes={name: flow.traffic_class for name, flow in firsts.items() if has_classes},
        overload=max(overloaded.values(), default=None),
        warnings=[*_warnings(scenario, optima, phases), *notes, *overload_notes(overloaded)],
        phases=phases,
        totals=totals,
    )


def _means(values: Floats, samples: slice) -> list[float | None]:
    part = values[:, samples]
    counts, sums = np.isfinite(part).sum(axis=1), np.nansum(part, axis=1)
    return [float(total / n) if n else None for total, n in zip(sums, counts, strict=True)]


def _prices(series: Series, samples: slice, is_varying: bool) -> list[float | None]:
    """A varying optimum's price is a median, since an outage would swamp a mean. So is this one."""
    if not is_varying:
        return _means(series["price"], samples)
    known = (row[np.isfinite(row)] for row in series["price"][:, samples])
    return [float(np.median(row)) if row.size else None for row in known]


def _phase(
    optimum: Optimum, traces: Traces, deliveries: Deliveries, scenario: Scenario, has_workload: bool
) -> PhaseSummary:
    network = scenario.network
    phase, sample_s, regions = optimum.phase, network.sample_s, regions_bps(network, optimum)
    quarter = last_quarter(phase.start_s, phase.end_s, sample_s)
    if is_varying := has_workload or varies(optimum, network):
        optimum = _mean_optimum(optimum, traces, quarter)
        phase = optimum.phase
    rates = _means(traces.flows["received_bps"], quarter)
    prices = _prices(traces.flows, quarter, is_varying)
    splits = _splits(optimum, traces.paths, quarter, is_varying)
    reached = {flow.name: flow.reaches(phase.down) for flow in phase.flows if flow.branches}
    flows = {
        name: FlowSummary(
            optimum.rates_bps[name],
            rate,
            optimum.path_prices[name],
            price,
            splits.get(name, ()),
            name not in optimum.shared_splits,
            reached.get(name, {}),
        )
        for name, rate, price in zip(traces.flows.names, rates, prices, strict=True)
        if name in optimum.rates_bps
    }
    loads = _means(traces.links["load_bps"], quarter)
    prices = _prices(traces.links, quarter, is_varying)
    configured, learnt = (_means(traces.links[k], quarter) for k in ("capacity_bps", "learnt_bps"))
    utilisations = deliveries.utilisations(quarter)
    classes = _classes(
        optimum, {k: [each.measured_bps for each in f.paths or [f]] for k, f in flows.items()}
    )
    links = {
        label: LinkSummary(
            phase.capacities_bps[label],
            optimum.loads_bps[label],
            load,
            optimum.link_prices[label],
            price,
            label not in optimum.shared_prices,
            regions.get(label),
            configured[row],
            learnt[row],
            utilisations[row],
            classes.get(label, {}),
        )
        for row, (label, load, price) in enumerate(
            zip(traces.links.names, loads, prices, strict=True)
        )
    }
    settle_s, outcome = settling(optimum, traces, network)
    if is_varying:
        return PhaseSummary(phase.start_s, phase.end_s, None, "varying", flows, links)
    samples = samples_within(phase.start_s, phase.end_s, sample_s)
    convergence = follow_phase(scenario, optimum, traces, samples)
    return PhaseSummary(phase.start_s, phase.end_s, settle_s, outcome, flows, links, convergence)


def _classes(
    optimum: Optimum, received_bps: Mapping[str, Sequence[float | None]]
) -> dict[str, dict[str, ClassSummary]]:
    """By link and class. `received_bps` has the measured rate of each path of each flow."""
    if not optimum.classes:
        return {}
    rates_bps: defaultdict[tuple[str, str], list[float]] = defaultdict(list)
    for flow in optimum.phase.flows:
        resources = (flow.without(optimum.phase.down) if flow.branches else flow).resources
        for path, rate_bps in zip(resources, received_bps.get(flow.name, ()), strict=False):
            for link in path if rate_bps is not None else ():
                rates_bps[link.label, flow.traffic_class].append(rate_bps or 0.0)
    return {
        label: {
            name: ClassSummary(
                share.load_bps,
                sum(rates_bps[label, name]) if (label, name) in rates_bps else None,
                share.price,
                share.price_is_unique,
                share.capped_by,
            )
            for name, share in shares.items()
        }
        for label, shares in optimum.classes.items()
    }


def _splits(
    optimum: Optimum, paths: Series, samples: slice, is_varying: bool
) -> dict[str, tuple[PathSummary, ...]]:
    rates = dict(zip(paths.names, _means(paths["received_bps"], samples), strict=True))
    prices = dict(zip(paths.names, _prices(paths, samples, is_varying), strict=True))
    return {
        flow.name: tuple(
            PathSummary(
                hops_of(path),
                optimum.splits_bps[flow.name][lane],
                rates[path_name(flow.name, lane)],
                optimum.split_prices[flow.name][lane],
                prices[path_name(flow.name, lane)],
            )
            for lane, path in enumerate(flow.paths)
        )
        for flow in optimum.phase.flows
        if len(flow.paths) > 1
    }


def _mean_optimum(optimum: Optimum, traces: Traces, samples: slice) -> Optimum:
    """Where the optimum varies, a measurement is set beside its mean over the same samples."""

    def means(series: Series, values: Floats, whole: dict[str, float]) -> dict[str, float]:
        found = zip(series.names, _means(values, samples), strict=True)
        return whole | {name: mean for name, mean in found if name in whole and mean}

    def medians(series: Series, whole: dict[str, float]) -> dict[str, float]:
        """An outage's price would swamp a mean."""
        rows = zip(series.names, series["optimal_price"][:, samples], strict=True)
        return whole | {
            n: float(np.nanmedian(x)) for n, x in rows if n in whole and np.isfinite(x).any()
        }

    flows, links, phase = traces.flows, traces.links, optimum.phase
    splits_bps = means(traces.paths, traces.paths["optimal_bps"], by_path(optimum.splits_bps))
    split_prices = medians(traces.paths, by_path(optimum.split_prices))
    real_bps = np.fmin(links["capacity_bps"], links["emulated_bps"])
    return dataclasses.replace(
        optimum,
        phase=dataclasses.replace(
            phase, capacities_bps=means(links, real_bps, phase.capacities_bps)
        ),
        rates_bps=means(flows, flows["optimal_bps"], optimum.rates_bps),
        path_prices=medians(flows, optimum.path_prices),
        link_prices=medians(links, optimum.link_prices),
        loads_bps=means(links, links["optimal_load_bps"], optimum.loads_bps),
        splits_bps=by_flow(splits_bps, optimum.splits_bps),
        split_prices=by_flow(split_prices, optimum.split_prices),
    )


def _warnings(
    scenario: Scenario, optima: Sequence[Optimum], phases: list[PhaseSummary]
) -> list[str]:
    warnings = []
    # TCP does not aim at the optimum, so it is no fault if a phase with TCP misses it.
    tcp = {flow.name for flow in scenario.flows if flow.tcp}
    controlled = [phase for phase in phases if tcp.isdisjoint(phase.flows)]
    for outcome, text in (
        ("diverged", "The control diverged: rates kept swinging"),
        ("unsettled", "Rates did not settle within 10% of the optimum"),
    ):
        if failed := [phase for phase in controlled if phase.outcome == outcome]:
            spans = ", ".join(f"{phase.start_s:g}-{phase.end_s:g} s" for phase in failed[:3])
            more = f" and {len(failed) - 3} more phases" if len(failed) > 3 else ""
            warnings.append(f"{text} in {spans}{more}.")
    notes = (
        warnings and step_note(scenario, optima),
        warnings and range_note(scenario, optima),
        utility_note(scenario, optima),
        price_note(optima),
        minimum_note(optima),
        node_limit_note(scenario),
    )
    return warnings + [note for note in notes if isinstance(note, str)]
