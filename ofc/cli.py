"""The `ofc` command."""

import click

from ofc.commands import agent, importing, lab, ping, traffic, transfer, tunnel
from ofcd.runtime.console import Commands


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="ofc-net")
def main() -> None:
    """Optimization Flow Control: share a network's links by importance."""


for module in (traffic, transfer, tunnel, ping, lab, importing, agent):
    for command in module.COMMANDS:
        main.add_command(command)
