"""The pictures of a run of calls. Dashed lines are the bound's."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ofc.lab.calls.results import CallResult
from ofc.lab.calls.summary import CallPhaseSummary, CallSummary
from ofc.lab.calls.traces import route_name
from ofc.lab.optimum.problem import Floats
from ofc.lab.report import canvas, wording
from ofc.lab.report.canvas import COLOURS, DASHED, INK
from ofc.lab.results.traces import Series
from ofcproto.units import format_rate

Level = Callable[[CallPhaseSummary], float | None]


def of(result: CallResult) -> canvas.Figures:
    return {"revenue": lambda: _revenue(result), "routing": lambda: _routing(result)}


def route_names(summary: CallSummary) -> dict[str, str]:
    """Each route as the tables write it, by its name in the traces."""
    return {
        route_name(name, nodes): f"{name}: {wording.route(nodes)}"
        for name, paths in summary.paths.items()
        for nodes in paths
    }


def price_unit(summary: CallSummary) -> str:
    return f"revenue a second for {format_rate(summary.unit_bps)}"


def _revenue(result: CallResult) -> Figure:
    summary, classes = result.summary, result.traces.classes
    figure, (earned, lost) = canvas.panels(2, _caption(summary))
    total = classes["revenue_per_s"].sum(axis=0)
    _draw(earned, result, [("all classes", total, lambda phase: phase.bound_revenue_per_s)])
    earned.set(title="Revenue", ylabel="each second")

    refused, blocked = classes["refused"].sum(axis=0), classes["blocked"].sum(axis=0)
    arrivals = classes["admitted"].sum(axis=0) + refused + blocked
    arrivals[arrivals == 0] = np.nan
    lines = [("refused by price", refused), ("blocked by a full link", blocked)]
    _draw(lost, result, [(name, 100 * n / arrivals, None) for name, n in lines])
    lost.set(title="Calls that were lost", ylabel="share of arrivals (%)")
    return figure


def _routing(result: CallResult) -> Figure:
    summary, (_, routes, links) = result.summary, result.traces
    owners = {
        route_name(name, nodes): (name, index)
        for name, paths in summary.paths.items()
        for index, nodes in enumerate(paths)
    }

    def probability(route: str) -> Level:
        name, index = owners[route]
        return lambda p: p.classes[name].bound_probabilities[index] if name in p.classes else None

    def price(label: str) -> Level:
        return lambda phase: phase.links[label].bound_price

    figure, (chosen, priced) = canvas.panels(2, _caption(summary))
    names = route_names(summary)
    shown = _largest(routes, "calls", "probability")
    _draw(chosen, result, [(names[name], values, probability(name)) for name, values in shown])
    chosen.set(title=_title("Routing", routes, "busiest"), ylabel="probability")
    chosen.yaxis.set_major_formatter("{x:.0%}")
    shown = _largest(links, "price", "price")
    _draw(priced, result, [(label, values, price(label)) for label, values in shown])
    priced.set(
        title=_title("Link prices", links, "dearest"),
        ylabel=price_unit(summary).replace(" for", "\nfor"),
    )
    return figure


def _caption(summary: CallSummary) -> str:
    return f"{summary.scenario}: calls, simulated with seed {summary.seed}."


def _title(subject: str, series: Series, kind: str) -> str:
    count = len(series.names)
    return f"{subject}: the {len(COLOURS)} {kind} of {count}" if count > len(COLOURS) else subject


def _largest(series: Series, by: str, column: str) -> list[tuple[str, Floats]]:
    rows = np.argsort(-np.nansum(series[by], axis=1), kind="stable")[: len(COLOURS)]
    return [(series.names[row], series[column][row]) for row in sorted(rows)]


def _draw(
    axes: Axes, result: CallResult, lines: Sequence[tuple[str, Floats, Level | None]]
) -> None:
    summary = result.summary
    middles = result.traces.classes.times_s - summary.sample_s / 2
    edges = [t for phase in summary.phases for t in (phase.start_s, phase.end_s)]
    entries: canvas.Entries = []
    for (name, values, ideal), colour in zip(lines, COLOURS, strict=False):
        entries.append((axes.plot(middles, values, color=colour, linewidth=1.1)[0], name))
        if ideal:
            levels = np.array([ideal(phase) for phase in summary.phases], float).repeat(2)
            shade = colour if len(lines) > 1 else INK
            axes.plot(edges, levels, color=shade, linestyle=DASHED, linewidth=1.1)
    if any(ideal for _, _, ideal in lines):
        entries.append((Line2D([], [], color=INK, linestyle=DASHED, linewidth=1.1), "the bound"))
    canvas.legend(axes, entries)
    axes.set_xlim(0, summary.duration_s)
    axes.set_ylim(bottom=-0.02 * axes.get_ylim()[1], top=1.05 * axes.get_ylim()[1])
    if axes is axes.figure.axes[-1]:
        axes.set_xlabel("time (s)")
