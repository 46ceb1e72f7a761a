"""The ideal run, in which every flow has its optimal rate at every instant.

On one link with equal weights this is processor sharing. It says when flows with a size would end.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ofc.lab.optimum.solver import MAX_ENTRIES, Optimum, check_solvable, solve_phase, solve_phases
from ofc.lab.sizes import size_bits
from ofcproto.errors import InputError
from ofcproto.model.scenario import Flow, Phase, Scenario
from ofcproto.units import format_time

# A trace is followed in steps of one sample, but in no more steps than this.
_MOST_TRACE_STEPS = 500


class Stretch(NamedTuple):
    """A time in which no flow arrives or ends."""

    start_s: float
    end_s: float
    names: tuple[str, ...]
    """The active flows, in the order of the optimum's."""
    optimum: Optimum
    """It may have been solved for other flows of the same workloads."""


@dataclass
class Ideal:
    """What the ideal run did. It is empty for a scenario in which no flow has a size."""

    ends_s: dict[str, float] = field(default_factory=dict)
    """When each flow that completes would send its last bit."""
    stretches: list[Stretch] = field(default_factory=list)


def solve(scenario: Scenario) -> list[Optimum]:
    """The optimum of each phase. A flow with a size stops when it would in the ideal run."""
    return solve_phases(scenario.with_ends(play_ideal(scenario).ends_s))


def play_ideal(scenario: Scenario) -> Ideal:
    check_solvable(scenario)
    if all(flow.size_bytes is None for flow in scenario.flows):
        return Ideal()
    run = _IdealRun(scenario)
    for phase in scenario.phases(_trace_steps_s(scenario)):
        run.play(phase)
    return run.ideal


def _trace_steps_s(scenario: Scenario) -> Iterator[float]:
    if any(link.emulation.trace for f in scenario.flows for path in f.paths for link in path):
        step_s = max(scenario.network.sample_s, scenario.duration_s / _MOST_TRACE_STEPS)
        yield from (n * step_s for n in range(1, math.ceil(scenario.duration_s / step_s - 1e-6)))


class _IdealRun:
    """Steps from one arrival or completion to the next."""

    def __init__(self, scenario: Scenario) -> None:
        self.ideal = Ideal()
        self._scenario = scenario
        self._left_bits = {flow.name: size_bits(flow, scenario.network) for flow in scenario.flows}
        drawn = (flow for flow in scenario.flows if flow.workload)
        self._coming = sorted(drawn, key=lambda flow: -flow.start_s)
        self._arrived: list[Flow] = []
        self._entries = 0

    def play(self, phase: Phase) -> None:
        now, ends_s, left_bits = phase.start_s, self.ideal.ends_s, self._left_bits
        # The flows of one workload are alike, so an optimum depends only on how many are active.
        solved: dict[tuple[str, ...], Optimum] = {}
        while now < phase.end_s:
            flows = self._active(phase, now)
            if (kinds := tuple(flow.workload or flow.name for flow in flows)) not in solved:
                solved[kinds] = solve_phase(
                    dataclasses.replace(phase, flows=flows), self._scenario.network
                )
            optimum, names = solved[kinds], tuple(flow.name for flow in flows)
            rates_bps = dict(zip(names, optimum.rates_bps.values(), strict=True))
            due_s = {name: now + left_bits[name] / bps for name, bps in rates_bps.items() if bps}
            arrival_s = self._coming[-1].start_s if self._coming else math.inf
            end_s = min([phase.end_s, arrival_s, *due_s.values()])
            for name, time_s in due_s.items():
                left_bits[name] -= rates_bps[name] * (end_s - now)
                # Flows that end together must not be parted by the solver's rounding.
                if time_s - end_s <= 1e-6 * (end_s - phase.start_s):
                    ends_s[name] = end_s
            self.ideal.stretches.append(Stretch(now, end_s, names, optimum))
            now = end_s

    def _active(self, phase: Phase, now: float) -> tuple[Flow, ...]:
        ends_s = self.ideal.ends_s
        while self._coming and self._coming[-1].start_s <= now:
            self._arrived.append(self._coming.pop())
        running = (flow for flow in self._arrived if flow.name not in ends_s)
        self._arrived = sorted(running, key=lambda flow: flow.workload)
        flows = (*(flow for flow in phase.flows if flow.name not in ends_s), *self._arrived)
        self._entries += len(flows)
        if self._entries > MAX_ENTRIES:
            raise InputError(
                f"{self._scenario.name}: by {format_time(now)}, {len(flows)} flows are active at "
                "once, which is too many to solve at every arrival. If they arrive faster than "
                "their links can carry them, lower the load. Otherwise shorten duration."
            )
        return flows
