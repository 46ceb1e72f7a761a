"""Adds to a comparison's plan the seeds that it runs, and the goal that its searches have."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ofc.lab.comparison import choices
from ofc.lab.comparison.search import GOALS
from ofc.lab.scenarios.physical import with_physical_rates
from ofcproto.errors import InputError, quote, suggest
from ofcproto.laws import Algorithm
from ofcproto.model.scenario import Scenario

MAX_SEEDS = 10_000


@dataclass(frozen=True)
class Study:
    """A comparison that is ready to run."""

    rivals: list[choices.Rival]
    folder: Path | None
    seeds: range
    goal: str


def plan(
    scenario: Scenario,
    algorithms: Sequence[str | Algorithm],
    seed: int,
    search: bool,
    seeds: object = 1,
    goal: str = "settling",
) -> Study:
    if not (isinstance(seeds, int) and 1 <= seeds <= MAX_SEEDS):
        raise InputError(f"seeds: {quote(seeds)} will not do. Use a count from 1 to {MAX_SEEDS}.")
    if goal not in GOALS:
        raise InputError(f"--tune: {quote(goal)} is not known here. {suggest(str(goal), GOALS)}")
    is_timed = goal == "completion"
    if is_timed and not (scenario.workloads or any(flow.size_bytes for flow in scenario.flows)):
        raise InputError(
            f"--tune completion: no flow of {scenario.name} has a size, so none completes. "
            "Add size or [[workloads]], or tune for settling."
        )
    planned = choices.plan(scenario, algorithms, seed, search)
    rivals = planned.rivals
    # Where completion times decide, a law that never slows a flow down must not win.
    if is_timed or all(flow.size_bytes for flow in scenario.listed_flows):
        rivals = [replace(each, scenario=with_physical_rates(each.scenario)) for each in rivals]
    return Study(rivals, planned.folder, range(seed, seed + seeds), goal)
