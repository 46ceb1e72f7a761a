"""Declares the kinds of option that many commands have."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from ofcd.runtime.console import Parsed

Command = Callable[..., None]
Decorator = Callable[[Command], Command]


def stack(*decorators: Decorator) -> Decorator:
    """One decorator that does what these would do, written one above the other."""

    def decorate(command: Command) -> Command:
        for each in reversed(decorators):
            command = each(command)
        return command

    return decorate


def option(
    flag: str, kind: Any, text: str | None, default: object = None, **more: Any
) -> Decorator:
    """`flag` is as in "--count" or "--count -c". The parameter of a time ends in `_s`."""
    flags = flag.split()
    name = more.pop("name", flags[0][2:].replace("-", "_") + ("_s" if kind in _TIMES else ""))
    if default is not None:
        more |= {"default": default, "show_default": True}
    return click.option(*flags, name, type=kind, help=text, **more)


def count_option(
    flag: str, text: str, default: int | None = None, low: int = 1, high: int | None = 2**31
) -> Decorator:
    return option(flag, click.IntRange(low, high), text, default, metavar="N")


def choice(*words: str) -> "click.Choice[str]":
    return click.Choice(words, case_sensitive=False)


def look_options(command: Command) -> Command:
    """Add the options of the figures, and pass them on as `look`."""

    @wraps(command)
    def gather(width: str | None, titles: bool, **given: Any) -> None:
        from ofc.lab.results.display import Look

        command(look=Look.of(width, titles), **given)

    width = "Of each figure, as in 8.5cm or 3.3in.  [default: 9in]"
    titles = "Leave out the figures' titles, for a paper."
    return stack(
        option("--width", str, width, metavar="LENGTH"),
        click.option("--titles/--no-titles", default=True, help=titles),
    )(gather)


NAME = Parsed("name", "names.parse_name")
WEIGHT = Parsed("number", "units.parse_weight")
RATE = Parsed("rate", "units.parse_rate")
RATE_OR_ZERO = Parsed("rate", "units.parse_rate", zero=True)
TIME = Parsed("time", "units.parse_time")
TIME_OR_ZERO = Parsed("time", "units.parse_time", zero=True)
_TIMES = (TIME, TIME_OR_ZERO)

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
seed_option = count_option("--seed", "Seeds every random choice.", 0, low=0, high=2**63 - 1)
out_option = option(
    "--out", Path, "Where to write.  [default: a new folder in results/]", metavar="DIR"
)
