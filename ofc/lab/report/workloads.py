"""Flows that have a size: their completion times, and the sum of each workload's flows."""

import dataclasses
import warnings
from collections.abc import Iterator

import msgspec
import numpy as np
from matplotlib.ticker import EngFormatter

from ofc.lab.report import canvas, wording
from ofc.lab.report.canvas import COLOURS, INK
from ofc.lab.report.explorer import Chart, Group, Layer
from ofc.lab.results import Result
from ofc.lab.summary import Summary
from ofc.lab.traces import Floats, Series
from ofcd.runtime.console import number

Table = tuple[list[str], list[list[str]]]

_MOST_LISTED = 20


def summed(result: Result) -> Result:
    """The result with one row for all the flows of a workload: their sum, and their mean price."""
    summary, flows = result.summary, result.traces.flows
    totals = summary.totals.flows if summary.totals else {}
    members: dict[str, list[int]] = {}
    for row, name in enumerate(flows.names):
        workload = totals[name].workload if name in totals else None
        members.setdefault(f"{workload} (all flows)" if workload else name, []).append(row)
    if tuple(members) == flows.names:
        return result

    def combine(key: str, rows: list[int]) -> Floats:
        if len(rows) == 1:
            return np.asarray(flows[key][rows[0]])
        if key == "optimal_bps":  # each flow's holds only while it is active, so they do not add up
            return np.full(len(flows.times_s), np.nan)
        return np.asarray((np.nansum if key.endswith("_bps") else np.nanmean)(flows[key][rows], 0))

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Mean of empty slice")
        columns = {
            k: np.array([combine(k, rows) for rows in members.values()]) for k in flows.columns
        }
    firsts = {name: flows.names[rows[0]] for name, rows in members.items()}
    paths = {name: summary.paths[first] for name, first in firsts.items()}
    classes = {name: summary.classes[first] for name, first in firsts.items() if summary.classes}
    series = Series(flows.kind, tuple(members), flows.times_s, columns)
    return Result(
        msgspec.structs.replace(summary, paths=paths, classes=classes),
        dataclasses.replace(result.traces, flows=series),
    )


def completions(summary: Summary) -> Floats:
    """A row for each completed flow, by size: its size in bytes, its time, and its ideal time."""
    flows = summary.totals.flows.values() if summary.totals else ()
    done = sorted((f for f in flows if f.completion_s), key=lambda flow: flow.size_bytes or 0)
    rows = [(flow.size_bytes, flow.completion_s, flow.ideal_s) for flow in done]
    return np.array(rows, dtype=float).reshape(-1, 3)


def draw(summary: Summary) -> canvas.Picture:
    sizes, times_s, ideals_s = completions(summary).T
    with canvas.style():
        figure, (axes,) = canvas.panels(1, wording.caption(summary))
        (measured,) = axes.loglog(sizes, times_s, "o", color=COLOURS[0], markersize=4, alpha=0.6)
        (ideal,) = axes.loglog(sizes, ideals_s, "+", color=INK, markersize=5)
        axes.set(title="Completion times", xlabel="size (bytes)", ylabel="s")
        canvas.label_log_axis(axes.xaxis, EngFormatter())
        canvas.label_log_axis(axes.yaxis)
        canvas.legend(axes, [(measured, "measured"), (ideal, "ideal")])
        return canvas.render(figure)


def group(summary: Summary) -> Group:
    sizes, *times_s = completions(summary).T
    chart = Chart("Time against size", "s", [Layer(np.array(times_s), dash="")], is_log=True)
    names = ["measured", "ideal"]
    return Group("Completion times", names, sizes, [chart], x_title="size (bytes)", x_is_log=True)


def tables(summary: Summary) -> Iterator[Table]:
    """One for the listed flows that have a size, and one for the workloads, if there are any."""
    if not (totals := summary.totals):
        return
    listed = [
        [name, f"{flow.size_bytes:,}", *map(wording.seconds, (flow.completion_s, flow.ideal_s))]
        for name, flow in totals.flows.items()
        if flow.size_bytes and not flow.workload
    ]
    if len(listed) > _MOST_LISTED:
        listed[_MOST_LISTED:] = [[f"{len(listed) - _MOST_LISTED} more flows", "", "", ""]]
    if listed:
        yield ["flow", ">bytes", ">completed in", ">ideal"], listed
    if totals.workloads:
        yield (
            ["workload", ">completed", ">mean time", ">ideal", ">median", ">99th pct.",
             ">slowdown, median", ">99th pct."],
            [
                [
                    name,
                    f"{each.completed} of {each.flows}",
                    *map(wording.seconds, (each.completion_mean_s, each.ideal_mean_s)),
                    *map(wording.seconds, (each.completion_p50_s, each.completion_p99_s)),
                    *map(number, (each.slowdown_p50, each.slowdown_p99)),
                ]
                for name, each in totals.workloads.items()
            ],
        )  # fmt: skip
