"""What a worker does for one run of a sweep."""

from collections.abc import Iterable, Mapping

from msgspec import Struct
from msgspec.structs import asdict

from ofc.lab.calls.simulation import CallSimulation
from ofc.lab.calls.summary import CallSummary
from ofc.lab.results.measures import Values, finite, measure, used_links
from ofc.lab.results.summary import Summary
from ofc.lab.simulation import Simulation
from ofcproto.model.scenario import Scenario

Run = dict[str, float | str | None]
"""A run's values, and its `outcome`."""

OUTCOMES = ("unmeasured", "varying", "settled", "unsettled", "diverged")
"""Those of a phase. Each outranks the ones before it."""

# With more flows or links than this, the table has no columns for each of them.
_MAX_ITEMS = 50
# Totals that only repeat the scenario.
_INPUTS = ("start_s", "size_bytes")


def check(scenario: Scenario) -> None:
    """Raise InputError if the scenario cannot be solved, or is too large to simulate."""
    (CallSimulation if scenario.calls else Simulation)(scenario, 0)


def simulate(scenario: Scenario, seed: int) -> Run:
    outcome = None
    if scenario.calls:
        values = _measure_calls(CallSimulation(scenario, seed).run().summary)
    else:
        result = Simulation(scenario, seed).run()
        values = measure(result) | _items(result.summary)
        phases = result.summary.phases
        outcome = worst_outcome(p.outcome for p in phases if p.flows or p.outcome == "varying")
    # Rounded as the CSV file has them, so that both give the same numbers.
    rounded = {key: value and float(f"{value:.10g}") for key, value in finite(values).items()}
    return {**rounded, "outcome": outcome}


def worst_outcome(outcomes: Iterable[str]) -> str:
    return max(outcomes, key=OUTCOMES.index, default="unmeasured")


def _items(summary: Summary) -> Values:
    """The totals of each listed flow, workload and used link, under keys like `flows.s1.loss`."""
    assert summary.totals
    flows = {name: flow for name, flow in summary.totals.flows.items() if not flow.workload}
    links = {label: summary.totals.links[label] for label in used_links(summary)}
    kinds: dict[str, Mapping[str, Struct]] = {
        "flows": flows,
        "workloads": summary.totals.workloads,
        "links": links,
    }
    return {
        f"{kind}.{name}.{key}": value
        for kind, items in kinds.items()
        if len(items) <= _MAX_ITEMS
        for name, totals in items.items()
        for key, value in asdict(totals).items()
        if key not in _INPUTS and isinstance(value, int | float)
    }


def _measure_calls(summary: CallSummary) -> Values:
    """Means over the phases, each weighted by its length."""
    revenue = bound = 0.0
    for phase in summary.phases:
        share = (phase.end_s - phase.start_s) / summary.duration_s
        revenue += share * (phase.measured_revenue_per_s or 0.0)
        bound += share * phase.bound_revenue_per_s
    return {"revenue_per_s": revenue, "share_of_bound": revenue / bound if bound else None}
