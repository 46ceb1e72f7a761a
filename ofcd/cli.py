"""The `ofcd` command. Each subcommand imports what it needs, so that the others start fast."""

import signal
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ofcd.membership import commands as membership
from ofcd.runtime.console import (
    Commands,
    Parsed,
    daemon_option,
    echo,
    print_table,
    supervised_option,
)
from ofcproto.errors import RunError

if TYPE_CHECKING:
    from ofcproto.names import Address


@click.group(
    cls=Commands, other_program="ofc", context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="ofc-net")
def main() -> None:
    """The OFC daemon: forwards packets and puts a price on each outgoing link."""


_node_option = click.option(
    "--node", metavar="NAME", help="This host's name in FILE, if its key beside FILE does not say."
)
_client_option = click.option(
    "--daemon",
    "client_address",
    type=Parsed("host:port", "names.parse_address"),
    envvar="OFC_DAEMON",
    show_envvar=True,
    help="Where a node with no address serves its clients; by default 127.0.0.1:7400.",
)
_stats_option = click.option(
    "--stats", type=Path, metavar="FILE", help="Append JSON lines here; - is stdout."
)
_metrics_option = click.option(
    "--metrics",
    type=Parsed("host:port", "names.parse_address"),
    help="Serve Prometheus metrics here.",
)


@main.command()
@click.argument("file", type=Path)
@_node_option
@_stats_option
@_metrics_option
@_client_option
@supervised_option
def run(
    file: Path,
    node: str | None,
    stats: Path | None,
    metrics: "Address | None",
    client_address: "Address | None",
    supervised: bool,
) -> None:
    """Run one node of the network in FILE, until Ctrl-C or SIGTERM. SIGHUP reloads FILE."""
    # A reload that is asked for during the start waits, rather than ending the daemon.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    try:
        from ofcd import daemon
        from ofcd.configuration import Configuration
        from ofcd.runtime import process
        from ofcd.statistics import Statistics

        configuration = Configuration.at_start(file, node, client_address)
        statistics = Statistics(stats) if stats else None
        process.run(partial(daemon.serve, configuration, statistics, metrics), supervised)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@main.command()
@click.argument("pid", type=click.IntRange(1), envvar="MAINPID", metavar="PID")
def reload(pid: int) -> None:
    """Make the daemon with this process id reload its file, and fail if it refuses.

    It does what SIGHUP does, and waits for the outcome. Under systemd, PID defaults to $MAINPID.
    """
    from ofcd import control_socket

    outcome = control_socket.request_reload(pid)
    if not outcome.succeeded:
        raise RunError(outcome.message)
    echo(outcome.message)


@main.command()
@click.argument("hosts", nargs=-1, required=True, metavar="[NAME=]HOST[:PORT]...")
@click.option("--capacity", default="auto", show_default=True, metavar="RATE", help="Of a link.")
@click.option(
    "--shape",
    type=click.Choice(["mesh", "line", "star"], case_sensitive=False),
    default="mesh",
    show_default=True,
    help="Link every pair, each host to the next, or the first to the others.",
)
@click.option("--exit", "is_exit", is_flag=True, help="Offer this host's internet to other nodes.")
@click.option("--out", type=Path, default="ofc.toml", show_default=True, metavar="FILE")
def init(hosts: tuple[str, ...], capacity: str, shape: str, is_exit: bool, out: Path) -> None:
    """Write a commented network file, and its keys beside it.

    With one host, this one, others join by `ofcd invite`. With several, copy the files to each.
    """
    import shlex

    from ofcd.starter import key_beside, write_network

    if len(hosts) == 1:
        membership.init(hosts[0], capacity, is_exit, out)
        return
    if is_exit:
        raise click.UsageError("--exit goes with one host, this one. Invite the others.")
    names = write_network(hosts, shape, capacity, out)
    echo(f"Wrote {out} and {key_beside(out)}. Copy both to each host, and there run one of:")
    for name in names:
        echo("  " + shlex.join(["ofcd", "run", str(out), "--node", name]))


for command in membership.COMMANDS:
    main.add_command(command)


@main.command()
@click.argument("file", type=Path)
@click.option("--add", is_flag=True, help="Put a new key before those in FILE.")
@click.option("--retire", is_flag=True, help="Remove all but the newest key from FILE.")
def keygen(file: Path, add: bool, retire: bool) -> None:
    """Write a new key to FILE, which only its owner can read.

    To change a network's key with no outage, --add one, then copy FILE to every host and reload
    there. When all have it, --retire the old one, and copy and reload again.
    """
    from ofcd.runtime import keys
    from ofcproto.crypto.keys import fingerprint

    if add and retire:
        raise click.UsageError("every host must have the new key before the old one is retired.")
    (keys.add_key if add else keys.retire_keys if retire else keys.write_new)(file)
    echo(f"{file} holds key {' and '.join(map(fingerprint, keys.read_keys(file)))}.")


@main.command()
@click.argument("file", type=Path)
@click.option("--add", is_flag=True, help="Make a new key, and keep those that this host has.")
@click.option("--retire", is_flag=True, help="Remove all but the newest key.")
def nodekey(file: Path, add: bool, retire: bool) -> None:
    """Print this host's public_key for the network in FILE.

    The private key is kept beside FILE, as ofc.node.key for ofc.toml, and is made if it is missing.
    """
    from ofcd.runtime import keys
    from ofcproto.crypto.keys import PRIVATE, format_public_key, public_key_of

    if add and retire:
        raise click.UsageError("the network must have the new key before the old one is retired.")
    path = keys.node_key_beside(file)
    if retire:
        membership.check_retirement(file)
    if add or retire:
        newest = (keys.add_key if add else keys.retire_keys)(path, PRIVATE)
    else:
        newest = keys.read_or_make(path, PRIVATE)[0]
    echo(format_public_key(public_key_of(newest)))


@main.command()
@click.argument("file", type=Path)
@_node_option
@_stats_option
@_metrics_option
@_client_option
def unit(
    file: Path,
    node: str | None,
    stats: Path | None,
    metrics: "Address | None",
    client_address: "Address | None",
) -> None:
    """Print a systemd unit that does `ofcd run` with these arguments, as the user ofc."""
    from ofcd import systemd

    click.echo(systemd.unit(file, node, stats, metrics, client_address), nl=False)


@main.command()
@click.argument("file", type=Path)
@_node_option
@_metrics_option
@_client_option
def install(
    file: Path, node: str | None, metrics: "Address | None", client_address: "Address | None"
) -> None:
    """Have systemd run the daemon and `ofc up` for FILE as the user ofc, now and at each boot."""
    from ofcd import install, systemd

    def daemon_unit(installed: Path) -> str:
        return systemd.unit(installed, node, None, metrics, client_address)

    install.install(file, node, client_address, daemon_unit)


@main.command()
def uninstall() -> None:
    """Undo `ofcd install`. The network file and its keys are kept."""
    from ofcd import install

    install.uninstall()


@main.command()
@click.argument("file", type=Path)
@click.option("--quiet", is_flag=True, help="Print only what is wrong.")
def check(file: Path, quiet: bool) -> None:
    """Check FILE and its key, and print it as it was understood."""
    from ofcd.configuration import keys_of
    from ofcd.runtime import loader
    from ofcproto.crypto.keys import fingerprint
    from ofcproto.units import format_rate

    scenario = loader.load(file)
    network = scenario.network
    keys = keys_of(network, file)
    if quiet:
        return
    counts = {
        "node": len(network.nodes),
        "link": len(network.links) // 2,
        "flow": len(scenario.flows),
        "event": len(scenario.events),
        "call type": len(scenario.calls.classes) if scenario.calls else 0,
    }
    contents = ", ".join(f"{n} {what}{'s' * (n != 1)}" for what, n in counts.items() if n)
    echo(f"{file} is valid: {contents}.")
    echo(f"Control: {network.control}. Packets of {network.packet_size} bytes.")
    own = sum(bool(o.public_key and not o.invitation) for o in network.node_options.values())
    if keys or not own:
        echo(f"Key: {' and '.join(map(fingerprint, keys)) or 'none'}.")
    if own:
        echo(f"Nodes with keys of their own: {own} of {len(network.nodes)}.")
    if network.signing_key:
        echo(membership.describe(file))
    if network.non_relays:
        echo(f"No path passes through: {', '.join(sorted(network.non_relays))}.")
    if network.domain:
        echo(f"Names: NAME.{network.domain}.")
    if network.direct:
        echo("Nodes may make direct links.")
    for node, options in network.node_options.items():
        if options.ips:
            role = ", and it is an exit" * options.is_exit
            echo(f"IP at {node}: {', '.join(map(str, options.ips + options.subnets))}{role}.")
        if options.internet_via:
            bypass = "".join(f", not for {each}" for each in options.internet_bypass)
            way = f"via {options.internet_via}{bypass}, or else {options.internet_fallback}"
            echo(f"Internet at {node}: {way}.")
        if options.allow is not None:
            echo(f"Allowed at {node}: {'; '.join(map(str, options.allow)) or 'nothing'}.")
    for name, traffic_class in network.classes.items():
        echo(f"Class {name}: {traffic_class}.")
    for node, cap in network.caps.items():
        echo(f"Cap at {node}: {cap}.")
    for link in network.links.values():
        if terms := ["standby"] * link.standby + [f"quota of {link.quota}"] * bool(link.quota):
            echo(f"Link {link.label}: {', '.join(terms)}.")
    print_table(
        ["link", "from", "to", ">capacity", ">as OFC packets", "adapts", "emulated"],
        (
            [
                link.label,
                f"{network.ends(link)[0] or 'any'}{link.interface and ' on '}{link.interface}",
                network.ends(link)[1] or "any",
                "auto" if link.is_auto else link.capacity,
                "" if link.is_auto else format_rate(network.line(link).bps),
                "yes" if network.adapts(link) else "no",
                link.emulation,
            ]
            for link in network.links.values()
        ),
    )


@main.command()
@daemon_option
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--watch", is_flag=True, help="Keep it up to date, until Ctrl-C.")
def status(daemon: "Address", as_json: bool, watch: bool) -> None:
    """Show a running daemon's links, neighbours, prices, flows and counts."""
    from ofcd import status

    if watch:
        status.watch(daemon, as_json)
    else:
        status.show(status.fetch(daemon), as_json)
