"""The picture and the CSV file of a frequency response."""

import csv
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

from matplotlib.lines import Line2D

from ofc.lab.report import canvas
from ofc.lab.response import Response
from ofc.lab.results import replacing


def write_response(name: str, responses: Sequence[Response], folder: Path) -> None:
    with replacing(folder / "response.csv") as draft, draft.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["step", "anchor_step", "source", "frequency", "gain"])
        for each in responses:
            for source, frequencies, gains in (
                ("theory", each.frequencies, each.gains),
                ("measured", each.measured_frequencies, each.measured_gains),
            ):
                writer.writerows(
                    [each.step, each.anchor_step, source, f"{frequency:.6g}", f"{gain:.6g}"]
                    for frequency, gain in zip(frequencies, gains, strict=True)
                )
    with canvas.style():
        figure, (axes,) = canvas.panels(1, f"{name}: proximal, simulated in lock-step.")
        entries: canvas.Entries = []
        for each, colour in zip(responses, cycle(canvas.COLOURS)):
            (line,) = axes.loglog(each.frequencies, each.gains, color=colour)
            axes.loglog(each.measured_frequencies, each.measured_gains, "o", color=colour, ms=3)
            entries.append((line, f"step {each.step:g}, anchor_step {each.anchor_step:g}"))
        entries.append((Line2D([], [], color=canvas.INK, marker="o", ms=3, ls=""), "measured"))
        canvas.legend(axes, entries)
        canvas.label_log_axis(axes.xaxis)
        canvas.label_log_axis(axes.yaxis)
        axes.set(
            title="How noise in the links' loads reaches the paths' rates",
            xlabel="frequency (radians an interval)",
            ylabel="gain",
        )
        canvas.write(folder, {"response": canvas.render(figure)})
