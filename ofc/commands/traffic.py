"""`ofc source` and `ofc sink`."""

from functools import partial
from typing import TYPE_CHECKING

import click

from ofc.commands.options import allow_option, flow_options, port_option, timeout_option
from ofcd.runtime.console import Parsed, daemon_option, supervised_option

if TYPE_CHECKING:
    from ofc.client.options import Call
    from ofcproto.client.gate import AllowList
    from ofcproto.names import Address

_json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON lines.")


@click.command()
@click.option(
    "--duration",
    "duration_s",
    type=Parsed("time", "units.parse_time", zero=True),
    default="0",
    help="How long to send.  [default: until Ctrl-C]",
)
@_json_option
@supervised_option
@click.argument(
    "destination", metavar="NODE[,NODE...][:PORT]", type=Parsed("node", "names.parse_receivers")
)
@partial(flow_options, paths=1)
def source(call: "Call", duration_s: float, as_json: bool, supervised: bool) -> None:
    """Send filler to a sink, at the rate that the path's price allows (ACTIVE).

    With several nodes, each link on the way to them carries the flow once.
    """
    from ofc.apps.source import run_source
    from ofc.commands.printers import JsonPrinter, SourcePrinter
    from ofcd.runtime import process

    printer = JsonPrinter() if as_json else SourcePrinter()
    run = partial(run_source, call, duration_s, printer)
    process.run(run, supervised)


@click.command()
@port_option
@allow_option
@timeout_option
@daemon_option
@_json_option
@supervised_option
def sink(
    port: int,
    allowed: "AllowList | None",
    timeout_s: float,
    daemon: "Address",
    as_json: bool,
    supervised: bool,
) -> None:
    """Receive any number of flows and report on them, until Ctrl-C (PASSIVE)."""
    from ofc.apps.sink import run_sink
    from ofc.commands.printers import JsonPrinter, SinkPrinter
    from ofcd.runtime import process

    printer = JsonPrinter() if as_json else SinkPrinter()
    process.run(partial(run_sink, daemon, port, allowed, timeout_s, printer), supervised)


COMMANDS = (source, sink)
