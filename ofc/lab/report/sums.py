"""A run as the report shows it: a workload's many short flows as one, over its whole phase."""

import dataclasses
import warnings
from collections.abc import Mapping

import msgspec
import numpy as np

from ofc.lab.optimum.problem import Floats
from ofc.lab.results.pooling import row_name
from ofc.lab.results.result import Result
from ofc.lab.results.summary import PhaseSummary
from ofc.lab.results.traces import Series


def summed(result: Result) -> Result:
    """The result with one row for all the flows of a workload: their sum, and their mean price."""
    summary, traces = result.summary, result.traces
    totals = summary.totals.flows if summary.totals else {}
    owners = {name: row_name(flow.workload) for name, flow in totals.items() if flow.workload}
    if owners.keys().isdisjoint(traces.flows.names):
        return result
    lanes = (name.rpartition("/") for name in traces.paths.names)
    path_owners = {
        f"{f}/{lane}": f"{owners[f]}, path {lane}" for f, _, lane in lanes if f in owners
    }
    links: dict[str, dict[str, None]] = {}
    for name, labels in summary.paths.items():
        links.setdefault(owners.get(name, name), {}).update(dict.fromkeys(labels))
    return Result(
        msgspec.structs.replace(
            summary,
            paths={name: list(labels) for name, labels in links.items()},
            classes={owners.get(name, name): each for name, each in summary.classes.items()},
        ),
        dataclasses.replace(
            traces, flows=_merged(traces.flows, owners), paths=_merged(traces.paths, path_owners)
        ),
    )


def _merged(series: Series, owners: Mapping[str, str]) -> Series:
    """The rows that have an owner become one row, whose rates are zero while none is active."""
    if not owners:
        return series
    members: dict[str, list[int]] = {}
    for row, name in enumerate(series.names):
        members.setdefault(owners.get(name, name), []).append(row)

    def combine(key: str, rows: list[int]) -> Floats:
        if series.names[rows[0]] not in owners:
            return np.asarray(series[key][rows[0]])
        if key == "optimal_bps":  # each flow's holds only while it is active, so they do not add up
            return np.full(len(series.times_s), np.nan)
        return np.asarray((np.nansum if key.endswith("_bps") else np.nanmean)(series[key][rows], 0))

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all may be NaN
        columns = {
            k: np.array([combine(k, rows) for rows in members.values()]) for k in series.columns
        }
    return Series(series.kind, tuple(members), series.times_s, columns)


def apart(result: Result, maximum: int) -> list[Result]:
    """A summed result's listed flows and workloads. More than `maximum` of those become one."""
    summary, flows = result.summary, result.traces.flows
    sums = set(map(row_name, summary.totals.workloads if summary.totals else ()))
    listed = flows.of_rows([row for row, name in enumerate(flows.names) if name not in sums])
    drawn = flows.of_rows([row for row, name in enumerate(flows.names) if name in sums])
    if len(drawn.names) > maximum:
        drawn = _merged(drawn, dict.fromkeys(drawn.names, f"all {len(drawn.names)} workloads"))
    return [Result(summary, dataclasses.replace(result.traces, flows=x)) for x in (listed, drawn)]


def whole_phases(result: Result) -> list[PhaseSummary]:
    """The phases, in which links are measured throughout if a workload's flows come and go.

    The summary has the last quarter, in which a workload has often ended. A price here is the
    median of the samples in which the link was a bottleneck, if there are any.
    """
    summary, links = result.summary, result.traces.links
    if not (totals := summary.totals) or not totals.workloads:
        return summary.phases
    middles_s = links.times_s - summary.sample_s / 2

    def whole(phase: PhaseSummary) -> PhaseSummary:
        inside = (phase.start_s <= middles_s) & (middles_s < phase.end_s)
        if phase.outcome != "varying" or not inside.any():
            return phase
        loads, optimal_loads, prices, optimal_prices = (
            np.nan_to_num(links[key][:, inside])
            for key in ("load_bps", "optimal_load_bps", "price", "optimal_price")
        )
        # A large run's ideal stops early, and then only the totals show which links had data.
        is_solved = np.isfinite(links["optimal_load_bps"][:, inside]).any(axis=0)
        found = {}
        for row, label in enumerate(links.names):
            priced = optimal_prices[row] > 0 if optimal_prices[row].any() else slice(None)
            found[label] = msgspec.structs.replace(
                phase.links[label],
                measured_load_bps=float(loads[row].mean()),
                optimal_load_bps=float(optimal_loads[row].sum() / max(is_solved.sum(), 1)),
                utilisation=None if is_solved.all() else totals.links[label].utilisation,
                measured_price=float(np.median(prices[row, priced])),
                optimal_price=float(np.median(optimal_prices[row, priced])),
            )
        return msgspec.structs.replace(phase, links=found)

    return list(map(whole, summary.phases))
