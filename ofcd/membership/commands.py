"""The commands that change who is in a signed network. Each imports what it needs."""

import logging
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ofcd.runtime.console import Parsed, echo, warn_of_bare_rate
from ofcproto.errors import InputError, escape, quote

if TYPE_CHECKING:
    from ofcproto.model.ip import Subnet
    from ofcproto.names import Address

log = logging.getLogger(__name__)

# Far more than any token has.
_MAX_TOKEN_BYTES = 4096
_SPREADS = "The daemon on this host passes it on."

_yes_option = click.option("--yes", "-y", is_flag=True, help="Confirm a dangerous change.")
_name = Parsed("name", "names.parse_place_name")
_time = Parsed("time", "units.parse_time")


def _ask(danger: str) -> None:
    if not (sys.stdin and sys.stdin.isatty()):
        raise InputError(f"{danger} Nothing has changed. To confirm it, add --yes.")
    if not click.confirm(f"ofcd: {escape(danger)} Go on?", err=True):
        raise InputError("nothing has changed.")


def init(host: str, capacity: str, is_exit: bool, out: Path) -> None:
    """`ofcd init` with one host."""
    from ofcd.membership.founding import found_network
    from ofcd.membership.store import signing_key_beside
    from ofcd.runtime.keys import node_key_beside
    from ofcd.starter import key_beside, name_hosts

    key_beside(out)  # refuses what cannot be a network file
    ((name, address),) = name_hosts([host]).items()
    found_network(name, address, is_exit, out)
    if capacity != "auto":
        log.warning("one host has no link, so --capacity is not used. Give it to ofcd invite.")
    echo(f"Wrote {out}, {node_key_beside(out)} and {signing_key_beside(out)}.")
    echo(f"Open UDP port {address.port}, and start this node:")
    _show_start(out)
    echo("Then invite each other host:")
    site = ["--subnet", "LAN/24", "--uplink", "NAME=INTERFACE", "--internet-via", name]
    echo("  " + shlex.join(["ofcd", "invite", str(out), "NAME", *(site if is_exit else [])]))


def _show_start(file: Path) -> None:
    path = shlex.quote(str(file))
    echo(f"  sudo ofc up {path} --start-daemon")
    echo(f"To start it at each boot instead: sudo ofcd install {path}")
    echo(f"For the daemon alone, with no root and no IP device: ofcd run {path}")


def _parse_lans(
    context: click.Context, parameter: click.Parameter, values: tuple[str, ...]
) -> "list[Subnet]":
    from ofcproto.config.ip import parse_subnets

    for bare in (value for value in values if "/" not in value):
        raise click.BadParameter(f"{quote(bare)} needs its length, as 192.168.8.0/24 has.")
    try:
        return list(parse_subnets(list(values)))
    except InputError as error:
        raise click.BadParameter(str(error)) from None


def _parse_uplinks(
    context: click.Context, parameter: click.Parameter, values: tuple[str, ...]
) -> list[tuple[str, str]]:
    uplinks = [(name, interface) for name, _, interface in (v.partition("=") for v in values)]
    for written, uplink in zip(values, uplinks, strict=True):
        if not all(part.strip() for part in uplink):
            raise click.BadParameter(f"expected a pair such as lte=wwan0, not {quote(written)}.")
    if any(len(set(column)) < len(values) for column in zip(*uplinks, strict=True)):
        raise click.BadParameter("each uplink needs a name and an interface of its own.")
    return uplinks


def check_retirement(file: Path) -> None:
    """Refuse `ofcd nodekey --retire` while the network knows this host by an older key."""
    from ofcd.membership.store import Store
    from ofcd.runtime import loader
    from ofcd.runtime.keys import read_node_keys

    older = list(read_node_keys(file))[1:]
    if not (older and file.exists()):
        return
    current = Store(file).read().current
    network = current.network if current else loader.load(file).network
    if any(each.public_key in older for each in network.node_options.values()):
        step = "push it" if current else "reload"
        raise InputError(
            f"the network still knows this host by an older key. First put the one that ofcd "
            f"nodekey prints in {file}, and {step}."
        )


def describe(file: Path) -> str:
    """The line that `ofcd check` prints for a file with a signing key."""
    from ofcd.membership.store import Store

    current, _, is_draft = Store(file).read()
    if current is None:
        return "Signed: not as it stands. Sign it with ofcd push."
    edited = ", and edited since. Sign it with ofcd push" if is_draft else ""
    invited = f" Yet to join: {', '.join(current.invited.values())}." if current.invited else ""
    return f"Signed: version {current.version}{edited}.{invited}"


@click.command()
@click.argument("file", type=Path)
@click.argument("name", type=_name)
@click.option("--expires", type=_time, default="24h", show_default=True, help="After so long.")
@click.option(
    "--address",
    type=Parsed("host:port", "names.parse_address"),
    help="The newcomer's, if other nodes can dial it.",
)
@click.option("--via", type=_name, metavar="NODE", help="Link it to this node, not to this host.")
@click.option("--capacity", default="auto", show_default=True, metavar="RATE", help="Of its link.")
@click.option(
    "--subnet",
    "subnets",
    callback=_parse_lans,
    multiple=True,
    metavar="CIDR",
    help="A LAN behind it. Repeat this for several.",
)
@click.option(
    "--uplink",
    "uplinks",
    callback=_parse_uplinks,
    multiple=True,
    metavar="NAME=INTERFACE",
    help="A link of its own over this interface. Several are bonded.",
)
@click.option("--internet-via", type=_name, metavar="NODE", help="Its exit, and that of its LANs.")
@_yes_option
def invite(
    file: Path,
    name: str,
    expires: float,
    address: "Address | None",
    via: str | None,
    capacity: str,
    subnets: "list[Subnet]",
    uplinks: list[tuple[str, str]],
    internet_via: str | None,
    yes: bool,
) -> None:
    """Add the node NAME to the network, and print a token with which one host can become it."""
    from ofcd.membership.joining import format_moment
    from ofcd.membership.signer import Site, drafting
    from ofcproto.config.nodes import parse_capacity
    from ofcproto.model.nodes import AUTO_CAPACITY

    if parse_capacity(capacity) != AUTO_CAPACITY:
        warn_of_bare_rate("--capacity", capacity)
    with drafting(file, None if yes else _ask) as draft:
        site = Site(subnets, uplinks, internet_via)
        token = draft.invite(name, expires, address, via, capacity, site)
        draft.publish()
    echo(token.format())
    expiry = format_moment(token.terms.expiry_s)
    log.info("this token works once, until %s. On %s, run: ofcd join TOKEN", expiry, quote(name))


@click.command()
@click.argument("token")
@click.option("--out", type=Path, default="ofc.toml", show_default=True, metavar="FILE")
@click.option("--timeout", type=_time, default="10s", show_default=True, help="For an answer.")
def join(token: str, out: Path, timeout: float) -> None:
    """Join a network with a token from `ofcd invite`: write its file, and this host's key.

    A TOKEN of - is read from standard input, where other users cannot see it.
    """
    from ofcd.membership import joining
    from ofcproto.membership.tokens import Token

    if token == "-":
        token = sys.stdin.buffer.read(_MAX_TOKEN_BYTES).decode(errors="replace")
    name, file = joining.join(Token.parse(token), out, timeout)
    echo(f"Joined as {quote(name)}, and wrote version {file.version} of {out}. Now run:")
    _show_start(out)


@click.command()
@click.argument("file", type=Path)
@click.argument("name", type=_name)
@_yes_option
def remove(file: Path, name: str, yes: bool) -> None:
    """Take the node NAME out of the network, or withdraw its invitation."""
    from ofcd.membership.signer import drafting

    with drafting(file, None if yes else _ask) as draft:
        node = draft.remove(name)
        version = draft.publish().version
    echo(f"Signed version {version} of {file}, without {quote(node)}. {_SPREADS}")


@click.command()
@click.argument("file", type=Path)
@click.option("--new-signing-key", is_flag=True, help="Make a signing key, in place of any other.")
@_yes_option
def push(file: Path, new_signing_key: bool, yes: bool) -> None:
    """Sign FILE as it stands, so that it spreads to every node."""
    from ofcd.membership.signer import drafting

    with drafting(file, None if yes else _ask) as draft:
        spreads = draft.replace_signing_key() if new_signing_key else True
        version = draft.publish().version
    by_hand = "This once, copy it to every other node, and reload every daemon."
    echo(f"Signed version {version} of {file}. {_SPREADS if spreads else by_hand}")


COMMANDS = (invite, join, remove, push)
