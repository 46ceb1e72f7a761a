"""What was learnt beside the bound, for each phase: the contents of `summary.json`."""

import dataclasses
import importlib.metadata
from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct

from ofc.lab.calls.accumulator import CallAccumulator
from ofc.lab.calls.bound import Bound, calls_of
from ofc.lab.calls.routing import Routes
from ofc.lab.calls.traces import paths_of
from ofc.lab.optimum.problem import Floats
from ofcproto.errors import quote
from ofcproto.model.scenario import Scenario
from ofcproto.units import format_time
from ofcproto.wire.messages import Positive

FORMAT = 1

# A phase of fewer holding times is mostly spent filling up and learning.
_SHORT_PHASE = 20


class ClassSummary(Struct, frozen=True, omit_defaults=True):
    """One class of calls in one phase: what was measured, beside the bound."""

    erlangs: float
    bound_revenue_per_s: float
    bound_probabilities: list[float]
    measured_revenue_per_s: float | None
    measured_probabilities: list[float] | None
    refused: float | None
    """The share of arrivals that prices turned away."""
    blocked: float | None
    """The share of arrivals that found a link of their path full."""
    bound_fee_per_s: float | None = None
    measured_fee_per_s: float | None = None
    """Both are left out unless the network sets the class's fee."""


class CallLinkSummary(Struct, frozen=True):
    """One link's load and price in one phase of calls, beside the bound."""

    capacity_bps: Positive
    bound_load_bps: float
    bound_price: float
    measured_load_bps: float | None
    measured_price: float | None


class CallPhaseSummary(Struct, frozen=True):
    """One phase of a run of calls: its revenue, classes and links."""

    start_s: float
    end_s: float
    bound_revenue_per_s: float
    measured_revenue_per_s: float | None
    classes: dict[str, ClassSummary]
    links: dict[str, CallLinkSummary]

    @property
    def share_of_bound(self) -> float | None:
        if self.measured_revenue_per_s is None or not self.bound_revenue_per_s:
            return None
        return self.measured_revenue_per_s / self.bound_revenue_per_s


class CallSummary(Struct, kw_only=True):
    """A whole run of calls: what was run, how it ended, and its phases."""

    format: int = FORMAT
    kind: Literal["calls"] = "calls"
    version: str
    scenario: str
    description: str
    seed: int
    admission: dict[str, float]
    unit_bps: Positive
    sample_s: Positive
    duration_s: Positive
    completed_s: Annotated[float, Meta(ge=0)]
    status: str
    warnings: list[str]
    paths: dict[str, list[list[str]]]
    """The nodes of each class's paths."""
    phases: Annotated[list[CallPhaseSummary], Meta(min_length=1)]


def measured_edges_s(bounds: Sequence[Bound]) -> Floats:
    """Every second stretch between these is the last quarter of a phase."""
    spans = [(each.phase.start_s, each.phase.end_s) for each in bounds]
    return np.array([0.0, *(t for start, end in spans for t in (end - (end - start) / 4, end))])


def summarise(
    scenario: Scenario,
    bounds: Sequence[Bound],
    routes: Routes,
    accumulator: CallAccumulator,
    completed_s: float,
    seed: int,
) -> CallSummary:
    calls, unit_bps = calls_of(scenario), scenario.network.unit_bps
    probabilities, prices = accumulator.probabilities, accumulator.prices
    revenues = routes.revenues_per_s(accumulator.paying)
    loads_bps = routes.loads_bps(accumulator.in_progress)
    rows = {each.name: row for row, each in enumerate(calls.classes)}

    def phase_summary(bound: Bound, column: int) -> CallPhaseSummary:
        phase = bound.phase
        done = phase.end_s <= completed_s

        def measured(value: float) -> float | None:
            return float(value) if done else None

        classes = {}
        for each in phase.classes:
            row = rows[each.name]
            counts = accumulator.counts[:, row, column]
            refused, blocked = (
                measured(n / counts.sum()) if counts.any() else None for n in counts[1:]
            )
            shares = probabilities[routes.class_of == row, column]
            classes[each.name] = ClassSummary(
                each.erlangs,
                bound.class_revenue_per_s(each),
                bound.probabilities[each.name],
                measured(revenues[row, column]),
                shares.tolist() if done else None,
                refused,
                blocked,
                bound.fee_per_s(each) if each.has_fee else None,
                measured(each.fee_per_s(shares.sum())) if each.has_fee else None,
            )
        links = {
            label: CallLinkSummary(
                capacity_bps,
                bound.loads_bps[label],
                bound.link_prices[label],
                measured(loads_bps[row, column]),
                measured(prices[row, column] * unit_bps),
            )
            for row, (label, capacity_bps) in enumerate(phase.capacities_bps.items())
        }
        earned = measured(revenues[:, column].sum())
        return CallPhaseSummary(
            phase.start_s, phase.end_s, bound.revenue_per_s, earned, classes, links
        )

    return CallSummary(
        version=importlib.metadata.version("ofc-net"),
        scenario=scenario.name,
        description=scenario.description,
        seed=seed,
        admission=dataclasses.asdict(calls.admission),
        unit_bps=unit_bps,
        sample_s=calls.sample_s,
        duration_s=scenario.duration_s,
        completed_s=completed_s,
        status="complete" if completed_s >= scenario.duration_s else "interrupted",
        warnings=[*notes(bounds), *_too_short(bounds)],
        paths=paths_of(scenario),
        phases=[phase_summary(bound, 2 * index + 1) for index, bound in enumerate(bounds)],
    )


def notes(bounds: Sequence[Bound]) -> list[str]:
    too_wide = {
        each.name: None
        for phase in (bound.phase for bound in bounds)
        for each in phase.classes
        if not any(phase.fits(each, path) for path in each.paths)
    }
    if not too_wide:
        return []
    return [f"One call of {quote(list(too_wide))} is wider than any of its paths, so none gets in."]


def _too_short(bounds: Sequence[Bound]) -> list[str]:
    for phase in (bound.phase for bound in bounds):
        holding_s = max((each.holding_s for each in phase.classes), default=0.0)
        if phase.end_s - phase.start_s < _SHORT_PHASE * holding_s:
            return [
                f"The phase from {format_time(phase.start_s)} lasts under {_SHORT_PHASE} holding "
                "times, so it may not reach the steady state that the bound is for. Make it longer."
            ]
    return []
