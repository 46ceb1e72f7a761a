"""The options that the lab's commands share."""

from pathlib import Path

import click

seed_option = click.option(
    "--seed",
    type=click.IntRange(0, 2**63 - 1),
    default=0,
    metavar="N",
    help="Seeds every random choice.",
)
out_option = click.option(
    "--out", type=Path, metavar="DIR", help="Where to write.  [default: a new folder in results/]"
)
