"""The figure and the page of a sweep: each measure against one varied key, with its interval."""

import functools
import itertools
import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ofc.lab.jobs.workers import Failure, Task, WorkerPool
from ofc.lab.report import canvas, explorer, heat_map, page
from ofc.lab.report.canvas import COLOURS
from ofc.lab.report.curves import Curves
from ofc.lab.report.explorer import Chart, Layer
from ofc.lab.results.display import Look
from ofc.lab.results.measures import Measure
from ofc.lab.sweeps import Sweep, summary_table
from ofcproto.errors import RunError

_MAX_ROWS = 1000
_MAX_NOTICES = 5
_MAX_TICKS = 8
# More measures than this in one table would not fit the page.
_MAX_COLUMNS = 6
# A completion time stays beside the count of the unfinished flows.
_SIZED = [
    ["completed_flows", "unfinished_flows", "completion_mean_s", "overload"],
    ["unfinished_flows", "completion_p95_s", "completion_p99_s", "slowdown_p50"],
]
_SETTLING = ["median_settle_s", "worst_settle_s", "worst_error"]
# The figure for print leaves these to the page.
_MINOR = ("queue_p50_ms", "median_settle_s", "delivered_bps", "completed_flows", "overload")


def _spaced(curves: Curves) -> list[int]:
    """The points that are far enough apart for each to have a label."""
    places = np.log(curves.x) if curves.x_is_log else curves.x
    chosen = [0]
    for index, place in enumerate(places):
        if place - places[chosen[-1]] > np.ptp(places) / _MAX_TICKS:
            chosen.append(index)
    return chosen


def method(sweep: Sweep) -> str:
    if len(sweep.seeds) == 1:
        return "One seed, so there are no confidence intervals."
    return f"Means of {len(sweep.seeds)} seeds, with 95% confidence intervals."


def figures(curves: Curves) -> canvas.Figures:
    keys = [key for key in curves.measures if key not in _MINOR]
    found: canvas.Figures = {"sweep": lambda: _draw(curves, keys)}
    if heat_map.has_one(curves):
        found["heatmap"] = lambda: heat_map.draw(curves)
    return found


def single_figures(curves: Curves) -> canvas.Figures:
    """Each measure alone, by its column's name."""
    return {key: functools.partial(_draw, curves, [key]) for key in curves.measures}


def render_figures(curves: Curves, look: Look) -> dict[str, canvas.Picture]:
    """Each file is drawn in its own process, since drawing is much of a small sweep's time."""
    files = itertools.product(figures(curves), canvas.SUFFIXES)
    with WorkerPool() as pool:
        drawn = dict(pool.run((each, Task(None, _file, curves, look, *each)) for each in files))
    for (name, suffix), data in drawn.items():
        if isinstance(data, Failure):
            raise RunError(f"cannot draw {name}.{suffix}: {data.message}. sweep.csv has the runs.")
    return {name: {s: drawn[name, s] for s in canvas.SUFFIXES} for name in figures(curves)}


def _file(curves: Curves, look: Look, name: str, suffix: str) -> bytes:
    return canvas.render(canvas.draw(figures(curves)[name], look), [suffix])[suffix]


def _draw(curves: Curves, keys: list[str]) -> Figure:
    width, columns = canvas.width_in(), 1 if canvas.is_narrow() or len(keys) == 1 else 2
    rows = max(1, math.ceil(len(keys) / columns))
    names = curves.names[: len(COLOURS)] if keys and len(curves.names) > 1 else []
    # Fixed margins, in inches: an automatic layout would take longer than all the drawing.
    above, below, left = 0.45 + 0.22 * math.ceil(len(names) / columns), 1.1, 0.8
    height = above + max(2.1, 0.58 * width / columns) * rows - 1.0 + below
    figure = canvas.Sheet(figsize=(width, height))
    figure.subplots_adjust(left / width, below / height, 0.97, 1 - above / height, 0.3, 0.75)
    for index, key in enumerate(keys):
        _panel(figure.add_subplot(rows, columns, index + 1), curves, key, curves.measures[key])
    caption = f"{curves.sweep.scenario}, simulated. {method(curves.sweep)}"
    if len(curves.names) > len(COLOURS):
        caption += f" These are the first {len(COLOURS)} of {len(curves.names)} curves."
    caption += curves.sweep.caveat(keys)
    if not keys:
        caption += " No run was completed."
    canvas.add_caption(figure, caption)
    if names:
        lines = [Line2D([], [], color=colour, marker="o") for colour in COLOURS[: len(names)]]
        labels = [canvas.label(name, 60) for name in names]
        figure.legend(lines, labels, loc="upper left", ncols=columns)
    return figure


def _panel(axes: Axes, curves: Curves, key: str, measure: Measure) -> None:
    for means, margins, colour in zip(
        curves.means[key], curves.margins[key], COLOURS, strict=False
    ):
        bars = np.nan_to_num(margins) if np.isfinite(margins).any() else None
        axes.errorbar(curves.x, means, bars, color=colour, marker="o", markersize=4, capsize=3)
    axes.set(title=measure.title, ylabel=measure.unit, xlabel=canvas.label(curves.key))
    if curves.x_is_log:
        axes.set_xscale("log")
    # A point that has no value still has its place on the axis.
    axes.update_datalim([(curves.x[0], 0), (curves.x[-1], 0)], updatey=False)
    axes.autoscale_view()
    if curves.x_is_log:
        canvas.label_log_axis(axes.xaxis)
        axes.minorticks_off()
    # No measure is negative, though a wide interval may be.
    low, high = axes.get_ylim()
    axes.set_ylim(max(low, -0.03 * high), high)
    if not curves.is_numeric:
        ticks = _spaced(curves)
        labels = [canvas.label(curves.labels[index], 16) for index in ticks]
        # A label may have only the least gap between ticks to itself.
        is_tight = len("".join(labels)) > 36 or (len(ticks) > 2 and max(map(len, labels)) > 5)
        axes.set_xticks(curves.x[ticks], labels, rotation=30 if is_tight else 0)


def notices(sweep: Sweep) -> list[str]:
    errors = sweep.errors.most_common(_MAX_NOTICES)
    failures = [f"{count} of the runs failed: {error}" for error, count in errors]
    return [note for note in (sweep.earlier_note, *sweep.completion_notes, *failures) if note]


def tables(curves: Curves, max_rows: int) -> list[str]:
    """The points' means, in as many tables as they need. Settling shows even if nothing settled."""
    grouped = set(itertools.chain(_SETTLING, *_SIZED))
    keys = [key for key in curves.measures if key not in grouped]
    groups = [keys[first : first + _MAX_COLUMNS] for first in range(0, len(keys), _MAX_COLUMNS)]
    if "worst_settle_s" in curves.sweep.columns:
        groups.insert(0, _SETTLING)
    if "completed_flows" in curves.sweep.columns:
        groups += _SIZED
    found = (summary_table(curves.sweep, group, max_rows) for group in groups or [[]])
    return [page.table(headers, [rows]) for headers, rows in found]


def render(curves: Curves, pictures: dict[str, canvas.Picture]) -> str:
    sweep = curves.sweep
    charts = [
        Chart(each.title, each.unit, [Layer(curves.means[key], margins=curves.margins[key])])
        for key, each in curves.measures.items()
    ]
    group = explorer.Group(
        "Measures",
        curves.names,
        curves.x,
        charts,
        x_title=curves.key,
        x_labels=None if curves.is_numeric else curves.labels,
        x_is_log=curves.x_is_log,
    )
    return page.document(
        f"{sweep.scenario}: a sweep of {len(sweep.rows)} runs",
        f"{method(sweep)} A point is missing if one of its runs has no such value, as when it "
        "never settles. Errors are of rates averaged over the last quarter of each phase. "
        "A run has diverged if its rates keep swinging instead of settling. "
        "sweep.csv has a row for each run.",
        notices(sweep),
        [
            heat_map.section(curves),
            explorer.section(group),
            page.heading("Points"),
            *tables(curves, _MAX_ROWS),
            page.figures(pictures),
        ],
    )
