"""`ofc response`."""

from pathlib import Path

import click

from ofc.commands.lab_options import out_option, seed_option, titles_option, width_option
from ofcd.runtime.console import print_table
from ofcproto.errors import InputError, quote


def _parse_steps(text: str) -> tuple[float, float]:
    from ofcproto.units import parse_number

    step, comma, anchor_step = text.partition(",")
    try:
        if not comma:
            raise InputError("give step and anchor_step, as in 0.01,0.1.")
        return parse_number(step, 1e-9, 1e9), parse_number(anchor_step, 1e-9, 1)
    except InputError as error:
        raise InputError(f"--steps {quote(text)}: {error}") from None


@click.command()
@click.argument("scenario", default="two-links")
@click.option(
    "--steps",
    multiple=True,
    metavar="STEP,ANCHOR_STEP",
    help="One curve. Repeat it for more.  [default: the scenario's]",
)
@click.option(
    "--intervals",
    type=int,
    default=100_000,
    show_default=True,
    metavar="N",
    help="How long to measure each curve.",
)
@seed_option
@out_option
@width_option
@titles_option
def response(
    scenario: str,
    steps: tuple[str, ...],
    intervals: int,
    seed: int,
    out: Path | None,
    width: str | None,
    titles: bool,
) -> None:
    """Plot the frequency response of proximal on SCENARIO, beside that measured under noise."""
    from ofc import lab
    from ofc.lab.report.response import HEADERS, rows, write_response
    from ofc.lab.results.display import Look
    from ofc.lab.results.folder import make_folder

    loaded, look = lab.load(scenario), Look.of(width, titles)
    responses = lab.frequency_response(loaded, [*map(_parse_steps, steps)], intervals, seed)
    folder = make_folder(out, f"{loaded.name}-response")
    write_response(loaded.name, responses, folder, look)
    print_table(HEADERS, rows(responses))
    click.echo(f"Plot: {folder / 'response.png'}")
    click.echo(f"Report: {folder / 'report.html'}")
