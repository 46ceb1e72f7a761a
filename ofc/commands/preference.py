"""The options that say what a flow is worth. Every command that sends has them."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from ofcd.runtime.console import Parsed

_OPTIONS = (
    click.option(
        "--class",
        "traffic_class",
        type=Parsed("name", "names.parse_name"),
        help="high, default, low, or one of the network file's classes.",
    ),
    click.option(
        "--weight",
        type=Parsed("number", "units.parse_weight"),
        default="1",
        show_default=True,
        help="The flow's importance within its class.",
    ),
    click.option(
        "--utility",
        type=Parsed("name", "laws.utilities.parse_utility"),
        default="log",
        show_default=True,
        help="log, log1p, alpha or quadratic; under count also linear or piecewise.",
    ),
    click.option(
        "--alpha", type=Parsed("number", "units.parse_alpha"), help="For --utility alpha."
    ),
    click.option(
        "--points",
        type=Parsed("rate=worth,...", "laws.utilities.parse_points"),
        help="For --utility piecewise, as 1mbit=3,5mbit=5.",
    ),
    click.option("--min-rate", type=Parsed("rate", "units.parse_rate", zero=True), help="As 500k."),
    click.option(
        "--max-rate", type=Parsed("rate", "units.parse_rate"), help="As 20mbit or 400pps."
    ),
)


def preference_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options, and hand them to the command as `wishes`."""

    @wraps(command)
    def gather(**given: Any) -> None:
        import dataclasses

        from ofc.client.wishes import Wishes

        wishes = {field.name: given.pop(field.name) for field in dataclasses.fields(Wishes)}
        command(wishes=Wishes(**wishes), **given)

    for option in reversed(_OPTIONS):
        option(gather)
    return gather
