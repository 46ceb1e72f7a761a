"""Draws each kind of result, and writes its figures and page into a folder."""

from collections.abc import Mapping
from pathlib import Path

import msgspec

from ofc.lab.comparison import Comparison
from ofc.lab.report import (
    canvas,
    capacities,
    classes,
    comparison,
    figures,
    loads,
    network,
    run_page,
    splits,
    sweep,
    workloads,
)
from ofc.lab.report.topology import Topology
from ofc.lab.results import Result, replacing
from ofc.lab.summary import FORMAT
from ofc.lab.sweeps import Sweep


def write_page(folder: Path, pictures: Mapping[str, canvas.Picture], html: str) -> None:
    canvas.write(folder, pictures)
    with replacing(folder / "report.html") as draft:
        draft.write_text(html, encoding="utf-8")


def write_report(result: Result, folder: Path) -> None:
    result = workloads.summed(result)
    summary = result.summary
    pictures = {"rates": figures.rates(result), "prices": figures.prices(result)}
    if workloads.completions(summary).size:
        pictures["completions"] = workloads.draw(summary)
    if summary.classes:
        pictures["classes"] = classes.draw(result)
    if result.traces.paths.names:
        pictures["paths"] = splits.draw(result)
    links = (link for phase in summary.phases for link in phase.links.values())
    if summary.shows_queue or any(link.attraction_bps for link in links):
        pictures["loads"] = loads.draw(result)
    if capacities.rows_to_show(result):
        pictures["capacity"] = capacities.draw(result)
    topology = Topology.of(network.links_to_show(summary))
    pictures["network"] = network.draw(summary, topology)
    write_page(folder, pictures, run_page.render(result, topology, pictures))


def write_comparison(compared: Comparison, folder: Path) -> bytes:
    """Write the page, the figure and `compare.json`, and return the last."""
    scores, summary = compared.scores, compared.results[0].summary
    document = msgspec.json.encode(
        {"format": FORMAT, "scenario": summary.scenario, "seed": summary.seed, "algorithms": scores}
    )
    with replacing(folder / "compare.json") as draft:
        draft.write_bytes(document)
    pictures = {"compare": comparison.draw(scores, compared.results)}
    write_page(folder, pictures, comparison.render(compared, pictures))
    return document


def write_sweep(swept: Sweep, folder: Path) -> None:
    curves = sweep.Curves(swept)
    pictures = {"sweep": sweep.draw(curves)}
    write_page(folder, pictures, sweep.render(curves, pictures))
