"""The picture of the network, with the bottlenecks of a phase and their prices."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.text import Annotation

from ofc.lab.optimum.problem import Floats
from ofc.lab.report import canvas, page, sums, wording
from ofc.lab.report.canvas import COLOURS, INK
from ofc.lab.report.packing import pack_numbers, placeholder
from ofc.lab.report.topology import CURVE_POINTS, Topology, outward
from ofc.lab.results.measures import used_links
from ofc.lab.results.result import Result
from ofc.lab.results.summary import LinkSummary, PhaseSummary, Summary
from ofcd.runtime.console import number

# A larger network is drawn without the links that no flow uses.
_MAX_IDLE_LINKS = 1000
# With more nodes, or more bottlenecks, the labels would cover each other.
_MAX_NODE_LABELS = 80
_MAX_PRICE_LABELS = 12
# The page holds at most this many states of links, over all the phases that it offers.
_MAX_STATES = 20_000
# The name, colour and line width of each kind of link, in the order of `_kind`.
_KINDS = (("idle", "#d0d0d0", 1.0), ("has room", COLOURS[5], 1.6), ("bottleneck", COLOURS[1], 3.0))
_LABEL: dict[str, Any] = {"textcoords": "offset points", "size": "small", "zorder": 4}
_PRICE_LABEL: dict[str, Any] = _LABEL | {
    "color": "#5c2800",
    "zorder": 5,
    "va": "center",
    "clip_on": False,
    "bbox": {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.85},
}
_ARROW = {
    "arrowstyle": "-|>",
    "color": COLOURS[1],
    "mutation_scale": 18,
    "shrinkA": 0,
    "shrinkB": 0,
}

_COLUMNS = (
    "capacity_bps",
    "optimal_load_bps",
    "measured_load_bps",
    "optimal_price",
    "measured_price",
)


class _Price(Annotation):
    """Leaves itself out if it would cover a higher price. That is known only once it is drawn."""

    def draw(self, renderer: RendererBase) -> None:
        assert self.axes
        self.set_visible(True)
        box, texts = self.get_window_extent(renderer), list(self.axes.texts)
        higher = (
            x for x in texts[: texts.index(self)] if isinstance(x, _Price) and x.get_visible()
        )
        self.set_visible(not any(box.overlaps(x.get_window_extent(renderer)) for x in higher))
        super().draw(renderer)


def _topology(summary: Summary) -> Topology:
    labels = list(summary.phases[0].links)
    return _laid_out(tuple(labels if len(labels) <= _MAX_IDLE_LINKS else used_links(summary)))


@functools.lru_cache(maxsize=1)
def _laid_out(labels: tuple[str, ...]) -> Topology:
    """The figure and the page share a layout, which is slow to find."""
    return Topology.of(labels)


def _kind(link: LinkSummary) -> int:
    if link.optimal_price > 0:
        return 2
    return 1 if link.optimal_load_bps or link.utilisation else 0


def _kinds(topology: Topology) -> list[tuple[str, str, float]]:
    """A crowded picture gets thinner lines."""
    scale = min(1.0, max(0.4, 80 / len(topology.curves)))
    return [(name, colour, scale * width) for name, colour, width in _KINDS]


def _busyness(phase: PhaseSummary) -> tuple[int, int, float]:
    used = sum(_kind(link) > 0 for link in phase.links.values())
    return used, len(phase.flows), phase.end_s - phase.start_s


def _marks(topology: Topology, phase: PhaseSummary) -> dict[str, int]:
    """Where on its curve each of the dearest links has its price."""
    prices = {label: phase.links[label].optimal_price for label in topology.curves}
    dearest = sorted(prices, key=lambda label: -prices[label])[:_MAX_PRICE_LABELS]
    return topology.marks(label for label in dearest if prices[label] > 0)


def _parabola(curve: Floats) -> Path:
    start, middle, end = curve[:: CURVE_POINTS // 2]
    control = 2 * middle - (start + end) / 2
    return Path([start, control, end], [Path.MOVETO, Path.CURVE3, Path.CURVE3])


def draw(result: Result) -> Figure:
    """The phase that uses the most links, and then has the most flows."""
    summary, topology = result.summary, _topology(result.summary)
    phase = max(sums.whole_phases(result), key=_busyness)
    links = {label: phase.links[label] for label in topology.curves}
    points = np.concatenate(list(topology.curves.values()))
    width, height = np.ptp(points, axis=0)
    figure, (axes,) = canvas.panels(1, wording.caption(summary))
    figure.set_figheight(1.6 + canvas.width_in() * min(0.65, 0.72 * height / width))
    entries: canvas.Entries = []
    for kind, (name, colour, line_width) in enumerate(_kinds(topology)):
        if curves := [topology.curves[k] for k, link in links.items() if _kind(link) == kind]:
            lines = PathCollection(
                [*map(_parabola, curves)], facecolor="none", edgecolor=colour, linewidth=line_width
            )
            axes.add_collection(lines, autolim=False)
            entries.append((Line2D([], [], color=colour, linewidth=line_width), name))
    for label, mark in _marks(topology, phase).items():
        before, middle, after = topology.curves[label][mark - 1 : mark + 2]
        step = (after - before) / 20
        axes.annotate("", middle + step, middle - step, arrowprops=_ARROW)
        price = wording.starred(number(links[label].optimal_price), links[label].price_is_unique)
        across, up = outward(topology.curves[label])
        side = "center" if abs(across) < 0.4 else "left" if across > 0 else "right"
        axes.add_artist(_Price(price, middle, (7 * across, 11 * up), ha=side, **_PRICE_LABEL))
    places = np.array(list(topology.nodes.values()))
    axes.scatter(places[:, 0], places[:, 1], s=36, color=INK, zorder=3)
    if len(topology.nodes) <= _MAX_NODE_LABELS:
        for name, (x, y) in (topology.nodes | topology.stubs).items():
            axes.annotate(canvas.label(name), (x, y), (0, -14), ha="center", **_LABEL)
    when = wording.span(phase)
    axes.set_title(f"Bottlenecks and their optimal prices, {when}")
    axes.set_aspect("equal", adjustable="datalim")
    axes.update_datalim(points)
    axes.margins(0.1)
    axes.set_axis_off()
    canvas.legend(axes, entries)
    return figure


def section(summary: Summary, phases: Sequence[PhaseSummary]) -> str:
    """The picture to explore, in which the reader chooses among `phases`."""
    topology = _topology(summary)
    maximum = max(1, _MAX_STATES // len(topology.curves))
    phases = sorted(sorted(phases, key=_busyness, reverse=True)[:maximum], key=lambda p: p.start_s)
    states = [[phase.links[label] for label in topology.curves] for phase in phases]
    columns = {key: [[getattr(link, key) for link in row] for row in states] for key in _COLUMNS}
    columns["kind"] = [[_kind(link) for link in row] for row in states]
    columns["price_is_unique"] = [[link.price_is_unique for link in row] for row in states]
    marks = (_marks(topology, phase) for phase in phases)
    columns["mark"] = [[each.get(k, CURVE_POINTS // 2) for k in topology.curves] for each in marks]
    places = topology.nodes | topology.stubs
    data = {
        "nodes": list(places),
        "nodeCount": len(topology.nodes),
        "places": pack_numbers(np.array(list(places.values()))),
        "links": list(topology.curves),
        "curves": pack_numbers(np.array(list(topology.curves.values()))),
        "curvePoints": CURVE_POINTS,
        "phases": [wording.span(phase) for phase in phases],
        "firstPhase": max(range(len(phases)), key=lambda index: _busyness(phases[index])),
        "states": {key: pack_numbers(np.array(rows, dtype=float)) for key, rows in columns.items()},
        "kinds": _kinds(topology),
        "labelsNodes": len(topology.nodes) <= _MAX_NODE_LABELS,
        "mostPriceLabels": _MAX_PRICE_LABELS,
        "hasPrices": summary.has_prices,
    }
    note = (
        "A bottleneck is a link that has a price at the optimum, and its label is that price. A "
        "price marked * is one of many that are optimal. Point at an arrow for the link's load and "
        "measured price, and click it to show or hide the link in the charts below."
    )
    note += wording.whole_phase_note(summary)
    return page.heading("Network") + page.aside(note) + placeholder("network", data)
