"""A run's charts to explore: its flows, their paths, and its links."""

import dataclasses
import warnings

import numpy as np

from ofc.lab.optimum.problem import Floats
from ofc.lab.report.explorer import Chart, Group, Layer
from ofc.lab.report.figures import optimal_series, rate_unit
from ofc.lab.report.wording import route
from ofc.lab.results.measures import used_links
from ofc.lab.results.result import Result
from ofc.lab.results.summary import SIGNALS, Summary
from ofc.lab.results.traces import Series, path_name

_PERCENTILES = {"highest": 100, "90th pct.": 90, "median": 50, "10th pct.": 10, "lowest": 0}


def _optimum(values: Floats) -> Layer:
    return Layer(values, "optimum", "dash")


def flows(title: str, series: Series, summary: Summary) -> Group:
    """For the flows, or for the paths of those that have several."""
    size, unit = rate_unit(summary)
    rates = [Layer(series["received_bps"] / size)]
    if np.isfinite(series["optimal_bps"]).any():  # a workload's sum has none
        rates.append(_optimum(series["optimal_bps"] / size))
    if summary.has_prices:
        prices = [Layer(series["price"]), _optimum(series["optimal_price"])]
        heard = Chart("Path prices, as the sources hear them", "price", prices, cuts_spikes=True)
    else:
        heard = Chart(*SIGNALS[summary.signal], [Layer(series["price"])])
    charts = [Chart("Receive rates", unit, rates), heard]
    return Group(title, series.names, series.times_s, charts, np.nansum(rates[0].values, axis=1))


def paths(result: Result) -> Group:
    """Each path is named by its route, as in the tables."""
    routes = {
        path_name(name, lane): f"{name}: {route(path.nodes)}"
        for phase in result.summary.phases
        for name, flow in phase.flows.items()
        for lane, path in enumerate(flow.paths)
    }
    group = flows("Paths", result.traces.paths, result.summary)
    return dataclasses.replace(group, names=[routes.get(name, name) for name in group.names])


def spread(result: Result) -> Group:
    """All flows at once, for a run that has too many to show each."""
    ratios = result.traces.flows["received_bps"] / optimal_series(result, "optimal_bps")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all may be NaN
        levels = np.nanpercentile(ratios, list(_PERCENTILES.values()), axis=0)
    chart = Chart("Receive rate over optimal rate", "ratio", [Layer(levels)], cuts_spikes=True)
    return Group(f"All {len(ratios)} flows", list(_PERCENTILES), result.traces.times_s, [chart])


def links(result: Result) -> Group:
    summary, every = result.summary, result.traces.links
    series = every.of_rows([every.rows[label] for label in used_links(summary)])
    size, unit = rate_unit(summary)
    real_bps = np.fmin(series["capacity_bps"], series["emulated_bps"])
    loads = [Layer(series["load_bps"] / size), Layer(real_bps / size, "capacity", "dash")]
    if np.isfinite(series["emulated_bps"]).any():
        loads.append(Layer(series["learnt_bps"] / size, "learnt capacity", "dot"))
    charts = [Chart("Loads", unit, loads), Chart("Queues", "ms", [Layer(series["queue_ms"])])]
    if summary.has_prices:
        prices = [Layer(series["price"]), _optimum(series["optimal_price"])]
        charts.insert(0, Chart("Link prices", "price", prices, cuts_spikes=True))
    ranks = np.nansum(series["optimal_price"], axis=1)
    return Group("Links", series.names, series.times_s, charts, ranks)
