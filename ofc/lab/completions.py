"""The completion times of flows with a size, beside those of the ideal run."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from msgspec import Struct

from ofc.lab.optimum import Ideal
from ofcproto.model.scenario import Scenario


class WorkloadTotals(Struct, frozen=True):
    """The flows of one workload. The figures cover those that completed, and are None if none did.

    A flow's slowdown is its completion time over its ideal one.
    """

    flows: int
    completed: int
    completion_mean_s: float | None = None
    completion_p50_s: float | None = None
    completion_p99_s: float | None = None
    ideal_mean_s: float | None = None
    slowdown_p50: float | None = None
    slowdown_p99: float | None = None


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


def workload_totals(
    scenario: Scenario, measured_s: Mapping[str, float], ideal_s: Mapping[str, float], run_s: float
) -> dict[str, WorkloadTotals]:
    members: dict[str, list[str]] = {each.template.name: [] for each in scenario.workloads}
    for flow in scenario.flows:
        if flow.workload and flow.start_s < run_s:
            members[flow.workload].append(flow.name)
    return {name: _totals(flows, measured_s, ideal_s) for name, flows in members.items()}


def _totals(
    flows: list[str], measured_s: Mapping[str, float], ideal_s: Mapping[str, float]
) -> WorkloadTotals:
    def percentile(values: list[float], rank: int) -> float | None:
        return float(np.percentile(values, rank)) if values else None

    def mean(values: list[float]) -> float | None:
        return float(np.mean(values)) if values else None

    times_s = [measured_s[name] for name in flows if name in measured_s]
    both = [name for name in flows if name in measured_s and ideal_s.get(name)]
    slowdowns = [measured_s[name] / ideal_s[name] for name in both]
    return WorkloadTotals(
        len(flows),
        len(times_s),
        mean(times_s),
        percentile(times_s, 50),
        percentile(times_s, 99),
        mean([ideal_s[name] for name in both]),
        percentile(slowdowns, 50),
        percentile(slowdowns, 99),
    )
