"""Runs a comparison's searches and simulations on every core, and scores the results."""

from dataclasses import dataclass, field

import numpy as np

from ofc.lab.comparison import search
from ofc.lab.comparison.choices import Plan, Rival
from ofc.lab.measures import measure, measured_phases, steady_phases, used_links
from ofc.lab.progress_bar import ProgressBar
from ofc.lab.results import Result
from ofc.lab.simulation import Simulation
from ofc.lab.summary import samples_within
from ofc.lab.workers import Failure, Task, WorkerPool
from ofcproto.errors import RunError


@dataclass(frozen=True)
class Score:
    """One algorithm's row of the table, and of `compare.json`."""

    algorithm: str
    median_settle_s: float | None
    """Over the steady phases, as is the worst. None stands for never, if there are any."""
    worst_settle_s: float | None
    error: float | None
    """The largest of any flow's measured rate in any phase."""
    utilisation: float | None
    """What arrived over what could have, on the links that the optimum fills."""
    queue_ms: float | None
    """The 95th percentile over the samples of those links."""
    loss: float | None
    jain: float | None
    completion_mean_s: float | None
    steps: dict[str, float]
    """The parameters that set how fast the law moves, as they were in this run."""
    steps_tried: int
    """How many the search tried. Zero if the step was given, or the law has none."""
    steady_phases: int
    """How many phases have one optimum to settle at. Under a trace or a workload, it moves."""


@dataclass(frozen=True)
class Comparison:
    """Each algorithm's score and, in the same order, its full result."""

    scores: list[Score]
    results: list[Result] = field(repr=False)


def run(plan: Plan, jobs: int | None, bar: ProgressBar) -> Comparison:
    bar.expect(len(plan.rivals))
    with WorkerPool(jobs) as pool:
        rivals, trials = list(plan.rivals), [0] * len(plan.rivals)
        while any(rival.searches for rival in rivals):
            for index, costs in enumerate(_search(rivals, plan, pool, bar)):
                if costs:
                    rivals[index] = rivals[index].after_search(2 ** search.best_of(costs))
                    trials[index] += len(costs)
        results: dict[int, Result] = {}
        tasks = [Task(plan.folder, _simulate, rival, plan.seed) for rival in rivals]
        for index, value in pool.run(enumerate(tasks)):
            if isinstance(value, Failure):
                raise RunError(f"{rivals[index].label} failed: {value.message}")
            results[index] = value
            bar.advance()
    ordered = [results[index] for index in range(len(rivals))]
    return Comparison(list(map(_score, rivals, ordered, trials)), ordered)


def _search(
    rivals: list[Rival], plan: Plan, pool: WorkerPool, bar: ProgressBar
) -> list[dict[float, search.Cost]]:
    """For each rival's next search, the cost of every trial. All advance together."""
    costs: list[dict[float, search.Cost]] = [{} for _ in rivals]
    while tasks := [
        ((index, exponent), Task(plan.folder, _try_step, rival, 2**exponent, plan.seed))
        for index, rival in enumerate(rivals)
        if rival.searches
        for exponent in search.next_trials(costs[index])
    ]:
        bar.expect(len(tasks))
        for (index, exponent), value in pool.run(tasks):
            costs[index][exponent] = search.FAILED if isinstance(value, Failure) else value
            bar.advance()
    return costs


def _simulate(rival: Rival, seed: int) -> Result:
    return Simulation(rival.scenario, seed, rival.optima).run()


def _try_step(rival: Rival, factor: float, seed: int) -> search.Cost:
    return search.cost_of(_simulate(rival.scaled(factor), seed))


def _score(rival: Rival, result: Result, steps_tried: int) -> Score:
    summary, links, values = result.summary, result.traces.links, measure(result)
    queues_ms = [
        links["queue_ms"][row, samples.start : samples.stop]
        for phase in measured_phases(summary)
        for samples in [samples_within(phase.start_s, phase.end_s, summary.sample_s)]
        for row, label in enumerate(links.names)
        if phase.links[label].optimal_price > 0
    ]
    # If the optimum fills no link, the links that are used count.
    used = set(used_links(summary))
    queues_ms = queues_ms or [links["queue_ms"][i] for i, k in enumerate(links.names) if k in used]
    return Score(
        algorithm=rival.label,
        median_settle_s=values["median_settle_s"],
        worst_settle_s=values["worst_settle_s"],
        error=values["worst_error"],
        utilisation=values["utilisation"],
        queue_ms=float(np.nanpercentile(np.concatenate(queues_ms), 95)) if queues_ms else None,
        loss=values["loss"],
        jain=values["jain"],
        completion_mean_s=values.get("completion_mean_s"),
        steps=rival.steps,
        steps_tried=steps_tried,
        steady_phases=len(steady_phases(summary)),
    )
