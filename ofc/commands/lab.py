"""`ofc solve`, `simulate`, `replay`, `scenarios` and `report`."""

import dataclasses
import logging
import signal
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ofc.commands import flags
from ofc.commands.response import response
from ofc.commands.stability import stability
from ofc.commands.studies import compare, sweep
from ofc.commands.weights import weights
from ofcd.runtime.console import Parsed, print_table
from ofcproto.errors import InputError, RunError

if TYPE_CHECKING:
    from ofc.commands.progress import Run
    from ofc.lab.calls import CallResult
    from ofc.lab.results import Result
    from ofc.lab.results.display import Look

log = logging.getLogger(__name__)

_ROWS_PER_PHASE = 10
_LOCK_STEP = "Let all links and sources move together, once an interval, as in the papers' models."
_ON = (
    "netns gives each node a network namespace. lan uses the hosts in the file's [ssh] table, "
    "through ssh or the command in OFC_SSH."
)
_SPEED = "Divide times and multiply rates by X. Results are in the scenario's own terms."
_OVERLAY = "Also draw this run over the first, as overlay-rates.png and so on. Repeat it for more."


@click.command()
@click.argument("scenario")
@flags.json_option
def solve(scenario: str, as_json: bool) -> None:
    """Print the optimal rates and prices of each phase of SCENARIO, a file or a shipped name."""
    from ofc import lab
    from ofc.commands import calls, solution
    from ofc.lab.scenarios.timing import with_scaled_interval

    loaded = with_scaled_interval(lab.load(scenario))
    if loaded.calls:
        calls.solve(loaded, as_json)
    else:
        (solution.print_json if as_json else solution.print_text)(loaded, lab.solve(loaded))


@click.command()
@click.argument("scenario")
@flags.seed_option
@flags.out_option
@click.option("--lock-step", is_flag=True, help=_LOCK_STEP)
def simulate(scenario: str, seed: int, out: Path | None, lock_step: bool) -> None:
    """Run SCENARIO on a virtual clock, and compare it with theory."""
    from ofc import lab
    from ofc.lab.calls.simulation import CallSimulation
    from ofc.lab.simulation import Simulation

    loaded = lab.load(scenario)
    if loaded.calls and lock_step:
        raise InputError(f"{loaded.name} has calls, and --lock-step is for flows. Leave it out.")
    loaded = dataclasses.replace(loaded, lock_step=loaded.lock_step or lock_step)
    run = CallSimulation(loaded, seed) if loaded.calls else Simulation(loaded, seed)
    _conduct(run, out, lambda folder, watch: run.run(watch))


@click.command()
@click.argument("scenario", default="three-sources")
@flags.option("--on", flags.choice("loopback", "netns", "lan"), _ON, "loopback")
@flags.option("--speed", Parsed("x", "units.parse_number", low=1e-3, high=1e4), _SPEED, "1")
@flags.count_option("--seed", "Draws the workloads.", 0, low=0, high=2**63 - 1)
@flags.out_option
def replay(scenario: str, on: str, speed: float, seed: int, out: Path | None) -> None:
    """Play SCENARIO (three-sources by default) on real daemons, and compare it with theory."""
    from ofc import lab
    from ofc.lab.replays import Replay

    run = Replay(loaded := lab.load(scenario), on, speed, seed)
    log.info("replaying %s on %s, which takes %.3g s", loaded.name, on, loaded.duration_s / speed)
    _conduct(run, out, run.run)


def _conduct(
    run: "Run", out: Path | None, play: Callable[[Path, Callable[[], None]], "Result | CallResult"]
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
@flags.option("--overlay", Path, _OVERLAY, multiple=True, metavar="DIR")
@flags.look_options
def report(
    folder: Path,
    overlay: tuple[Path, ...],
    look: "Look",
) -> None:
    """Print the results in DIR, and draw their pictures and page again."""
    from ofc.lab.calls.results import CallResult, holds_calls
    from ofc.lab.report import write_overlay
    from ofc.lab.results import Result

    if overlay and (other := next(filter(holds_calls, (folder, *overlay)), None)):
        raise InputError(f"{other} holds calls, and --overlay is for flows. Leave it out.")
    if holds_calls(folder):
        _present(CallResult.load(folder), folder, look)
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


def _present(result: "Result | CallResult", folder: Path, look: "Look") -> None:
    from ofc.lab.calls import CallResult
    from ofc.lab.report import call_wording, viewer, wording

    viewer.write(result, folder, look)
    for headers, groups in viewer.tables(result, _ROWS_PER_PHASE):
        print_table(headers, chain.from_iterable(groups))
    for verdict in call_wording.verdicts(result.summary) if isinstance(result, CallResult) else ():
        click.echo(verdict)
    click.echo(f"Report: {folder / 'report.html'}")
    for notice in wording.notices(result.summary):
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
