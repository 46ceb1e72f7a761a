"""The `ofc` command."""

import re
import shlex
import sys
from typing import Any

import click

from ofc.commands import (
    agent,
    amend,
    generate,
    importing,
    lab,
    monitoring,
    ping,
    traffic,
    transfer,
    tunnel,
    up,
)
from ofcd.runtime.console import Commands
from ofcproto.errors import RunError


def _missing_requirements() -> dict[str, str]:
    """The package's dependencies that cannot be imported, by module name, with their versions."""
    from importlib.metadata import requires
    from importlib.util import find_spec

    needed = (each for each in requires("ofc-net") or () if "extra ==" not in each)
    by_module = {re.split(r"[^\w-]", each)[0].replace("-", "_"): each for each in needed}
    return {module: each for module, each in by_module.items() if find_spec(module) is None}


class _OfcCommands(Commands):
    """Explains how to get the libraries that `scripts/install --host` leaves out."""

    def run_subcommand(self, ctx: click.Context) -> Any:
        try:
            return super().run_subcommand(ctx)
        except ModuleNotFoundError as error:
            missing = _missing_requirements()
            if (library := (error.name or "").partition(".")[0]) not in missing:
                raise
            install = shlex.join([sys.executable, "-m", "pip", "install", *missing.values()])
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


for module in (
    traffic,
    transfer,
    tunnel,
    up,
    amend,
    ping,
    monitoring,
    lab,
    importing,
    generate,
    agent,
):
    for command in module.COMMANDS:
        main.add_command(command)
