"""The completion times of flows with a size, beside those of the ideal run."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple

from ofc.lab.optimum import Ideal
from ofcproto.errors import quote
from ofcproto.model.scenario import Scenario
from ofcproto.units import format_time

# With fewer flows than this, a forced one adds over a tenth to a workload's load.
_FEW_FLOWS = 10


class TimedFlow(NamedTuple):
    """A flow with a size, and how long it took or had taken when it was stopped."""

    workload: str
    size_bytes: int
    time_s: float
    is_complete: bool
    ideal_s: float | None


class WorkloadTotals(Struct, frozen=True):
    """Some flows with a size, such as a workload's. The figures are None if none completed.

    An unfinished flow counts with the time for which it had run, since leaving out the slowest
    flows would flatter a law. A flow's slowdown is its completion time over its ideal one.
    """

    flows: int
    completed: int
    completion_mean_s: float | None = None
    completion_p50_s: float | None = None
    completion_p99_s: float | None = None
    ideal_mean_s: float | None = None
    slowdown_p50: float | None = None
    slowdown_p99: float | None = None
    completion_p95_s: float | None = None

    @property
    def unfinished(self) -> int:
        return self.flows - self.completed


class SizeTotals(WorkloadTotals, frozen=True, kw_only=True):
    """The flows whose sizes are at most this, and above a tenth of it."""

    max_size_bytes: int


def ideal_times_s(scenario: Scenario, ideal: Ideal) -> dict[str, float]:
    """How long each flow takes in the ideal run, with the one-way delay of its last bit."""
    changes: defaultdict[str, list[tuple[float, float]]] = defaultdict(list)
    for change in scenario.impairments():
        changes[change.link].insert(0, (change.at_s, change.delay_s))
    times_s = {}
    for flow in scenario.flows:
        if (end_s := ideal.ends_s.get(flow.name)) is not None:
            delay_s = min(
                sum(
                    next((s for at_s, s in changes[k.label] if at_s <= end_s), k.emulation.delay_s)
                    for k in path
                )
                for path in flow.paths
            )
            times_s[flow.name] = end_s - flow.start_s + delay_s
    return times_s


def timed_flows(
    scenario: Scenario, measured_s: Mapping[str, float], ideal_s: Mapping[str, float], run_s: float
) -> list[TimedFlow]:
    """The flows with a size that started before the run ended."""
    return [
        TimedFlow(
            flow.workload,
            flow.size_bytes,
            measured_s.get(flow.name, min(flow.stop_s, run_s) - flow.start_s),
            flow.name in measured_s,
            ideal_s.get(flow.name),
        )
        for flow in scenario.flows
        if flow.size_bytes and flow.start_s < run_s
    ]


def by_workload(scenario: Scenario, flows: Sequence[TimedFlow]) -> dict[str, WorkloadTotals]:
    members: dict[str, list[TimedFlow]] = {each.template.name: [] for each in scenario.workloads}
    for flow in flows:
        if flow.workload:
            members[flow.workload].append(flow)
    return {name: pool(each) for name, each in members.items()}


def by_size(flows: Sequence[TimedFlow]) -> list[SizeTotals]:
    """Grouped by the least power of ten that a size does not exceed."""
    groups: defaultdict[int, list[TimedFlow]] = defaultdict(list)
    for flow in flows:
        groups[10 ** len(str(flow.size_bytes - 1))].append(flow)
    return [
        SizeTotals(*astuple(pool(group)), max_size_bytes=size_bytes)
        for size_bytes, group in sorted(groups.items())
    ]


def pool(flows: Sequence[TimedFlow]) -> WorkloadTotals:
    def percentile(values: list[float], rank: int) -> float | None:
        return float(np.percentile(values, rank)) if values else None

    if not (completed := sum(flow.is_complete for flow in flows)):
        return WorkloadTotals(len(flows), 0)
    times_s = [flow.time_s for flow in flows]
    ideals_s = [flow.ideal_s for flow in flows if flow.ideal_s]
    slowdowns = [flow.time_s / flow.ideal_s for flow in flows if flow.ideal_s]
    return WorkloadTotals(
        len(flows),
        completed,
        completion_mean_s=float(np.mean(times_s)),
        completion_p50_s=percentile(times_s, 50),
        completion_p95_s=percentile(times_s, 95),
        completion_p99_s=percentile(times_s, 99),
        ideal_mean_s=float(np.mean(ideals_s)) if ideals_s else None,
        slowdown_p50=percentile(slowdowns, 50),
        slowdown_p99=percentile(slowdowns, 99),
    )


def completion_notes(
    scenario: Scenario, ends_s: Mapping[str, float], ideal: Ideal, run_s: float
) -> Iterator[str]:
    """Warnings about what the completion times leave out, or what distorts them."""
    forced = [w for w in scenario.workloads if not w.first and w.expected_flows < _FEW_FLOWS]
    if forced:
        expected = sum(each.expected_flows for each in forced)
        yield (
            f"The workloads {quote([each.template.name for each in forced])} each begin with a "
            f"flow at their start. That adds {len(forced)} to the {expected:.3g} flows that their "
            'load brings. Add first = "random", or first = "start" if that is meant.'
        )
    if ideal.until_s < run_s:
        yield (
            f"The ideal run stops at {format_time(ideal.until_s)}, since there are too many flows "
            f"to solve. Ideal times and slowdowns cover the {len(ideal.ends_s):,} flows that "
            "it had completed by then."
        )
    sized = (flow for flow in scenario.flows if flow.size_bytes and flow.start_s < run_s)
    if names := [flow.name for flow in sized if flow.name not in ends_s]:
        yield (
            f"{len(names)} of the flows with a size did not complete: {quote(names)}. Each counts "
            "with the time for which it had run, so means and percentiles are lower bounds. "
            "Raise duration, or let arrivals stop earlier."
        )
