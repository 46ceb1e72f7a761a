"""The figure, page and CSV file of a frequency response."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ofc.lab.dynamics.response import Response
from ofc.lab.report import canvas, explorer, page
from ofc.lab.report.explorer import Chart, Layer
from ofc.lab.report.files import write_page
from ofc.lab.results.display import DEFAULT_LOOK, Look
from ofc.lab.results.folder import write_csv
from ofcd.runtime.console import number
from ofcproto.units import format_rate

HEADERS = (
    ">step",
    ">anchor_step",
    ">peak at",
    ">peak gain",
    ">measured",
    ">deviation",
    ">measured",
)
_COLUMNS = ("step", "anchor_step", "source", "frequency", "gain")
_TITLE = "How noise in the links' loads reaches the paths' rates"
_FREQUENCY = "frequency (radians an interval)"


def write_response(
    name: str, responses: Sequence[Response], folder: Path, look: Look = DEFAULT_LOOK
) -> None:
    points = (
        [each.step, each.anchor_step, source, f"{frequency:.6g}", f"{gain:.6g}"]
        for each in responses
        for source, frequencies, gains in (
            ("theory", each.frequencies, each.gains),
            ("measured", each.measured_frequencies, each.measured_gains),
        )
        for frequency, gain in zip(frequencies, gains, strict=True)
    )
    write_csv(folder / "response.csv", [_COLUMNS, *points])
    pictures = canvas.render_all({"response": lambda: _draw(name, responses)}, look)
    write_page(folder, pictures, _render(name, responses, pictures))


def rows(responses: Sequence[Response]) -> list[list[str]]:
    return [
        [
            f"{each.step:g}",
            f"{each.anchor_step:g}",
            f"{each.frequencies[each.gains.argmax()]:.2g}",
            *(number(float(gains.max())) for gains in (each.gains, each.measured_gains)),
            *map(format_rate, (each.deviation_bps, each.measured_deviation_bps)),
        ]
        for each in responses
    ]


def _steps(response: Response) -> str:
    return f"step {response.step:g}, anchor_step {response.anchor_step:g}"


def _draw(name: str, responses: Sequence[Response]) -> Figure:
    figure, (axes,) = canvas.panels(1, f"{name}: proximal, simulated in lock-step.")
    entries: canvas.Entries = []
    for each, colour in zip(responses, cycle(canvas.COLOURS)):
        (line,) = axes.loglog(each.frequencies, each.gains, color=colour)
        axes.loglog(each.measured_frequencies, each.measured_gains, "o", color=colour, ms=3)
        entries.append((line, _steps(each)))
    entries.append((Line2D([], [], color=canvas.INK, marker="o", ms=3, ls=""), "measured"))
    canvas.legend(axes, entries)
    canvas.label_log_axis(axes.xaxis)
    canvas.label_log_axis(axes.yaxis)
    axes.set(title=_TITLE, xlabel=_FREQUENCY, ylabel="gain")
    return figure


def _render(name: str, responses: Sequence[Response], pictures: dict[str, canvas.Picture]) -> str:
    # The curves of a chart share their frequencies.
    lowest = min(responses, key=lambda each: each.frequencies[0]).frequencies
    x = np.unique(np.concatenate([lowest, *(each.measured_frequencies for each in responses)]))
    theory = np.array([np.interp(x, r.frequencies, r.gains, left=np.nan) for r in responses])
    measured = np.full_like(theory, np.nan)
    for row, each in enumerate(responses):
        measured[row, np.searchsorted(x, each.measured_frequencies)] = each.measured_gains
    chart = Chart(_TITLE, "gain", [Layer(theory), Layer(measured, "measured", "")], is_log=True)
    names = [*map(_steps, responses)]
    group = explorer.Group("Gain", names, x, [chart], x_title=_FREQUENCY, x_is_log=True)
    return page.document(
        f"{name}: frequency response",
        "proximal, linearised at its optimum, beside a simulation in lock-step.",
        [],
        [explorer.section(group), page.table(HEADERS, [rows(responses)]), page.figures(pictures)],
    )
