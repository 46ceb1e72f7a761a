"""Describes the charts that a reader can zoom, point at and filter. `page.js` draws them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ofc.lab.optimum.problem import Floats
from ofc.lab.report import page
from ofc.lab.report.canvas import COLOURS
from ofc.lab.report.packing import pack_numbers, placeholder

# A group of charts over time averages consecutive samples until it is within all three limits.
_MAX_POINTS_PER_CURVE = 20_000
_MAX_POINTS = 4_000_000
_MAX_BYTES = 900_000


@dataclass(frozen=True)
class Layer:
    """One curve for each item of a group: a row of `values` for each, with a column for each x."""

    values: Floats
    note: str = ""
    """What the curves are, such as "optimum", if they are not the chart's measurement."""
    dash: str = "solid"
    """Or "dash" or "dot". If it is empty, the points are not joined."""
    margins: Floats | None = None
    """Half the height of each point's error bar."""


@dataclass(frozen=True)
class Chart:
    """One plot of a group."""

    title: str
    unit: str
    layers: Sequence[Layer]
    is_log: bool = False
    cuts_spikes: bool = False
    """The first view leaves out rare values that are far above the rest."""


@dataclass(frozen=True)
class Group:
    """Charts of the same items, such as flows. Hiding an item hides it in all of them."""

    title: str
    names: Sequence[str]
    x: Floats
    charts: Sequence[Chart]
    ranks: Floats | None = None
    """If there are too many items to show at first, those that rank highest are shown."""
    x_title: str | None = None
    """None means time in seconds. All charts over time zoom together."""
    x_labels: Sequence[str] | None = None
    x_is_log: bool = False


def section(group: Group) -> str:
    if not (group.names and group.x.size):
        return ""
    stride, charts = _fit(group)
    ranks = np.zeros(len(group.names)) if group.ranks is None else group.ranks
    data = {
        "title": group.title,
        "names": group.names,
        "shown": sorted(np.argsort(-ranks, kind="stable")[: len(COLOURS)].tolist()),
        "colours": COLOURS,
        "x": [float(f"{x:.10g}") for x in _means(group.x[None], stride)[0]],
        "xTitle": group.x_title,
        "xLabels": group.x_labels,
        "xIsLog": group.x_is_log,
        "charts": charts,
    }
    note = f"Each point is the mean of {stride} samples. The CSV files have every sample."
    aside = page.aside(note) if stride > 1 else ""
    return page.heading(group.title) + aside + placeholder("group", data)


def _fit(group: Group) -> tuple[int, list[dict[str, object]]]:
    """The number of samples in each point, and the packed charts."""
    layers = [layer for chart in group.charts for layer in chart.layers]
    samples, stride = len(group.x), 1
    if is_time := group.x_title is None:
        points = sum(layer.values.size for layer in layers)
        stride = int(np.ceil(max(samples / _MAX_POINTS_PER_CURVE, points / _MAX_POINTS, 1)))
    while True:
        packed = [pack_numbers(_means(layer.values, stride)) for layer in layers]
        size = sum(map(len, packed))
        if size <= _MAX_BYTES or stride >= samples or not is_time:
            break
        stride = int(np.ceil(stride * size / _MAX_BYTES))
    texts = iter(packed)
    return min(stride, samples), [
        {
            "title": chart.title,
            "unit": chart.unit,
            "isLog": chart.is_log,
            "cutsSpikes": chart.cuts_spikes,
            "layers": [
                {
                    "values": next(texts),
                    "note": layer.note,
                    "dash": layer.dash,
                    "margins": None if layer.margins is None else pack_numbers(layer.margins),
                }
                for layer in chart.layers
            ],
        }
        for chart in group.charts
    ]


def _means(values: Floats, stride: int) -> Floats:
    """The mean of each `stride` columns in turn, without their NaNs."""
    if stride == 1:
        return values
    padded = np.pad(values, ((0, 0), (0, -values.shape[1] % stride)), constant_values=np.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all may be NaN
        return np.asarray(np.nanmean(padded.reshape(len(values), -1, stride), axis=2))
