"""`ofc solve`, `simulate`, `replay`, `scenarios` and `report`."""

import dataclasses
import logging
import signal
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ofc.commands.lab_options import out_option, seed_option, titles_option, width_option
from ofc.commands.response import response
from ofc.commands.stability import stability
from ofc.commands.studies import compare, sweep
from ofc.commands.weights import weights
from ofcd.runtime.console import Parsed, print_table
from ofcproto.errors import InputError, RunError

if TYPE_CHECKING:
    from ofc.lab.replays import Replay
    from ofc.lab.results.display import Look
    from ofc.lab.results.result import Result
    from ofc.lab.simulation import Simulation

log = logging.getLogger(__name__)

_ROWS_PER_PHASE = 10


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
@seed_option
@out_option
@click.option(
    "--lock-step",
    is_flag=True,
    help="Let all links and sources move together, once an interval, as in the papers' models.",
)
def simulate(scenario: str, seed: int, out: Path | None, lock_step: bool) -> None:
    """Run SCENARIO on a virtual clock, and compare it with theory."""
    from ofc import lab
    from ofc.commands import calls
    from ofc.lab.simulation import Simulation

    if (loaded := lab.load(scenario)).calls:
        if lock_step:
            raise InputError(
                f"{loaded.name} has calls, and --lock-step is for flows. Leave it out."
            )
        calls.simulate(loaded, seed, out)
        return
    run = Simulation(dataclasses.replace(loaded, lock_step=loaded.lock_step or lock_step), seed)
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
@click.option(
    "--seed", type=click.IntRange(0, 2**63 - 1), default=0, metavar="N", help="Draws the workloads."
)
@out_option
def replay(scenario: str, on: str, speed: float, seed: int, out: Path | None) -> None:
    """Play SCENARIO (three-sources by default) on real daemons, and compare it with theory."""
    from ofc import lab
    from ofc.lab.replays import Replay

    run = Replay(loaded := lab.load(scenario), on, speed, seed)
    log.info("replaying %s on %s, which takes %.3g s", loaded.name, on, loaded.duration_s / speed)
    _conduct(run, out, run.run)


def _conduct(
    run: "Replay | Simulation",
    out: Path | None,
    play: Callable[[Path, Callable[[], None]], "Result"],
) -> None:
    """Play a run with its progress shown, and keep its results however it ends."""
    from ofc.commands.progress import Progress
    from ofc.lab.results.display import Look
    from ofc.lab.results.folder import make_folder

    folder = make_folder(out, run.scenario.name)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            signal.signal(number, lambda *_: run.interrupt())
    with Progress(run) as progress:
        result = play(folder, progress.update)
        result.save(folder)
    _present(result, folder, Look())
    if result.summary.status != "complete":
        raise RunError(f"the run is incomplete; {folder} has the results so far.")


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
@click.option(
    "--overlay",
    multiple=True,
    metavar="DIR",
    type=Path,
    help="Also draw this run over the first, as overlay-rates.png and so on. Repeat it for more.",
)
@width_option
@titles_option
def report(folder: Path, overlay: tuple[Path, ...], width: str | None, titles: bool) -> None:
    """Print the results in DIR, and draw their pictures and page again."""
    from ofc.commands import calls
    from ofc.lab.report import write_overlay
    from ofc.lab.results.display import Look
    from ofc.lab.results.result import Result

    look = Look.of(width, titles)
    if overlay and (other := next(filter(calls.holds_calls, (folder, *overlay)), None)):
        raise InputError(f"{other} holds calls, and --overlay is for flows. Leave it out.")
    if calls.holds_calls(folder):
        calls.report(folder, look)
    elif not (folder / "summary.json").exists() and (folder / "sweep.csv").exists():
        raise InputError(
            f"{folder} holds a sweep. To draw it again, repeat its ofc sweep command, "
            "which skips the runs that are finished."
        )
    else:
        results = [Result.load(each) for each in (folder, *overlay)]
        drawn = write_overlay(results, folder, look) if overlay else []
        _present(results[0], folder, look)
        for path in drawn:
            click.echo(f"Plot: {path}")


def _present(result: "Result", folder: Path, look: "Look") -> None:
    from ofc.lab.report import classes, wording, workloads, write_report

    summary = result.summary
    write_report(result, folder, look)
    if flow_rows := [row for p in summary.phases for row in wording.flow_rows(p, _ROWS_PER_PHASE)]:
        print_table(wording.flow_headers(summary), flow_rows)
    if class_rows := [row for phase in summary.phases for row in classes.rows(phase)]:
        print_table(classes.HEADERS, class_rows)
    for headers, rows in workloads.tables(summary):
        print_table(headers, rows)
    click.echo(f"Report: {folder / 'report.html'}")
    for notice in wording.notices(summary):
        log.warning("%s", notice)


COMMANDS = (
    solve,
    weights,
    simulate,
    replay,
    compare,
    sweep,
    stability,
    response,
    scenarios,
    report,
)
