"""`ofc up`, `ofc down` and `ofc accept`."""

import re
import signal
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from ofc.commands.options import access_options
from ofcd.runtime.console import echo, print_table
from ofcproto.errors import InputError, quote, suggest

if TYPE_CHECKING:
    from ofc.apps.up.host import Host
    from ofc.client.options import Access

_DEVICE = "ofc0"
_file_argument = click.argument("file", type=Path)
_node_option = click.option(
    "--node", metavar="NAME", help="This host's name in FILE, if its key beside FILE does not say."
)


def _check_device(context: click.Context, parameter: click.Parameter, name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,14}", name, re.ASCII):
        raise click.BadParameter(f"{quote(name)} is not 1 to 15 letters, digits, dots or dashes.")
    return name


_device_option = click.option(
    "--device",
    default=_DEVICE,
    show_default=True,
    callback=_check_device,
    metavar="NAME",
    help="The IP device. It is made, unless root has made it.",
)


@click.command()
@_file_argument
@_node_option
@click.option("--unit", is_flag=True, help="Print a systemd unit that does this, as the user ofc.")
@_device_option
@click.option("--no-device", is_flag=True, help="Run only the services, though the node has an ip.")
@click.option("--start-daemon", is_flag=True, help="Run the daemon too, without privileges.")
@access_options
def up(
    file: Path,
    node: str | None,
    unit: bool,
    device: str,
    no_device: bool,
    start_daemon: bool,
    access: "Access",
) -> None:
    """Run this node's services and IP device from the network in FILE, until Ctrl-C or SIGTERM.

    It may start before ofcd, and it follows changes to FILE. It finds the daemon by the node's
    address in FILE, unless that has none or --daemon is given.
    """
    source = click.get_current_context().get_parameter_source("daemon")

    def access_for(host: "Host") -> "Access":
        daemon = None if source is ParameterSource.COMMANDLINE else host.daemon
        return replace(access, daemon=daemon or access.daemon)

    name = None if no_device else device
    if unit and start_daemon:
        raise click.UsageError("under systemd the daemon has a unit of its own. Use ofcd install.")
    if unit:
        _print_unit(file, node, access_for, name)
        return
    # A reload that is asked for during the start waits, rather than ending the process.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    try:
        from ofc.apps.tunnel.sockets import allow_many_sockets
        from ofc.apps.up.runner import run_node
        from ofc.client.session import interruptible
        from ofcd.runtime import process

        allow_many_sockets()
        work = partial(run_node, file, node, access_for, name, start_daemon)
        process.run(lambda life: interruptible(life, work()), False)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@click.command()
@_device_option
def down(device: str) -> None:
    """Lift a block of the internet, and remove what a killed ofc up has left on this host."""
    from ofc.apps.ip.site import take_down

    take_down(device)
    echo(f"Nothing of {device} is left on this host.")


def _print_unit(
    file: Path, node: str | None, access_for: "Callable[[Host], Access]", device: str | None
) -> None:
    from ofc.apps.up.host import Host
    from ofc.apps.up.unit import unit

    access = access_for(host := Host.read(file, node))
    options = ["--timeout", f"{access.timeout_s:g}s"]
    if access.daemon != host.daemon:
        options += ["--daemon", str(access.daemon)]
    if access.algorithm:
        options += ["--algorithm", access.algorithm]
    if device != _DEVICE:
        options += ["--device", device] if device else ["--no-device"]
    has_device = bool(device and host.network.options(host.node).ips)
    click.echo(unit(host, options, has_device), nl=False)


@click.command()
@_file_argument
@click.argument("names", metavar="[SERVICE]...", nargs=-1)
@click.option("--all", "everything", is_flag=True, help="Every service, in later versions too.")
@click.option("--revoke", is_flag=True, help="Take an acceptance back.")
@_node_option
def accept(
    file: Path, names: tuple[str, ...], everything: bool, revoke: bool, node: str | None
) -> None:
    """Let services of a pushed FILE start on this host, or list what they would open."""
    from msgspec import structs

    from ofc.apps.up.acceptance import Acceptance, all_openings
    from ofc.apps.up.host import Host
    from ofcproto.names import fold

    if names and everything:
        raise click.UsageError("give either services or --all.")
    if revoke and not (names or everything):
        raise click.UsageError("--revoke needs a service, or --all.")
    host = Host.read(file, node)
    asked = all_openings(host.network, host.node)
    recorded = host.acceptance.services if revoke else {}
    known = {fold(name): name for name in (*recorded, *asked)}
    for written in names:
        if fold(written) not in known:
            raise InputError(
                f"no service called {quote(written)} opens anything on node {quote(host.node)}. "
                + suggest(written, known.values())
            )

    def change(record: Acceptance) -> Acceptance:
        if everything:
            return Acceptance() if revoke else structs.replace(record, all=True)
        if revoke and record.all:
            raise InputError("every service is accepted here. First use --revoke --all.")
        for name in (known[fold(written)] for written in names):
            record = record.without(name) if revoke else record.including({name: asked[name]})
        return record

    _show(replace(host, acceptance=Acceptance.update(file, change)))


def _show(host: "Host") -> None:
    from ofc.apps.up.acceptance import all_openings

    rows = []
    for name, opening in all_openings(host.network, host.node).items():
        part = host.acceptance.accepted_part(name, opening) if host.is_received else opening
        state = "yes" if part == opening else "not its new callers" if part else "no"
        rows.append([name, state, str(opening)])
    if rows:
        print_table(["service", "accepted", f"on {host.node}, it"], rows)
    else:
        echo(f"No service opens anything on node {quote(host.node)}.")
    if not host.is_received:
        echo(f"{host.file} was not pushed to this host, so its services need no accepting.")
    elif host.acceptance.all:
        echo("Every service is accepted, in later versions too.")


COMMANDS = (up, down, accept)
