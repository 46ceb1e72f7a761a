"""The functions that `ofc.lab` exports."""

import dataclasses
import os
import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING

from ofc.lab import comparison, optimum, sweeps, weights
from ofc.lab.comparison import Comparison
from ofc.lab.dynamics.stability import Method, Stability, find_stability
from ofc.lab.jobs.progress_bar import ProgressBar
from ofc.lab.optimum import Optimum
from ofc.lab.replays import Replay
from ofc.lab.results.display import Displayed, Look, Viewer
from ofc.lab.results.folder import make_folder, save
from ofc.lab.results.result import Result
from ofc.lab.scenarios.arguments import plain, plain_algorithm, plain_seed
from ofc.lab.scenarios.documents import ScenarioLike, document_of, loaded
from ofc.lab.scenarios.timing import with_scaled_interval
from ofc.lab.simulation import Simulation
from ofc.lab.sweeps import Sweep
from ofc.lab.weights import Weighting
from ofcproto.errors import RunError
from ofcproto.laws import Algorithm

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _viewer() -> Viewer:
    from ofc.lab.report import viewer  # matplotlib is slow to import

    return viewer


Displayed.viewer = _viewer


def solve(scenario: ScenarioLike) -> list[Optimum]:
    """The optimal rates and prices of each phase."""
    return optimum.solve(with_scaled_interval(loaded(scenario)))


def find_weights(
    scenario: ScenarioLike,
    rates: Mapping[str, str | float] | None = None,
    *,
    at_s: float | None = None,
) -> list[Weighting]:
    """The weights that make `rates`, or else the max-min fair rates, each phase's optimum."""
    return weights.find_weights(loaded(scenario), plain(rates), plain(at_s))


def simulate(
    scenario: ScenarioLike,
    *,
    algorithm: Algorithm | None = None,
    seed: int = 0,
    lock_step: bool = False,
) -> Result:
    """Run a scenario on a virtual clock. `algorithm` takes the place of the scenario's own."""
    chosen = loaded(scenario, algorithm)
    chosen = dataclasses.replace(chosen, lock_step=chosen.lock_step or lock_step)
    return Simulation(chosen, plain_seed(seed)).run()


def replay(
    scenario: ScenarioLike,
    *,
    algorithm: Algorithm | None = None,
    on: str = "loopback",
    speed: float = 1.0,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
) -> Result:
    """Play a scenario on real daemons, as `ofc replay` does. `out` gets the files.

    It waits for the end, and needs no event loop or signal handler of its own.
    """
    run = Replay(loaded(scenario, algorithm), on, plain(speed), plain_seed(seed))
    with tempfile.TemporaryDirectory(prefix="ofc-") as scratch:
        result = run.run(make_folder(Path(scratch if out is None else out), run.scenario.name))
    if out is not None:
        save(result, out)
    if result.summary.error:
        raise RunError(f"the replay failed: {result.summary.error}")
    if not result.summary.kept_up:
        warnings.warn(result.summary.warnings[0], RuntimeWarning, stacklevel=2)
    return result


def stability(
    scenario: ScenarioLike,
    *,
    algorithm: Algorithm | None = None,
    only: Method | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Stability:
    """The critical step under the scenario's delays, as `ofc stability` finds it."""
    chosen = with_scaled_interval(loaded(scenario, algorithm))
    with ProgressBar("phases", progress) as bar:
        return find_stability(chosen, only, plain_seed(seed), bar)


def overlay(
    runs: Sequence[Result] | Mapping[str, Result],
    figure: str = "rates",
    *,
    width: str | float | None = None,
    titles: bool = True,
) -> "Figure":
    """Several runs in one figure: "rates", "prices", "queues" or "completions".

    A mapping's keys are the names in the legend.
    """
    from ofc.lab.report import viewer

    return viewer.plot_runs(runs, figure, Look.of(width, titles))


def compare(
    scenario: ScenarioLike,
    algorithms: str | Sequence[str | Algorithm],
    *,
    seed: int = 0,
    seeds: int = 1,
    search: bool = True,
    tune: str = "settling",
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Simulate a scenario under each algorithm, as `ofc compare` does. `out` gets the files."""
    scenario = loaded(scenario)
    given = algorithms.split(",") if isinstance(algorithms, str) else algorithms
    choices = [each if isinstance(each, str) else plain_algorithm(each) for each in given]
    plan = comparison.plan(scenario, choices, plain_seed(seed), search, plain(seeds), tune)
    folder = None if out is None else make_folder(Path(out), scenario.name)
    with ProgressBar("simulations", progress) as bar:
        compared = comparison.run(plan, jobs, bar)
    if folder:
        from ofc.lab.report import write_comparison

        write_comparison(compared, folder)
    return compared


def sweep(
    scenario: ScenarioLike,
    vary: Mapping[str, Iterable[object]] | None = None,
    *,
    seeds: int | Iterable[int] = 1,
    out: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    jobs: int | None = None,
    max_runs: int = sweeps.MAX_RUNS,
    progress: bool | None = None,
) -> Sweep:
    """Simulate every combination of the values in `vary` with each seed, as `ofc sweep` does.

    `out` gets the files, and lets a sweep that was stopped resume. Runs go to `executor` if there
    is one, and otherwise to `jobs` processes, by default one for each core.
    """
    # A Dask client is not an executor, but it has one.
    executor = getattr(executor, "get_executor", lambda: executor)()
    grid = sweeps.Grid(document_of(scenario), list((vary or {}).items()), seeds, max_runs)
    swept = sweeps.run(grid, None if out is None else Path(out), executor, jobs, progress)
    if out is not None:
        from ofc.lab.report import write_sweep

        write_sweep(swept, Path(out))
    return swept
