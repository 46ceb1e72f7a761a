"""`ofc solve` for a scenario of calls."""

import json
from collections.abc import Iterator, Sequence

import click

from ofc.commands.solution import LINK_HEADERS, by_phase, tidy
from ofc.lab import calls
from ofc.lab.calls import Bound
from ofc.lab.calls.summary import FORMAT, notes
from ofc.lab.report import call_wording as wording
from ofc.lab.report.wording import route, span
from ofcd.runtime.console import number, print_table
from ofcproto.model.network import hops_of
from ofcproto.model.scenario import Scenario
from ofcproto.units import format_rate


def solve(scenario: Scenario, as_json: bool) -> None:
    bounds = calls.solve(scenario)
    if as_json:
        click.echo(json.dumps(_document(scenario, bounds), allow_nan=False))
        return
    headers = ["phase", "class", ">erlangs", ">revenue", ">admitted", "path", ">probability"]
    print_table(headers, by_phase(bounds, map(_route_rows, bounds)))
    fees = [
        [[each.name, number(bound.fee_per_s(each))] for each in bound.phase.classes if each.has_fee]
        for bound in bounds
    ]
    if any(fees):
        print_table(["phase", "class", ">fee a second"], by_phase(bounds, fees))
    print_table(LINK_HEADERS, by_phase(bounds, map(_link_rows, bounds)))
    for bound in bounds:
        click.echo(
            f"{span(bound.phase)}: no policy earns more than "
            f"{number(bound.revenue_per_s)} a second in the long run."
        )
    click.echo(f"A price is revenue a second for {format_rate(scenario.network.unit_bps)}.")
    for note in notes(bounds):
        click.echo(note)


def _route_rows(bound: Bound) -> Iterator[list[str]]:
    for each in bound.phase.classes:
        shares = bound.probabilities[each.name]
        revenue = number(bound.class_revenue_per_s(each))
        lead = [each.name, number(each.erlangs), revenue, wording.share(sum(shares))]
        for path, share in zip(each.paths, shares, strict=True):
            yield [*lead, route(hops_of(path)), wording.share(share)]
            lead = [""] * len(lead)


def _link_rows(bound: Bound) -> Iterator[list[str]]:
    for label, load_bps in bound.loads_bps.items():
        if load_bps:
            full = f"{load_bps / bound.phase.capacities_bps[label]:.0%}"
            yield [label, format_rate(load_bps), full, number(bound.link_prices[label])]


def _document(scenario: Scenario, bounds: Sequence[Bound]) -> dict[str, object]:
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
