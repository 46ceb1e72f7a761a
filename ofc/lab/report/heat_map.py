"""A sweep of two keys as a grid of coloured cells. Any further keys share the rows."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from ofc.lab.optimum.problem import Floats
from ofc.lab.report import canvas, page
from ofc.lab.report.canvas import COLOURS
from ofc.lab.report.curves import Curves
from ofc.lab.report.packing import pack_numbers, placeholder
from ofc.lab.sweeps.runs import OUTCOMES, worst_outcome

# For each of OUTCOMES.
_COLOURS = ("#e0e0e0", "#9a9a9a", COLOURS[0], COLOURS[4], "#8c1d00")
_OUTCOME_TITLE = "Outcome, worst of the seeds"
# The figure for print leaves the other measures to the page.
_PRINTED = (
    "worst_settle_s",
    "utilisation",
    "queue_p95_ms",
    "completion_mean_s",
    "unfinished_flows",
    "revenue_per_s",
    "share_of_bound",
)
_MAX_TICKS = 8


def has_one(curves: Curves) -> bool:
    return len(curves.names) > 1 and bool(curves.measures)


def _outcomes(curves: Curves) -> Floats:
    """Each cell's place in OUTCOMES, or NaN."""
    places = np.full((len(curves.names), len(curves.x)), np.nan)
    for cell, runs in curves.runs.items():
        if known := [run["outcome"] for run in runs if run.get("outcome")]:
            places[cell] = OUTCOMES.index(worst_outcome(known))
    return places


def draw(curves: Curves) -> Figure:
    outcomes, keys = _outcomes(curves), [key for key in _PRINTED if key in curves.measures]
    has_outcomes = bool(np.isfinite(outcomes).any())
    count, columns = len(keys) + int(has_outcomes), 1 if canvas.is_narrow() else 2
    rows = max(1, math.ceil(count / columns))
    figure = canvas.sheet(0.4 + (3.6 if canvas.is_narrow() else 3.0) * rows)
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    if has_outcomes:
        _draw_outcomes(panels[0], outcomes)
    for axes, key in zip(panels[count - len(keys) :], keys, strict=True):
        cells = axes.pcolormesh(means := curves.means[key], cmap="viridis")
        if not np.nanmax(means):  # the scale would be centred on zero, and no measure is negative
            cells.set_clim(0, 1)
        figure.colorbar(cells, ax=axes)
        axes.set_title(curves.measures[key].label)
    for axes in panels:
        axes.set(xlabel=canvas.label(curves.key), ylabel=canvas.label(curves.other_keys))
        axes.grid(False)
        _label_cells(axes.xaxis, curves.labels, may_turn=True)
        _label_cells(axes.yaxis, curves.other_labels, may_turn=False)
    caption = f"{curves.sweep.scenario}, simulated. A blank cell has no value."
    if (outcomes == OUTCOMES.index("diverged")).any():
        caption += " Diverged means that rates keep swinging."
    canvas.add_caption(figure, caption + curves.sweep.caveat(keys))
    return figure


def _draw_outcomes(axes: Axes, outcomes: Floats) -> None:
    found = [place for place in range(len(OUTCOMES)) if (outcomes == place).any()]
    ranks = np.ma.masked_array(np.searchsorted(found, outcomes), np.isnan(outcomes))
    colours = ListedColormap([_COLOURS[place] for place in found])
    cells = axes.pcolormesh(ranks, cmap=colours, vmin=-0.5, vmax=len(found) - 0.5)
    key = axes.figure.colorbar(cells, ax=axes)
    key.set_ticks(range(len(found)), labels=[OUTCOMES[place] for place in found])
    axes.set_title(_OUTCOME_TITLE)


def _label_cells(axis: Axis, labels: Sequence[str], may_turn: bool) -> None:
    places = range(0, len(labels), math.ceil(len(labels) / _MAX_TICKS))
    texts = [canvas.label(labels[place], 24) for place in places]
    is_tight = may_turn and len(texts) * max(map(len, texts)) > 24
    slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if is_tight else {}
    axis.set_ticks([place + 0.5 for place in places], texts, minor=False, **slant)


def section(curves: Curves) -> str:
    if not has_one(curves):
        return ""
    maps = {curves.measures[key].label: curves.means[key] for key in curves.measures}
    if np.isfinite(outcomes := _outcomes(curves)).any():
        maps = {_OUTCOME_TITLE: outcomes} | maps
    data = {
        "xTitle": curves.key,
        "yTitle": curves.other_keys,
        "xLabels": curves.labels,
        "yLabels": curves.other_labels,
        "maps": {title: pack_numbers(values) for title, values in maps.items()},
        "outcomeTitle": _OUTCOME_TITLE,
        "outcomes": list(zip(OUTCOMES, _COLOURS, strict=True)),
    }
    return page.heading("Heat map") + placeholder("heat-map", data)
