"""Runs a sweep's grid, resumes it from its journal, and writes its files."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import nullcontext
from pathlib import Path

from ofc.lab.jobs.progress_bar import ProgressBar
from ofc.lab.jobs.workers import Failure, Task, WorkerPool, run_on
from ofc.lab.results.folder import make_folder
from ofc.lab.sweeps import runs
from ofc.lab.sweeps.grid import Grid
from ofc.lab.sweeps.journal import Journal
from ofc.lab.sweeps.table import Outcomes, Sweep
from ofcproto.errors import InputError

log = logging.getLogger(__name__)


def run(
    grid: Grid,
    folder: Path | None,
    executor: Executor | None = None,
    jobs: int | None = None,
    progress: bool | None = None,
) -> Sweep:
    """However this ends, `folder` has a row for each finished run. Failed runs are tried again."""
    outcomes: dict[tuple[int, int], runs.Run | Failure] = {}
    with WorkerPool(jobs) as pool:
        _check(grid, pool)
        with Journal(make_folder(folder, "")) if folder else nullcontext() as journal:
            if journal:
                outcomes |= _finished(grid, journal)
            total = len(grid.points) * len(grid.seeds)
            if outcomes:
                log.info("%d of %d runs are already in %s.", len(outcomes), total, folder)
            if earlier := Sweep.of(grid, outcomes).earlier_note:
                log.warning("%s", earlier)
            tasks = _tasks(grid, outcomes)
            try:
                with ProgressBar("runs", progress) as bar:
                    bar.expect(total, done=len(outcomes))
                    finishing = run_on(executor, tasks, pool) if executor else pool.run(tasks)
                    for (index, seed), outcome in finishing:
                        if journal and not isinstance(outcome, Failure):
                            journal.add(grid.points[index].digest, seed, outcome)
                        outcomes[index, seed] = outcome
                        bar.advance()
            finally:
                sweep = Sweep.of(grid, outcomes)
                if folder:
                    sweep.write_csv(folder / "sweep.csv")
            if journal:
                journal.sort()
    for note in sweep.completion_notes:
        log.warning("%s", note)
    return sweep


def _check(grid: Grid, pool: WorkerPool) -> None:
    """Refuse the sweep if some point cannot be run. A law that crashes here gets failed rows."""
    tasks = (
        (index, Task(grid.document.folder, runs.check, grid.scenario(point)))
        for index, point in enumerate(grid.points)
    )
    refusals = {
        index: value.message
        for index, value in pool.run(tasks)
        if isinstance(value, Failure) and value.is_bad_input
    }
    if refusals:
        point = grid.points[first := min(refusals)]
        raise InputError(f"with {point}: {refusals[first]}" if point.values else refusals[first])


def _finished(grid: Grid, journal: Journal) -> Outcomes:
    return {
        (index, seed): journal.runs[digest, seed]
        for index, point in enumerate(grid.points)
        for seed in grid.seeds
        for digest in (point.released_digest, point.digest)
        if (digest, seed) in journal.runs
    }


def _tasks(grid: Grid, finished: Outcomes) -> Iterator[tuple[tuple[int, int], Task]]:
    for index, point in enumerate(grid.points):
        if seeds := [seed for seed in grid.seeds if (index, seed) not in finished]:
            scenario = grid.scenario(point)
            for seed in seeds:
                yield (index, seed), Task(grid.document.folder, runs.simulate, scenario, seed)
