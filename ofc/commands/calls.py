"""`ofc solve`, `simulate` and `report` for a scenario of calls."""

import json
import logging
import signal
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from ofc.lab import calls
from ofc.lab.calls import Bound, CallResult
from ofc.lab.calls.results import holds_calls
from ofc.lab.calls.simulation import CallSimulation
from ofc.lab.calls.summary import FORMAT, notes
from ofc.lab.report import call_wording as wording
from ofc.lab.report import viewer
from ofc.lab.report.wording import span
from ofc.lab.results.display import DEFAULT_LOOK, Look
from ofc.lab.results.folder import make_folder
from ofcd.runtime.console import number, print_table
from ofcproto.errors import RunError
from ofcproto.model.network import hops_of
from ofcproto.model.scenario import Scenario
from ofcproto.units import format_rate

__all__ = ["holds_calls", "report", "simulate", "solve"]

log = logging.getLogger(__name__)

_ROWS_PER_PHASE = 10


def solve(scenario: Scenario, as_json: bool) -> None:
    bounds = calls.solve(scenario)
    if as_json:
        click.echo(json.dumps(_document(scenario, bounds), allow_nan=False))
        return
    headers = ["phase", "class", ">erlangs", ">revenue", ">admitted", "path", ">probability"]
    print_table(headers, _by_phase(bounds, [list(_route_rows(bound)) for bound in bounds]))
    fees = [
        [[each.name, number(bound.fee_per_s(each))] for each in bound.phase.classes if each.has_fee]
        for bound in bounds
    ]
    if any(fees):
        print_table(["phase", "class", ">fee a second"], _by_phase(bounds, fees))
    headers = ["phase", "link", ">load", ">full", ">price"]
    print_table(headers, _by_phase(bounds, [list(_link_rows(bound)) for bound in bounds]))
    for bound in bounds:
        click.echo(
            f"{span(bound.phase.start_s, bound.phase.end_s)}: no policy earns more than "
            f"{number(bound.revenue_per_s)} a second in the long run."
        )
    click.echo(f"A price is revenue a second for {format_rate(scenario.network.unit_bps)}.")
    for note in notes(bounds):
        click.echo(note)


def _by_phase(bounds: Sequence[Bound], rows_of: list[list[list[str]]]) -> Iterator[list[str]]:
    for bound, rows in zip(bounds, rows_of, strict=True):
        for index, row in enumerate(rows):
            yield ["" if index else span(bound.phase.start_s, bound.phase.end_s), *row]


def _route_rows(bound: Bound) -> Iterator[list[str]]:
    for each in bound.phase.classes:
        shares = bound.probabilities[each.name]
        revenue = number(bound.class_revenue_per_s(each))
        lead = [each.name, number(each.erlangs), revenue, wording.share(sum(shares))]
        for path, share in zip(each.paths, shares, strict=True):
            yield [*lead, " > ".join(hops_of(path)), wording.share(share)]
            lead = [""] * len(lead)


def _link_rows(bound: Bound) -> Iterator[list[str]]:
    for label, load_bps in bound.loads_bps.items():
        if load_bps:
            full = f"{load_bps / bound.phase.capacities_bps[label]:.0%}"
            yield [label, format_rate(load_bps), full, number(bound.link_prices[label])]


def _document(scenario: Scenario, bounds: Sequence[Bound]) -> dict[str, object]:
    def tidy(value: float) -> float:
        return float(f"{value:.10g}")

    phases = [
        {
            "start_s": bound.phase.start_s,
            "end_s": bound.phase.end_s,
            "revenue_per_s": tidy(bound.revenue_per_s),
            "classes": {
                each.name: {
                    "erlangs": tidy(each.erlangs),
                    "revenue_per_s": tidy(bound.class_revenue_per_s(each)),
                    "fee_per_s": tidy(bound.fee_per_s(each)),
                    "admitted": tidy(sum(shares := bound.probabilities[each.name])),
                    "paths": [
                        {"nodes": hops_of(path), "probability": share}
                        for path, share in zip(each.paths, shares, strict=True)
                    ],
                }
                for each in bound.phase.classes
            },
            "links": {
                label: {
                    "price": tidy(bound.link_prices[label]),
                    "load_bps": tidy(bound.loads_bps[label]),
                    "capacity_bps": capacity_bps,
                }
                for label, capacity_bps in bound.phase.capacities_bps.items()
            },
        }
        for bound in bounds
    ]
    return {
        "format": FORMAT,
        "kind": "calls",
        "scenario": scenario.name,
        "unit_bps": scenario.network.unit_bps,
        "notes": notes(bounds),
        "phases": phases,
    }


def simulate(scenario: Scenario, seed: int, out: Path | None) -> None:
    from rich.console import Console
    from rich.progress import Progress

    run = CallSimulation(scenario, seed)
    folder = make_folder(out, scenario.name)
    for each in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if each != signal.SIGHUP or signal.getsignal(each) != signal.SIG_IGN:  # nohup
            signal.signal(each, lambda *_: run.interrupt())
    bar = Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())
    with bar:
        task = bar.add_task("Simulating", total=scenario.duration_s)
        result = run.run(lambda: bar.update(task, completed=run.time_s))
    result.save(folder)
    _present(result, folder)
    if result.summary.status != "complete":
        raise RunError(f"the run is incomplete; {folder} has the results so far.")


def report(folder: Path, look: Look) -> None:
    _present(CallResult.load(folder), folder, look)


def _present(result: CallResult, folder: Path, look: Look = DEFAULT_LOOK) -> None:

    summary = result.summary
    viewer.write(result, folder, look)
    print_table(
        wording.CLASS_HEADERS,
        (row for p in summary.phases for row in wording.class_rows(summary, p, _ROWS_PER_PHASE)),
    )
    for verdict in wording.verdicts(summary):
        click.echo(verdict)
    click.echo(f"Report: {folder / 'report.html'}")
    for notice in wording.notices(summary):
        log.warning("%s", notice)
