"""The options that say what a flow is worth. Every command that sends has them."""

from collections.abc import Callable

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
        help="log, log1p, alpha or quadratic; under count or proximal also linear or piecewise.",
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
PREFERENCE_KEYS = ("traffic_class", "weight", "utility", "alpha", "points", "min_rate", "max_rate")
"""The names under which the options reach a command, which are those of `Call`'s fields."""


def preference_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_OPTIONS):
        option(command)
    return command
