"""Judges a law that ignores the flows' utilities by those utilities, as every other law is judged.

Reno, for one, is perfectly fair by the utility that it implies, even where it splits equal flows
2:1. That optimum shows whether it has settled, but says nothing beside another law.
"""

from collections.abc import Mapping
from dataclasses import replace

import msgspec

from ofc.lab.optimum import play_ideal, solve_phases
from ofc.lab.results.sample_optima import fill_theory
from ofc.lab.results.totals import Deliveries, Totals, compute_totals
from ofc.lab.results.traces import CAPACITY_COLUMNS, OPTIMUM_COLUMNS, Series, Traces
from ofcproto.laws import Auto
from ofcproto.model.scenario import Scenario


def with_stated_yardstick(
    totals: Totals,
    scenario: Scenario,
    traces: Traces,
    deliveries: Deliveries,
    ends_s: Mapping[str, float],
) -> Totals:
    """Take ideal times and `stated_jain` from the optimum of the utilities in the file."""
    stated = scenario.with_algorithm(Auto())
    ideal, stated = play_ideal(stated), stated.with_ends(ends_s)
    flows, links, paths = map(_with_own_theory, (traces.flows, traces.links, traces.paths))
    traces = replace(traces, flows=flows, links=links, paths=paths)
    fill_theory(stated, solve_phases(stated), ideal, traces)
    fair = compute_totals(stated, traces, deliveries, {}, ends_s, ideal)
    return msgspec.structs.replace(
        fair, jain=totals.jain, links=totals.links, stated_jain=fair.jain
    )


def _with_own_theory(series: Series) -> Series:
    theory = {*OPTIMUM_COLUMNS, *CAPACITY_COLUMNS}
    columns = {key: x.copy() if key in theory else x for key, x in series.columns.items()}
    return replace(series, columns=columns)
