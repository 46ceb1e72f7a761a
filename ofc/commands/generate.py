"""`ofc generate`."""

from functools import partial
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ofc.commands.flags import RATE, TIME, TIME_OR_ZERO, count_option, option, stack
from ofc.commands.importing import emit, file_options
from ofcd.runtime.console import Parsed
from ofcproto import limits
from ofcproto.errors import InputError

_QUEUE = (
    "Give each link a real queue of this length, as in 1ms. Without one it passes any overload, "
    "so use it with any law but auto."
)
_SHARE, _SIZE = Parsed("share", "units.parse_fraction"), Parsed("size", "units.parse_size")
_shared_options = stack(
    option("--capacity", RATE, "Of each link.", "1gbit"),
    option("--host-capacity", RATE, "Of the hosts' links, if theirs differs."),
    option("--delay", TIME_OR_ZERO, "Of each link, one way.", "1us"),
    option("--queue", TIME, _QUEUE),
    option("--load", _SHARE, "Add workloads that offer this share of the busiest link, as in 30%."),
    option("--size", _SIZE, "Of each flow, with --load.", "1MB", name="size_bytes"),
    option("--duration", TIME, "Of the scenario, with --load.", "1s"),
    file_options,
)
_count = partial(count_option, high=limits.NODES)


def _write(shape: str, sizes: list[int], out: Path | None, overwrite: bool, **given: Any) -> None:
    from ofc.lab.scenarios import topologies

    source_of = click.get_current_context().get_parameter_source
    for flag, name in (("--size", "size_bytes"), ("--duration", "duration_s")):
        if given["load"] is None and source_of(name) is ParameterSource.COMMANDLINE:
            raise InputError(f"{flag} describes the traffic that --load adds. Add --load 30%.")
    topology = getattr(topologies, shape)(*sizes)
    emit(topologies.write(topology, topologies.Options(**given)), out, overwrite)


@click.group()
def generate() -> None:
    """Write the file of a usual topology. Its hosts are h1, h2 and so on."""


@generate.command("fat-tree")
@_count("--k", "The ports of each switch.", 4, low=2)
@_shared_options
def fat_tree(k: int, **given: Any) -> None:
    """Three tiers of switches, with k^3/4 hosts."""
    _write("fat_tree", [k], **given)


@generate.command("leaf-spine")
@_count("--leaves", "The switches that have hosts.", 4, low=2)
@_count("--spines", "The switches that join the leaves.", 4)
@_count("--hosts-per-leaf", "The hosts on each leaf.", 4)
@_shared_options
def leaf_spine(leaves: int, spines: int, hosts_per_leaf: int, **given: Any) -> None:
    """Every leaf switch is joined to every spine."""
    _write("leaf_spine", [leaves, spines, hosts_per_leaf], **given)


@generate.command()
@_count("--pairs", "The hosts on each side.", 4)
@_shared_options
def dumbbell(pairs: int, **given: Any) -> None:
    """Two switches, with one link between them."""
    _write("dumbbell", [pairs], **given)


@generate.command("parking-lot")
@_count("--hops", "The links between switches.", 3)
@_shared_options
def parking_lot(hops: int, **given: Any) -> None:
    """A chain of switches, with two hosts for the whole chain and two for each hop."""
    _write("parking_lot", [hops], **given)


COMMANDS = (generate,)
