"""`ofc generate`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ofc.commands.importing import emit, file_options
from ofcd.runtime.console import Parsed
from ofcproto import limits
from ofcproto.errors import InputError

Command = Callable[..., None]

_RATE = Parsed("rate", "units.parse_rate")
_SHARED_OPTIONS = (
    click.option("--capacity", type=_RATE, default="1gbit", help="Of each link."),
    click.option("--host-capacity", type=_RATE, help="Of the hosts' links, if theirs differs."),
    click.option(
        "--delay",
        "delay_s",
        type=Parsed("time", "units.parse_time", zero=True),
        default="1us",
        help="Of each link, one way.",
    ),
    click.option(
        "--queue",
        "queue_s",
        type=Parsed("time", "units.parse_time"),
        help="Give each link a real queue of this length, as in 1ms. Without one it passes any "
        "overload, so use it with any law but auto.",
    ),
    click.option(
        "--load",
        type=Parsed("share", "units.parse_fraction"),
        help="Add workloads that offer this share of the busiest link, as in 30%.",
    ),
    click.option(
        "--size",
        "size_bytes",
        type=Parsed("size", "units.parse_size"),
        default="1MB",
        help="Of each flow, with --load.",
    ),
    click.option(
        "--duration",
        "duration_s",
        type=Parsed("time", "units.parse_time"),
        default="1s",
        help="Of the scenario, with --load.",
    ),
    file_options,
)


def _shared_options(command: Command) -> Command:
    for option in reversed(_SHARED_OPTIONS):
        command = option(command)
    return command


def _count(flag: str, default: int, text: str, least: int = 1) -> Callable[[Command], Command]:
    counts = click.IntRange(least, limits.NODES)
    return click.option(flag, type=counts, default=default, metavar="N", help=text)


def _write(shape: str, sizes: list[int], out: Path | None, overwrite: bool, **given: Any) -> None:
    from ofc.lab.scenarios import topologies

    source_of = click.get_current_context().get_parameter_source
    for flag, name in (("--size", "size_bytes"), ("--duration", "duration_s")):
        if given["load"] is None and source_of(name) is ParameterSource.COMMANDLINE:
            raise InputError(f"{flag} describes the traffic that --load adds. Add --load 30%.")
    topology = getattr(topologies, shape)(*sizes)
    emit(topologies.write(topology, topologies.Options(**given)), out, overwrite)


@click.group(context_settings={"show_default": True})
def generate() -> None:
    """Write the file of a usual topology. Its hosts are h1, h2 and so on."""


@generate.command("fat-tree")
@_count("--k", 4, "The ports of each switch.", least=2)
@_shared_options
def fat_tree(k: int, **given: Any) -> None:
    """Three tiers of switches, with k^3/4 hosts."""
    _write("fat_tree", [k], **given)


@generate.command("leaf-spine")
@_count("--leaves", 4, "The switches that have hosts.", least=2)
@_count("--spines", 4, "The switches that join the leaves.")
@_count("--hosts-per-leaf", 4, "The hosts on each leaf.")
@_shared_options
def leaf_spine(leaves: int, spines: int, hosts_per_leaf: int, **given: Any) -> None:
    """Every leaf switch is joined to every spine."""
    _write("leaf_spine", [leaves, spines, hosts_per_leaf], **given)


@generate.command()
@_count("--pairs", 4, "The hosts on each side.")
@_shared_options
def dumbbell(pairs: int, **given: Any) -> None:
    """Two switches, with one link between them."""
    _write("dumbbell", [pairs], **given)


@generate.command("parking-lot")
@_count("--hops", 3, "The links between switches.")
@_shared_options
def parking_lot(hops: int, **given: Any) -> None:
    """A chain of switches, with two hosts for the whole chain and two for each hop."""
    _write("parking_lot", [hops], **given)


COMMANDS = (generate,)
