"""`ofc response`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from ofc.commands.flags import look_options, option, out_option, seed_option
from ofcd.runtime.console import print_table
from ofcproto.errors import InputError, prefixed, quote

if TYPE_CHECKING:
    from ofc.lab.results.display import Look


_STEPS = "One curve. Repeat it for more.  [default: the scenario's]"


def _parse_steps(text: str) -> tuple[float, float]:
    from ofcproto.units import parse_number

    step, comma, anchor_step = text.partition(",")
    with prefixed(f"--steps {quote(text)}: "):
        if not comma:
            raise InputError("give step and anchor_step, as in 0.01,0.1.")
        return parse_number(step, 1e-9, 1e9), parse_number(anchor_step, 1e-9, 1)


@click.command()
@click.argument("scenario", default="two-links")
@option("--steps", str, _STEPS, multiple=True, metavar="STEP,ANCHOR_STEP")
@option("--intervals", int, "How long to measure each curve.", 100_000, metavar="N")
@seed_option
@out_option
@look_options
def response(
    scenario: str,
    steps: tuple[str, ...],
    intervals: int,
    seed: int,
    out: Path | None,
    look: "Look",
) -> None:
    """Plot the frequency response of proximal on SCENARIO, beside that measured under noise."""
    from ofc import lab
    from ofc.lab.report.response import HEADERS, rows, write_response
    from ofc.lab.results.folder import make_folder

    loaded = lab.load(scenario)
    responses = lab.frequency_response(loaded, [*map(_parse_steps, steps)], intervals, seed)
    folder = make_folder(out, f"{loaded.name}-response")
    write_response(loaded.name, responses, folder, look)
    print_table(HEADERS, rows(responses))
    click.echo(f"Plot: {folder / 'response.png'}")
    click.echo(f"Report: {folder / 'report.html'}")
