"""The ideal run, in which every flow has its optimal rate at every instant.

On one link with equal weights this is processor sharing. It says when flows with a size would end.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ofc.lab.optimum.instants import Allocation, Instants
from ofc.lab.optimum.solver import Optimum, check_solvable, solve_phases
from ofc.lab.scenarios.sizes import size_bits
from ofcproto.errors import InputError, quote
from ofcproto.model.scenario import Flow, Phase, Scenario
from ofcproto.units import format_time

# A trace is followed in steps of one sample, but in no more steps than this.
_MAX_TRACE_STEPS = 500
# The run stops after this much work, which takes about a minute. A flow that is active at one
# arrival or completion is one unit, and solving adds more.
_MAX_WORK = 6_000_000


class Stretch(NamedTuple):
    """A time in which no flow arrives or ends."""

    start_s: float
    end_s: float
    flows: tuple[Flow, ...]
    """The active flows, in the order of the allocation's."""
    allocation: Allocation


@dataclass
class Ideal:
    """What the ideal run did. It is empty for a scenario in which no flow has a size."""

    ends_s: dict[str, float] = field(default_factory=dict)
    """When each flow that completes would send its last bit."""
    stretches: list[Stretch] = field(default_factory=list)
    until_s: float = math.inf
    """When it stopped, if the scenario has too many flows to solve them all."""


def solve(scenario: Scenario) -> list[Optimum]:
    """The optimum of each phase. A flow with a size stops when it would in the ideal run."""
    return solve_phases(scenario.with_ends(play_ideal(scenario).ends_s))


def play_ideal(scenario: Scenario) -> Ideal:
    check_solvable(scenario)
    if all(flow.size_bytes is None for flow in scenario.flows):
        return Ideal()
    run = _IdealRun(scenario)
    for phase in scenario.phases(_trace_steps_s(scenario)):
        if phase.start_s < run.ideal.until_s:
            run.play(phase)
    return run.ideal


def _trace_steps_s(scenario: Scenario) -> Iterator[float]:
    if any(link.emulation.trace for f in scenario.flows for path in f.paths for link in path):
        step_s = max(scenario.network.sample_s, scenario.duration_s / _MAX_TRACE_STEPS)
        yield from (n * step_s for n in range(1, math.ceil(scenario.duration_s / step_s - 1e-6)))


class _IdealRun:
    """Steps from one arrival or completion to the next."""

    def __init__(self, scenario: Scenario) -> None:
        self.ideal = Ideal()
        self._scenario = scenario
        self._left_bits = {flow.name: size_bits(flow, scenario.network) for flow in scenario.flows}
        drawn = (flow for flow in scenario.flows if flow.workload)
        self._coming = sorted(drawn, key=lambda flow: -flow.start_s)
        self._active: list[Flow] = []
        self._work = 0.0
        # A workload on one path meets the same few sets of flows again and again.
        self._repeats = not any(each.ends or each.listed for each in scenario.workloads)

    def play(self, phase: Phase) -> None:
        now, ends_s, coming = phase.start_s, self.ideal.ends_s, self._coming
        instants = Instants(phase, self._scenario.network, bool(self._scenario.workloads))
        listed = (flow for flow in phase.flows if flow.name not in ends_s)
        active = [*listed, *(flow for flow in self._active if flow.workload)]
        kinds = {flow.name: instants.kind_of(flow) for flow in active}
        while now < phase.end_s and self._work <= _MAX_WORK:
            while coming and coming[-1].start_s <= now:
                active.append(flow := coming.pop())
                kinds[flow.name] = instants.kind_of(flow)
            active.sort(key=lambda flow: kinds[flow.name])
            allocation = instants.solve(active, tuple([kinds[flow.name] for flow in active]))
            until_s = min(phase.end_s, coming[-1].start_s if coming else math.inf)
            end_s = self._send(active, allocation, now, until_s, phase)
            self.ideal.stretches.append(Stretch(now, end_s, tuple(active), allocation))
            self._work += len(active) + (0 if self._repeats else instants.take_work())
            now, active = end_s, [flow for flow in active if flow.name not in ends_s]
        self._active = active
        if now < phase.end_s:
            self._give_up(now)

    def _send(
        self, flows: list[Flow], allocation: Allocation, now: float, until_s: float, phase: Phase
    ) -> float:
        """Go on until a flow completes, or else until `until_s`. Return that time."""
        left_bits = self._left_bits
        rates_bps = zip(flows, allocation.flows[0].tolist(), strict=True)
        due = [(now + left_bits[f.name] / bps, f.name, bps) for f, bps in rates_bps if bps]
        end_s = min([until_s, *(time_s for time_s, _, _ in due)])
        # Flows that end together must not be parted by the solver's rounding.
        slack_s = 1e-6 * (end_s - phase.start_s)
        for time_s, name, rate_bps in due:
            left_bits[name] -= rate_bps * (end_s - now)
            if time_s - end_s <= slack_s:
                self.ideal.ends_s[name] = end_s
        return end_s

    def _give_up(self, now: float) -> None:
        """Leave the rest of the run out, unless a phase ends with a flow that is in it."""
        self.ideal.until_s = now
        for flow in self._scenario.listed_flows:
            if flow.size_bytes and flow.stop_s > now and flow.name not in self.ideal.ends_s:
                raise InputError(
                    f"{self._scenario.name}: there are too many flows to solve at every arrival "
                    f"after {format_time(now)}, so the ideal end of {quote(flow.name)} is unknown. "
                    "Lower the load, shorten duration, or remove that flow's size."
                )
