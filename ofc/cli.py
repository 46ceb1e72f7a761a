"""The `ofc` command."""

import shlex
import sys
from typing import Any

import click

from ofc.commands import agent, importing, lab, ping, traffic, transfer, tunnel
from ofcd.runtime.console import Commands
from ofcproto.errors import RunError

# What `scripts/install --host` leaves out.
_LAB_LIBRARIES = ("clarabel", "matplotlib", "numpy", "scipy")


class _OfcCommands(Commands):
    """Explains how to get the lab's libraries when a command turns out to need them."""

    def run_subcommand(self, ctx: click.Context) -> Any:
        try:
            return super().run_subcommand(ctx)
        except ModuleNotFoundError as error:
            if (library := (error.name or "").partition(".")[0]) not in _LAB_LIBRARIES:
                raise
            install = shlex.join([sys.executable, "-m", "pip", "install", *_LAB_LIBRARIES])
            raise RunError(
                f"{ctx.invoked_subcommand} needs the lab's libraries, and {library} is not "
                f"installed. Run scripts/install without --host, or: {install}"
            ) from None


@click.group(
    cls=_OfcCommands, other_program="ofcd", context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="ofc-net")
def main() -> None:
    """Optimization Flow Control: share a network's links by importance."""


for module in (traffic, transfer, tunnel, ping, lab, importing, agent):
    for command in module.COMMANDS:
        main.add_command(command)
