"""`ofc compare` and `ofc sweep`, which each run many simulations."""

import logging
import signal
from pathlib import Path

import click

from ofc.commands.lab_options import out_option, seed_option, titles_option, width_option
from ofcd.runtime.console import echo, print_table
from ofcproto.errors import RunError

log = logging.getLogger(__name__)

_MOST_POINTS = 40
_MOST_ERRORS = 3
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

_jobs_option = click.option(
    "--jobs",
    type=click.IntRange(1, 4096),
    metavar="N",
    help="How many simulations run at once.  [default: one for each core]",
)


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
@click.option(
    "--tune",
    type=click.Choice(["settling", "completion"], case_sensitive=False),
    default="settling",
    show_default=True,
    help="What the search makes shortest: the time to settle, or the mean completion time.",
)
@seed_option
@click.option(
    "--seeds",
    type=click.IntRange(1, 10_000),
    default=1,
    show_default=True,
    metavar="N",
    help="Run each algorithm with N seeds, from --seed on, and show the means.",
)
@out_option
@_jobs_option
@width_option
@titles_option
@click.option("--json", "as_json", is_flag=True, help="Print the table as one JSON object.")
def compare(
    scenario: str,
    more: tuple[str, ...],
    algorithms: tuple[str, ...],
    search: bool,
    tune: str,
    seed: int,
    seeds: int,
    out: Path | None,
    jobs: int | None,
    width: str | None,
    titles: bool,
    as_json: bool,
) -> None:
    """Simulate SCENARIO under each algorithm at its best step, and make one table and report."""
    from ofc import lab
    from ofc.lab import comparison
    from ofc.lab.jobs.progress_bar import ProgressBar
    from ofc.lab.report import wording, write_comparison
    from ofc.lab.results.display import Look
    from ofc.lab.results.folder import make_folder

    look = Look.of(width, titles)
    choices = [part for each in (*algorithms, *more) for part in each.split(",")]
    plan = comparison.plan(loaded := lab.load(scenario), choices, seed, search, seeds, tune)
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
@click.option(
    "--seeds",
    type=click.IntRange(1, 2**31),
    default=1,
    show_default=True,
    metavar="N",
    help="Run each combination with the seeds from 0 to N-1.",
)
@click.option(
    "--out",
    type=Path,
    metavar="DIR",
    help="Where to write, and to resume from.  [default: a folder in results/ for this grid]",
)
@_jobs_option
@click.option(
    "--max-runs",
    type=click.IntRange(1, 2**31),
    metavar="N",
    help="Refuse a sweep of more runs than this.  [default: 10000]",
)
@width_option
@titles_option
def sweep(
    scenario: str,
    vary: tuple[str, ...],
    seeds: int,
    out: Path | None,
    jobs: int | None,
    max_runs: int | None,
    width: str | None,
    titles: bool,
) -> None:
    """Simulate SCENARIO for every combination of some keys' values, with several seeds.

    It writes sweep.csv, with a row for each run, and report.html. After Ctrl-C, the same command
    carries on where it stopped.
    """
    from ofc.lab import sweeps
    from ofc.lab.report import write_sweep
    from ofc.lab.results.display import Look
    from ofc.lab.scenarios import locate
    from ofc.lab.scenarios.documents import ScenarioDocument

    look = Look.of(width, titles)
    document = ScenarioDocument.of_file(locate(scenario))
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
    print_table(*sweeps.summary_table(swept, _PRINTED_MEASURES, _MOST_POINTS))
    echo(f"Table: {folder / 'sweep.csv'}")
    echo(f"Report: {folder / 'report.html'}")
    for error, count in swept.errors.most_common(_MOST_ERRORS):
        log.warning("%d of %d runs failed: %s", count, len(swept.rows), error)
    if len(swept.failures) == len(swept.rows):
        raise RunError("every run failed.")
