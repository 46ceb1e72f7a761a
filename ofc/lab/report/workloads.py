"""Flows that have a size: their completion times."""

from collections.abc import Iterator, Mapping
from typing import TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from ofc.lab.optimum.problem import Floats
from ofc.lab.report import canvas, wording
from ofc.lab.report.canvas import COLOURS, INK
from ofc.lab.report.explorer import Chart, Group, Layer
from ofc.lab.results.completions import WorkloadTotals
from ofc.lab.results.summary import Summary
from ofcd.runtime.console import number
from ofcproto.units import format_size

T = TypeVar("T")
Table = tuple[list[str], list[list[str]]]

_MAX_LISTED = 20
_TIME_HEADERS = (">mean time", ">ideal", ">median", ">99th pct.")
_POOLED_HEADERS = (">completed", *_TIME_HEADERS, ">slowdown, median", ">99th pct.")
# More points than this would only make a figure or a page slow to open.
_MAX_POINTS = 5000
_TIME = "completion time (s)"
_CDF_TITLE = "Flows that completed within a time"


def completions(summary: Summary) -> Floats:
    """A row for each completed flow, by size: its size in bytes, its time, and its ideal time.

    Of very many, an even sample is taken.
    """
    flows = summary.totals.flows.values() if summary.totals else ()
    done = sorted((f for f in flows if f.completion_s), key=lambda flow: flow.size_bytes or 0)
    rows = [(flow.size_bytes, flow.completion_s, flow.ideal_s) for flow in _thinned(done)]
    return np.array(rows, dtype=float).reshape(-1, 3)


def _thinned(items: list[T]) -> list[T]:
    """Keeps the last, which is the extreme of a sorted list."""
    return items[:: -(len(items) // _MAX_POINTS + 1)][::-1]


def distribution(summary: Summary) -> Floats:
    """Two rows: times, and the percentage of all flows, finished or not, within each."""
    totals = summary.totals.flows.values() if summary.totals else ()
    flows = [flow for flow in totals if flow.size_bytes and flow.start_s < summary.completed_s]
    times_s = sorted(flow.completion_s for flow in flows if flow.completion_s)
    points = [(time_s, 100 * rank / len(flows)) for rank, time_s in enumerate(times_s, start=1)]
    return np.array(_thinned(points)).reshape(-1, 2).T


def _draw_distributions(axes: Axes, runs: Mapping[str, Summary]) -> None:
    entries: canvas.Entries = []
    for (name, summary), colour in zip(runs.items(), COLOURS, strict=False):
        times_s, percents = distribution(summary)
        points = np.c_[[times_s[:1], np.zeros_like(times_s[:1])], [times_s, percents]]
        entries.append((axes.step(*points, where="post", color=colour)[0], name))
    axes.set(title=_CDF_TITLE, xscale="log", xlabel=_TIME, ylabel="flows (%)", ylim=(0, 102))
    canvas.label_log_axis(axes.xaxis)
    if len(runs) > 1:
        canvas.legend(axes, entries)


def draw_together(runs: Mapping[str, Summary], caption: str) -> Figure:
    """The distribution of each run's completion times, by the run's name."""
    figure, (axes,) = canvas.panels(1, caption)
    _draw_distributions(axes, runs)
    return figure


def draw(summary: Summary) -> Figure:
    sizes, times_s, ideals_s = completions(summary).T
    figure, (axes, lower) = canvas.panels(2, wording.caption(summary), share_time=False)
    _draw_distributions(lower, {"measured": summary})
    (measured,) = axes.loglog(sizes, times_s, "o", color=COLOURS[0], markersize=4, alpha=0.6)
    (ideal,) = axes.loglog(sizes, ideals_s, "+", color=INK, markersize=5)
    axes.set(title="Completion times", xlabel="size (bytes)", ylabel=_TIME)
    canvas.label_log_axis(axes.xaxis, EngFormatter())
    canvas.label_log_axis(axes.yaxis)
    canvas.legend(axes, [(measured, "measured"), (ideal, "ideal")])
    return figure


def group(summary: Summary) -> Group:
    sizes, *times_s = completions(summary).T
    chart = Chart("Time against size", "s", [Layer(np.array(times_s), dash="")], is_log=True)
    names = ["measured", "ideal"]
    return Group("Completion times", names, sizes, [chart], x_title="size (bytes)", x_is_log=True)


def distribution_group(summary: Summary) -> Group:
    times_s, percents = distribution(summary)
    chart = Chart(_CDF_TITLE, "flows (%)", [Layer(percents[None])])
    title = "Distribution of completion times"
    return Group(title, ["measured"], times_s, [chart], x_title=_TIME, x_is_log=True)


def tables(summary: Summary) -> Iterator[Table]:
    """Those that have rows: of the listed flows with a size, of the workloads, and by size."""
    if not (totals := summary.totals):
        return
    listed = [
        [name, f"{flow.size_bytes:,}", *map(wording.seconds, (flow.completion_s, flow.ideal_s))]
        for name, flow in totals.flows.items()
        if flow.size_bytes and not flow.workload
    ]
    if len(listed) > _MAX_LISTED:
        listed[_MAX_LISTED:] = [[f"{len(listed) - _MAX_LISTED} more flows", "", "", ""]]
    if listed:
        yield ["flow", ">bytes", ">completed in", ">ideal"], listed
    pooled = dict(totals.workloads)
    if (whole := totals.completions) and whole.flows > 1 and [whole] != list(pooled.values()):
        pooled["all flows"] = whole
    if pooled:
        yield ["workload", *_POOLED_HEADERS], [[k, *_cells(each)] for k, each in pooled.items()]
    if totals.workloads and len(groups := totals.completions_by_size) > 1:
        rows = [[format_size(each.max_size_bytes), *_cells(each)] for each in groups]
        yield [">size up to", *_POOLED_HEADERS], rows


def _cells(each: WorkloadTotals) -> list[str]:
    times_s = (each.completion_mean_s, each.completion_p50_s, each.completion_p99_s)
    figures = [*map(wording.seconds, times_s), number(each.slowdown_p50), number(each.slowdown_p99)]
    mean, *rest = (wording.at_least(figure, each.unfinished) for figure in figures)
    return [f"{each.completed} of {each.flows}", mean, wording.seconds(each.ideal_mean_s), *rest]
