"""A run of calls over time: the contents of its CSV files."""

from collections.abc import Sequence
from typing import NamedTuple

from ofc.lab.calls.accumulator import CallAccumulator
from ofc.lab.calls.bound import calls_of
from ofc.lab.calls.routing import Routes
from ofc.lab.results.traces import Series, sample_times_s
from ofcproto.model.network import hops_of
from ofcproto.model.scenario import Scenario

_CLASS_COLUMNS = ("admitted", "refused", "blocked", "revenue_per_s")


class CallTraces(NamedTuple):
    """The time series of a run of calls, for its classes, routes and links."""

    classes: Series
    routes: Series
    links: Series

    @classmethod
    def empty(
        cls,
        paths: dict[str, list[list[str]]],
        links: Sequence[str],
        sample_s: float,
        completed_s: float,
    ) -> "CallTraces":
        routes = [route_name(name, nodes) for name, each in paths.items() for nodes in each]
        times_s = sample_times_s(len(paths) + len(routes) + len(links), sample_s, completed_s)
        return cls(
            Series.empty("class", list(paths), _CLASS_COLUMNS, times_s),
            Series.empty("route", routes, ("probability", "calls"), times_s),
            Series.empty("link", links, ("load_bps", "price"), times_s),
        )


def route_name(name: str, nodes: Sequence[str]) -> str:
    return f"{name} {'>'.join(nodes)}"


def paths_of(scenario: Scenario) -> dict[str, list[list[str]]]:
    return {c.name: [list(hops_of(path)) for path in c.paths] for c in calls_of(scenario).classes}


def traces_of(
    scenario: Scenario, routes: Routes, accumulator: CallAccumulator, completed_s: float
) -> CallTraces:
    sample_s = calls_of(scenario).sample_s
    traces = CallTraces.empty(paths_of(scenario), routes.labels, sample_s, completed_s)
    calls = accumulator.in_progress
    columns = (
        (*accumulator.counts, routes.revenues_per_s(accumulator.paying)),
        (accumulator.probabilities, calls),
        (routes.loads_bps(calls), accumulator.prices * scenario.network.unit_bps),
    )
    for series, arrays in zip(traces, columns, strict=True):
        for key, values in zip(series.columns, arrays, strict=True):
            series[key][:] = values[:, : len(series.times_s)]
    return traces
