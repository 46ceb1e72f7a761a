"""`ofc compare` and `ofc sweep`, which each run many simulations."""

import logging
import signal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ofc.commands import flags
from ofcd.runtime.console import echo, print_table
from ofcproto.errors import RunError

if TYPE_CHECKING:
    from ofc.lab.results.display import Look


log = logging.getLogger(__name__)

_MAX_POINTS = 40
_MAX_ERRORS = 3
_PRINTED_MEASURES = [
    "utilisation",
    "queue_p95_ms",
    "loss",
    "jain",
    "worst_settle_s",
    "completion_mean_s",
    "unfinished_flows",
    "share_of_bound",
]

_jobs_option = flags.count_option(
    "--jobs", "How many simulations run at once.  [default: one for each core]", high=4096
)
_TUNE = "What the search makes shortest: the time to settle, or the mean completion time."
_SWEEP_OUT = "Where to write, and to resume from.  [default: a folder in results/ for this grid]"


@click.command()
@click.argument("scenario")
@click.argument("more", nargs=-1, metavar="")
@click.option(
    "--algorithms",
    required=True,
    multiple=True,
    metavar="NAME[:KEY=VALUE...],...",
    help="As in auto,gradient,gradient:step=0.02. A step that you do not give is searched for.",
)
@click.option(
    "--search/--no-search",
    default=True,
    help="With --no-search, a law keeps the file's step, or else gets its default or safe one.",
)
@flags.option("--tune", flags.choice("settling", "completion"), _TUNE, "settling")
@flags.seed_option
@flags.count_option(
    "--seeds",
    "Run each algorithm with N seeds, from --seed on, and show the means.",
    1,
    high=10_000,
)
@flags.out_option
@_jobs_option
@flags.look_options
@flags.json_option
def compare(
    scenario: str,
    more: tuple[str, ...],
    algorithms: tuple[str, ...],
    out: Path | None,
    jobs: int | None,
    look: "Look",
    as_json: bool,
    **given: Any,
) -> None:
    """Simulate SCENARIO under each algorithm at its best step, and make one table and report."""
    from ofc import lab
    from ofc.lab import comparison
    from ofc.lab.jobs.progress_bar import ProgressBar
    from ofc.lab.report import wording, write_comparison
    from ofc.lab.results.folder import make_folder

    choices = [part for each in (*algorithms, *more) for part in each.split(",")]
    plan = comparison.plan(loaded := lab.load(scenario), choices, **given)
    folder = make_folder(out, f"{loaded.name}-compared")
    with ProgressBar("simulations", shown=True) as bar:
        compared = comparison.run(plan, jobs, bar)
    document = write_comparison(compared, folder, look)
    if as_json:
        click.echo(document)
    else:
        print_table(*wording.score_table(compared.scores))
        echo(f"Plot: {folder / 'compare.png'}")
        echo(f"Report: {folder / 'report.html'}")
    for notice in wording.comparison_notices(compared):
        log.warning("%s", notice)


@click.command()
@click.argument("scenario")
@click.option(
    "--vary",
    multiple=True,
    metavar="KEY=V1,V2,...",
    help="A key of the file and its values, as in control.step=0.01,0.02 or "
    "links.0.emulate.delay=5ms,50ms. Repeat it to run every combination.",
)
@flags.count_option("--seeds", "Run each combination with the seeds from 0 to N-1.", 1)
@flags.option("--out", Path, _SWEEP_OUT, metavar="DIR")
@_jobs_option
@flags.count_option("--max-runs", "Refuse a sweep of more runs than this.  [default: 10000]")
@flags.look_options
def sweep(
    scenario: str,
    vary: tuple[str, ...],
    seeds: int,
    out: Path | None,
    jobs: int | None,
    max_runs: int | None,
    look: "Look",
) -> None:
    """Simulate SCENARIO for every combination of some keys' values, with several seeds.

    It writes sweep.csv, with a row for each run, and report.html. After Ctrl-C, the same command
    carries on where it stopped.
    """
    from ofc.lab import sweeps
    from ofc.lab.report import write_sweep
    from ofc.lab.scenarios.documents import document_of

    document = document_of(scenario)
    axes = [sweeps.split_option(text) for text in vary]
    grid = sweeps.Grid(document, axes, seeds, max_runs or sweeps.MAX_RUNS)
    own, released = (
        Path("results", f"{document.name}-sweep-{digest[:8]}")
        for digest in (grid.digest, grid.released_digest)
    )
    folder = out or (released if released.exists() else own)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        swept = sweeps.run(grid, folder, jobs=jobs, progress=True)
        write_sweep(swept, folder, look)
    except KeyboardInterrupt:
        raise RunError(
            f"the sweep was interrupted. Its finished runs are in {folder}, "
            "and the same command resumes it."
        ) from None
    print_table(*sweeps.summary_table(swept, _PRINTED_MEASURES, _MAX_POINTS))
    echo(f"Table: {folder / 'sweep.csv'}")
    echo(f"Report: {folder / 'report.html'}")
    for error, count in swept.errors.most_common(_MAX_ERRORS):
        log.warning("%d of %d runs failed: %s", count, len(swept.rows), error)
    if len(swept.failures) == len(swept.rows):
        raise RunError("every run failed.")
