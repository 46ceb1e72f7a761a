"""`ofc web`, `ofc measure` and `ofc doctor`."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from ofc.commands.options import access_options
from ofcd.runtime.console import Parsed, daemon_option, echo, print_table
from ofcproto.errors import InputError, RunError

if TYPE_CHECKING:
    from ofc.client.options import Access
    from ofcproto.names import Address

_PASSWORD_BYTES = 1024


@click.command()
@click.option(
    "--listen",
    type=Parsed("[host:]port", "names.parse_socket_address"),
    default="127.0.0.1:7480",
    show_default=True,
    help="Where to serve the page. Any address but loopback needs a password.",
)
@click.option(
    "--password-file",
    type=Path,
    metavar="FILE",
    help="Ask for the password that is on this file's first line.  [default: $OFC_WEB_PASSWORD]",
)
@click.option(
    "--host",
    "names",
    multiple=True,
    metavar="NAME",
    help="Also answer browsers that call this host NAME. Repeat it for several.",
)
@daemon_option
def web(
    listen: "Address", password_file: Path | None, names: tuple[str, ...], daemon: "Address"
) -> None:
    """Serve a live page of this node's lines and traffic, until Ctrl-C or SIGTERM."""
    from ofc.apps.web.server import serve
    from ofc.client.session import interruptible
    from ofcd.runtime import loader, process

    password = os.environ.get("OFC_WEB_PASSWORD", "")
    if password_file:
        text = loader.read_bytes(password_file, _PASSWORD_BYTES).decode("utf-8-sig", "replace")
        if not (password := text.partition("\n")[0].strip()):
            raise InputError(f"{password_file}: its first line is empty. Write the password there.")
    process.run(lambda life: interruptible(life, serve(daemon, listen, password, names)), False)


@click.command()
@click.argument("node", type=Parsed("node", "names.parse_place_name"))
@click.option("--spend-quota", is_flag=True, help="Also load the links that have a quota.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@access_options
def measure(node: str, spend_quota: bool, as_json: bool, access: "Access") -> None:
    """Measure the rate and the delay to NODE, which must run ofc up. It takes 12 to 30 s."""
    from ofc.apps.measure.run import measure
    from ofc.client.session import interruptible
    from ofcd.runtime import process

    async def run(life: process.Process) -> None:
        if (report := await interruptible(life, measure(access, node, spend_quota))) is None:
            raise RunError("the measurement was stopped.")
        if as_json:
            click.echo(json.dumps(report, allow_nan=False))
        else:
            _show(report)

    process.run(run, False)


def _show(report: dict[str, Any]) -> None:
    from ofcproto.units import format_rate

    named = {" > ".join(row["path"]): row for row in report["links"]}
    rows = []
    for name, row in (named | {"together": report} if len(named) > 1 else named).items():
        rates = (format_rate(row[key]) for key in ("down_bps", "up_bps"))
        rows.append([name, *rates, *(f"{row[k]:.1f} ms" for k in ("idle_rtt_ms", "loaded_rtt_ms"))])
    print_table(["path", ">down", ">up", ">idle round trip", ">under load"], rows)
    for row in report["skipped"]:
        echo(f"{' > '.join(row['path'])} was not measured: {row['why']}")
    echo(report["verdict"])
    if report["file_lines"]:
        for line in ("", "For lines of a steady rate, the file could have:", ""):
            echo(line)
        for line in report["file_lines"].split("\n"):
            echo(line)


@click.command()
@click.argument("file", type=Path, required=False)
@click.option(
    "--node", metavar="NAME", help="This host's name in FILE, if its key beside FILE does not say."
)
@daemon_option
@click.pass_context
def doctor(context: click.Context, file: Path | None, node: str | None, daemon: "Address") -> None:
    """Check this host for common faults, and print the command that mends each.

    FILE is by default ofc.toml, here or in /etc/ofc. Only root can check the firewall.
    """
    from ofc.apps.doctor import examine

    is_given = context.get_parameter_source("daemon") is ParameterSource.COMMANDLINE
    findings = examine(file, node, daemon, is_given)
    for check, problems, is_fault in findings:
        for problem in problems:
            echo(f"{'FAULT' if is_fault else 'note '}  {check}: {problem}")
        if not problems:
            echo(f"ok     {check}")
    context.exit(1 if any(each.problems and each.is_fault for each in findings) else 0)


COMMANDS = (web, measure, doctor)
