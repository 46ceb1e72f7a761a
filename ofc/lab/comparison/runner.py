"""Runs a comparison's searches and simulations on every core, and scores the results."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ofc.lab.comparison import search
from ofc.lab.comparison.choices import Entrant, Plan
from ofc.lab.jobs.progress_bar import ProgressBar
from ofc.lab.jobs.workers import Failure, Task, WorkerPool
from ofc.lab.results.display import Displayed
from ofc.lab.results.measures import (
    Estimate,
    Values,
    measure,
    measured_phases,
    steady_phases,
    used_links,
)
from ofc.lab.results.result import Result
from ofc.lab.results.summary import samples_within
from ofc.lab.simulation import Simulation
from ofcproto.errors import RunError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AVERAGED = (
    "median_settle_s",
    "worst_settle_s",
    "error",
    "utilisation",
    "queue_ms",
    "loss",
    "jain",
    "completion_mean_s",
    "completion_p99_s",
)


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
    optimum: str = "stated"
    """What settling and error are judged by: the optimum of the "stated" utilities, or that of the
    law's "own". Jain's index always uses the stated ones."""
    completion_p99_s: float | None = None
    unfinished_flows: int = 0
    """Over all seeds. They make the completion times lower bounds."""
    seeds: int = 1
    margins: dict[str, float] = field(default_factory=dict)
    """With several seeds, each figure is a mean, and this is half its 95% confidence interval."""


@dataclass(frozen=True)
class Comparison(Displayed):
    """Each algorithm's score and, in the same order, its full result."""

    scores: list[Score]
    results: list[Result] = field(repr=False)
    """With the first seed."""
    tune: str = "settling"

    def plot(
        self, figure: str = "compare", *, width: str | float | None = None, titles: bool = True
    ) -> "Figure":
        """One of the figures that `ofc compare` writes, by the name of its files."""
        return self._plot(figure, width, titles)


def run(plan: Plan, jobs: int | None, bar: ProgressBar) -> Comparison:
    bar.expect(len(plan.entrants) * len(plan.seeds))
    with WorkerPool(jobs) as pool:
        entrants, trials = list(plan.entrants), [0] * len(plan.entrants)
        while any(entrant.searches for entrant in entrants):
            for index, costs in enumerate(_search(entrants, plan, pool, bar)):
                if costs:
                    entrants[index] = entrants[index].after_search(2 ** search.best_of(costs))
                    trials[index] += len(costs)
        results: dict[int, Result] = {}
        values: dict[tuple[int, int], Values] = {}
        tasks = (
            ((index, seed), Task(plan.folder, _simulate, entrant, seed))
            for index, entrant in enumerate(entrants)
            for seed in plan.seeds
        )
        for (index, seed), result in pool.run(tasks):
            if isinstance(result, Failure):
                raise RunError(f"{entrants[index].label} failed: {result.message}")
            values[index, seed] = _measure(result)
            if seed == plan.seeds[0]:
                results[index] = result
            bar.advance()
    scores = [
        _score(entrant, results[index], [values[index, seed] for seed in plan.seeds], trials[index])
        for index, entrant in enumerate(entrants)
    ]
    return Comparison(scores, [results[index] for index in range(len(entrants))], plan.goal)


def _search(
    entrants: list[Entrant], plan: Plan, pool: WorkerPool, bar: ProgressBar
) -> list[dict[float, search.Cost]]:
    """For each entrant's next search, the cost of every trial. All advance together."""
    costs: list[dict[float, search.Cost]] = [{} for _ in entrants]
    while tasks := [
        (
            (index, exponent),
            Task(plan.folder, _try_step, entrant, 2**exponent, plan.seeds, plan.goal),
        )
        for index, entrant in enumerate(entrants)
        if entrant.searches
        for exponent in search.next_trials(costs[index])
    ]:
        bar.expect(len(tasks))
        for (index, exponent), value in pool.run(tasks):
            costs[index][exponent] = search.FAILED if isinstance(value, Failure) else value
            bar.advance()
    return costs


def _simulate(entrant: Entrant, seed: int) -> Result:
    return Simulation(entrant.scenario, seed, entrant.optima).run()


def _try_step(entrant: Entrant, factor: float, seeds: range, goal: str) -> search.Cost:
    """The sum over the seeds, so that one step serves them all."""
    costs = (search.GOALS[goal](_simulate(entrant.scaled(factor), seed)) for seed in seeds)
    first, second = map(sum, zip(*costs, strict=True))
    return first, second


def _measure(result: Result) -> Values:
    """By the fields of a score."""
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
    queue_ms = float(np.nanpercentile(np.concatenate(queues_ms), 95)) if queues_ms else None
    return values | {"error": values["worst_error"], "queue_ms": queue_ms}


def _score(entrant: Entrant, first: Result, runs: list[Values], steps_tried: int) -> Score:
    found = {key: Estimate.of([values.get(key) for values in runs]) for key in _AVERAGED}
    means: dict[str, Any] = {key: each.mean if each else None for key, each in found.items()}
    return Score(
        algorithm=entrant.label,
        steps=entrant.steps,
        steps_tried=steps_tried,
        steady_phases=len(steady_phases(first.summary)),
        optimum="stated" if entrant.scenario.network.control.algorithm.heeds_utility else "own",
        unfinished_flows=round(sum(values.get("unfinished_flows") or 0 for values in runs)),
        seeds=len(runs),
        margins={k: each.margin for k, each in found.items() if each and each.margin is not None},
        **means,
    )
