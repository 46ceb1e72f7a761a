"""Draws each kind of result, and writes its figures and page into a folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import msgspec

from ofc.lab.comparison import Comparison
from ofc.lab.report import (
    canvas,
    classes,
    comparison,
    duality,
    figures,
    link_figures,
    network,
    overlay,
    run_page,
    splits,
    sums,
    sweep,
    workloads,
)
from ofc.lab.report.curves import Curves
from ofc.lab.results.display import DEFAULT_LOOK, Look
from ofc.lab.results.folder import save_bytes
from ofc.lab.results.result import Result
from ofc.lab.results.summary import FORMAT
from ofc.lab.sweeps import Sweep


def write_page(folder: Path, pictures: Mapping[str, canvas.Picture], html: str) -> None:
    canvas.write(folder, pictures)
    save_bytes(folder / "report.html", html.encode())


def run_figures(result: Result) -> canvas.Figures:
    """The figures that a run has. `result` has its workloads summed."""
    summary = result.summary
    found: canvas.Figures = {
        "rates": lambda: figures.rates(result),
        "prices": lambda: figures.prices(result),
    }
    if workloads.completions(summary).size:
        found["completions"] = lambda: workloads.draw(summary)
    if summary.classes:
        found["classes"] = lambda: classes.draw(result)
    if any(flow.paths for phase in summary.phases for flow in phase.flows.values()):
        found["paths"] = lambda: splits.draw(result)
    links = (link for phase in summary.phases for link in phase.links.values())
    if summary.shows_queue or any(link.attraction_bps for link in links):
        found["loads"] = lambda: link_figures.loads(result)
    if duality.is_shown(result):
        found["duality"] = lambda: duality.draw(result)
    if link_figures.limited_links(result):
        found["capacity"] = lambda: link_figures.capacities(result)
    found["network"] = lambda: network.draw(result)
    return found


def write_report(result: Result, folder: Path, look: Look = DEFAULT_LOOK) -> None:
    result = sums.summed(result)
    pictures = canvas.render_all(run_figures(result), look)
    write_page(folder, pictures, run_page.render(result, pictures))


def write_overlay(results: Sequence[Result], folder: Path, look: Look) -> list[Path]:
    """Write the figures that show the runs together, and return their PNG files."""
    pictures = canvas.render_all(overlay.of(overlay.named(results)), look)
    canvas.write(folder, {f"overlay-{name}": each for name, each in pictures.items()})
    return [folder / f"overlay-{name}.png" for name in pictures]


def write_comparison(compared: Comparison, folder: Path, look: Look = DEFAULT_LOOK) -> bytes:
    """Write the page, the figure and `compare.json`, and return the last."""
    scores, summary = compared.scores, compared.results[0].summary
    document = msgspec.json.encode(
        {"format": FORMAT, "scenario": summary.scenario, "seed": summary.seed, "algorithms": scores}
    )
    save_bytes(folder / "compare.json", document)
    pictures = canvas.render_all(comparison.figures(compared), look)
    write_page(folder, pictures, comparison.render(compared, pictures))
    return document


def write_sweep(swept: Sweep, folder: Path, look: Look = DEFAULT_LOOK) -> None:
    curves = Curves(swept)
    pictures = sweep.render_figures(curves, look)
    write_page(folder, pictures, sweep.render(curves, pictures))
