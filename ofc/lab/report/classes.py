"""A run's classes: their rates over time, and their shares of the links that hold them back."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure

from ofc.lab.optimum.problem import Floats
from ofc.lab.report import canvas, explorer, figures, page, wording
from ofc.lab.report.canvas import COLOURS, DASHED, INK, Entries
from ofc.lab.results.result import Result
from ofc.lab.results.summary import PhaseSummary
from ofcd.runtime.console import number

HEADERS = ("phase", "link", "class", ">optimal rate", ">measured", ">optimal price", "held by")
_ROWS_PER_PHASE = 20


def _totals(result: Result) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Each class's received and optimal rate. A workload leaves a gap in its class's optimum."""
    flows, classes = result.traces.flows, result.summary.classes
    members = np.array([classes[name] for name in flows.names])
    received = np.nan_to_num(flows["received_bps"])
    optimal = np.where(np.isnan(flows["allowed_bps"]), 0.0, flows["optimal_bps"])
    names = dict.fromkeys(members.tolist())
    return (
        {name: received[members == name].sum(axis=0) for name in names},
        {name: optimal[members == name].sum(axis=0) for name in names},
    )


def draw(result: Result) -> Figure:
    summary = result.summary
    size, _ = figures.rate_unit(summary)
    received, optimal = _totals(result)
    shown = sorted(received, key=lambda name: -received[name].sum())[: len(COLOURS)]
    middles_s = result.traces.times_s - summary.sample_s / 2
    figure, (axes,) = canvas.panels(1, wording.caption(summary))
    entries: Entries = []
    for name, colour in zip(shown, COLOURS, strict=False):
        entries.append((axes.plot(middles_s, received[name] / size, color=colour)[0], name))
    for name in shown:
        levels = optimal[name] / size
        (line,) = axes.plot(middles_s, levels, c=INK, lw=1, ls=DASHED, drawstyle="steps-mid")
    some = f" (the {len(shown)} largest)" if len(shown) < len(received) else ""
    top = axes.get_ylim()[1]
    axes.set(title=f"Receive rates by class{some}", ylim=(-0.03 * top, top))
    figures.rate_axis(axes, summary)
    canvas.legend(axes, [*entries, (line, "optimum")])
    figures.time_axis(axes, summary, labelled=True)
    return figure


def rows(phase: PhaseSummary) -> Iterator[list[str]]:
    """The classes at each link that holds one of them back."""
    found = [
        [
            label,
            name,
            *map(wording.rate, (each.optimal_bps, each.measured_bps)),
            wording.starred(number(each.optimal_price), each.price_is_unique),
            wording.class_held_by(each.optimal_price, each.capped_by),
        ]
        for label, link in phase.links.items()
        if any(each.optimal_price for each in link.classes.values())
        for name, each in link.classes.items()
    ]
    return wording.in_phase(phase, found[:_ROWS_PER_PHASE], len(found) - _ROWS_PER_PHASE, "more")


def section(result: Result, phases: Sequence[PhaseSummary]) -> Iterator[str]:
    if not result.summary.classes:
        return
    size, unit = figures.rate_unit(result.summary)
    received, optimal = _totals(result)
    layers = [
        explorer.Layer(np.array(list(received.values())) / size),
        explorer.Layer(np.array(list(optimal.values())) / size, "optimum", "dash"),
    ]
    chart = explorer.Chart("Receive rates", unit, layers)
    yield explorer.section(
        explorer.Group("Classes", list(received), result.traces.times_s, [chart])
    )
    yield page.aside(
        "Each class has a price of its own at each link that holds it back. A price marked * is "
        "one of many that are optimal."
    )
    yield page.table(HEADERS, map(rows, phases))
