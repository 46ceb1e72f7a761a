"""`ofc solve`, `simulate`, `replay`, `compare`, `scenarios` and `report`."""

import logging
import signal
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ofc.commands.weights import weights
from ofcd.runtime.console import Parsed, print_table
from ofcproto.errors import RunError

if TYPE_CHECKING:
    from ofc.lab.replay import Replay
    from ofc.lab.results import Result
    from ofc.lab.simulation import Simulation

log = logging.getLogger(__name__)

_ROWS_PER_PHASE = 10

_seed_option = click.option(
    "--seed", type=click.IntRange(0, 2**63 - 1), default=0, metavar="N", help="Fixes all chance."
)
_out_option = click.option(
    "--out", type=Path, metavar="DIR", help="Where to write.  [default: a new folder in results/]"
)


@click.command()
@click.argument("scenario")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def solve(scenario: str, as_json: bool) -> None:
    """Print the optimal rates and prices of each phase of SCENARIO, a file or a shipped name."""
    from ofc import lab
    from ofc.commands import calls, solution

    loaded = lab.load(scenario)
    if loaded.calls:
        calls.solve(loaded, as_json)
    else:
        (solution.print_json if as_json else solution.print_text)(loaded, lab.solve(loaded))


@click.command()
@click.argument("scenario")
@_seed_option
@_out_option
def simulate(scenario: str, seed: int, out: Path | None) -> None:
    """Run SCENARIO on a virtual clock, and compare it with theory."""
    from ofc import lab
    from ofc.commands import calls
    from ofc.lab.simulation import Simulation

    if (loaded := lab.load(scenario)).calls:
        calls.simulate(loaded, seed, out)
        return
    run = Simulation(loaded, seed)
    _conduct(run, out, lambda folder, watch: run.run(watch))


@click.command()
@click.argument("scenario", default="three-sources")
@click.option(
    "--on",
    type=click.Choice(["loopback", "netns", "lan"], case_sensitive=False),
    default="loopback",
    show_default=True,
    help="netns gives each node a network namespace. lan uses the hosts in the file's [ssh] "
    "table, through ssh or the command in OFC_SSH.",
)
@click.option(
    "--speed",
    type=Parsed("x", "units.parse_number", low=1e-3, high=1e4),
    default="1",
    help="Divide times and multiply rates by X. Results are in the scenario's own terms.",
)
@_out_option
def replay(scenario: str, on: str, speed: float, out: Path | None) -> None:
    """Play SCENARIO (three-sources by default) on real daemons, and compare it with theory."""
    from ofc import lab
    from ofc.lab.replay import Replay

    run = Replay(loaded := lab.load(scenario), on, speed)
    log.info("replaying %s on %s, which takes %.3g s", loaded.name, on, loaded.duration_s / speed)
    _conduct(run, out, run.run)


def _conduct(
    run: "Replay | Simulation",
    out: Path | None,
    play: Callable[[Path, Callable[[], None]], "Result"],
) -> None:
    """Play a run with its progress shown, and keep its results however it ends."""
    from ofc.commands.progress import Progress
    from ofc.lab.results import make_folder

    folder = make_folder(out, run.scenario.name)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            signal.signal(number, lambda *_: run.interrupt())
    with Progress(run) as progress:
        result = play(folder, progress.update)
        result.save(folder)
    _present(result, folder)
    if result.summary.status != "complete":
        raise RunError(f"the run is incomplete; {folder} has the results so far.")


@click.command()
@click.argument("scenario")
@click.argument("more", nargs=-1, metavar="")
@click.option(
    "--algorithms",
    required=True,
    multiple=True,
    metavar="NAME[:KEY=VALUE...],...",
    help="As in auto,gradient,gradient:step=0.02. Without a step, gradient gets its safe one.",
)
@_seed_option
@_out_option
@click.option("--json", "as_json", is_flag=True, help="Print the table as one JSON object.")
def compare(
    scenario: str,
    more: tuple[str, ...],
    algorithms: tuple[str, ...],
    seed: int,
    out: Path | None,
    as_json: bool,
) -> None:
    """Simulate SCENARIO under each algorithm, and make one table and one plot."""
    from ofc import lab
    from ofc.lab import comparison
    from ofc.lab.report import wording, write_comparison
    from ofc.lab.results import make_folder

    choices = [part.strip() for each in (*algorithms, *more) for part in each.split(",")]
    runs = comparison.prepare(loaded := lab.load(scenario), choices, seed)
    folder = make_folder(out, f"{loaded.name}-compared")
    results = [run.run() for run in runs.values()]
    scores = [comparison.score(*each) for each in zip(runs, results, strict=True)]
    document = write_comparison(scores, results, folder)
    if as_json:
        click.echo(document)
    else:
        print_table(wording.SCORE_HEADERS, map(wording.score_row, scores))
        click.echo(f"Plot: {folder / 'compare.png'}")
    for label, result in zip(runs, results, strict=True):
        for notice in result.summary.warnings:
            log.warning("%s: %s", label, notice)


@click.command()
@click.argument("name", required=False)
def scenarios(name: str | None) -> None:
    """List the shipped scenarios, or print the file called NAME to start your own from."""
    from ofc.lab.scenarios import locate, shipped
    from ofcd.runtime.loader import read_bytes
    from ofcproto import limits

    if name:
        click.echo(read_bytes(locate(name), limits.FILE_BYTES), nl=False)
        return
    print_table(
        ["scenario", ">duration", "what it shows"],
        ([key, f"{item.duration_s:g} s", item.description] for key, item in shipped().items()),
    )


@click.command()
@click.argument("folder", metavar="DIR", type=Path)
def report(folder: Path) -> None:
    """Print the results in DIR, and draw their pictures and page again."""
    from ofc.commands import calls
    from ofc.lab.results import Result

    if calls.holds_calls(folder):
        calls.report(folder)
    else:
        _present(Result.load(folder), folder)


def _present(result: "Result", folder: Path) -> None:
    from ofc.lab.report import wording, write_report

    summary = result.summary
    write_report(result, folder)
    print_table(
        wording.flow_headers(summary),
        (row for p in summary.phases for row in wording.flow_rows(p, _ROWS_PER_PHASE)),
    )
    click.echo(f"Report: {folder / 'report.html'}")
    for notice in wording.notices(summary):
        log.warning("%s", notice)


COMMANDS = (solve, weights, simulate, replay, compare, scenarios, report)
