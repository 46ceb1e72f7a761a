"""The `[nodes]` table of a network file. A node is an address, or a table with more keys."""

from contextlib import suppress
from functools import partial

from ofcproto import limits
from ofcproto.config.ip import SITE_KEYS, parse_ips, parse_subnets, with_site_keys
from ofcproto.config.table import Table, parse_flag
from ofcproto.crypto.keys import parse_public_key
from ofcproto.errors import InputError, prefixed, quote, suggest
from ofcproto.model.network import Network
from ofcproto.model.nodes import AUTO_CAPACITY, INVITATION_BYTES, NodeOptions, placeholder_key
from ofcproto.names import Address, fold, parse_address, parse_place_name
from ofcproto.units import Rate, parse_integer, parse_rate

_IP_KEYS = ("ip", "subnets", "paths", *SITE_KEYS)
_NODE_KEYS = ("address", "public_key", "invitation", "relay", "uplink", "downlink", *_IP_KEYS)


def read_nodes(top: Table) -> tuple[dict[str, Address | None], dict[str, NodeOptions]]:
    """Each node's address, and the options of those that are written as tables."""
    expected = 'a [nodes] table with lines like a = "192.0.2.1:7400"'
    if not (written := top.entries("nodes", expected, limits.NODES)):
        raise top.error("nodes", f"expected {expected}.")
    addresses: dict[str, Address | None] = {}
    tables: dict[str, Table] = {}
    names: dict[str, str] = {}
    owners: dict[Address, str] = {}
    for key, value in written.items():
        place = f"nodes.{key}"
        with top.at(place):
            name = parse_place_name(key)
            if fold(name) in names:
                raise InputError(
                    f"{quote(names[fold(name)])} is the same name, as letter case does not count. "
                    "Rename one."
                )
        if isinstance(value, dict):
            table = tables[name] = _node_table(value, name)
            address = table.get("address", _parse_address, None)
        else:
            with top.at(place):
                address = _parse_address(value)
        if address:
            with top.at(place):
                claim_address(owners, address, name)
        names[fold(name)], addresses[name] = name, address
    options = {
        name: with_site_keys(_read_options(table), table, names) for name, table in tables.items()
    }
    _check_keys_differ(top, options)
    return addresses, options


def _node_table(value: dict[str, object], name: str) -> Table:
    table = Table(value, f"nodes.{name}", None)
    try:
        table.allow(_NODE_KEYS)
    except InputError as error:
        # TOML reads `a.example.org = "host"` as a table inside a table.
        raise InputError(f"{error} Put a name that has dots in quotes.") from None
    return table


def _read_options(table: Table) -> NodeOptions:
    invitation = table.get("invitation", _parse_invitation, None)
    if invitation and "public_key" in table:
        raise table.error("invitation", "a node with a public_key has joined. Remove one of them.")
    placeholder = placeholder_key(invitation) if invitation else None
    return NodeOptions(
        public_key=table.get("public_key", parse_public_key, placeholder),
        invitation=invitation,
        relay=table.get("relay", parse_flag, True),
        uplink=table.get("uplink", _parse_lines, {}),
        downlink=table.get("downlink", _parse_lines, {}),
        ips=table.get("ip", parse_ips, ()),
        subnets=table.get("subnets", parse_subnets, ()),
        paths=table.get("paths", partial(parse_integer, low=1, high=limits.PATHS), None),
    )


def _parse_invitation(value: object) -> bytes:
    with suppress(ValueError):
        if isinstance(value, str) and len(invitation := bytes.fromhex(value)) == INVITATION_BYTES:
            return invitation
    raise InputError("this is not what ofcd invite wrote. Remove the node, and invite it again.")


def parse_capacity(value: object) -> Rate:
    return AUTO_CAPACITY if isinstance(value, str) and fold(value) == "auto" else parse_rate(value)


def _parse_lines(value: object) -> dict[str, Rate]:
    """One rate for all of a node's links, or a table with one for each link name."""
    if not isinstance(value, dict):
        return {"": parse_capacity(value)}
    lines: dict[str, Rate] = {}
    for key, rate in value.items():
        name = parse_place_name(key)
        if fold(name) in map(fold, lines):
            raise InputError(f"the line {quote(name)} is given twice. Remove one.")
        with prefixed(f"the line {quote(name)}: "):
            lines[name] = parse_capacity(rate)
    return lines


def check_lines(top: Table, network: Network) -> None:
    """Refuse a line that no link would pass through, or whose rate could not be learnt."""
    for node, options in network.node_options.items():
        names = [link.name for link in network.outgoing[node] if link.name]
        for key, lines in (("uplink", options.uplink), ("downlink", options.downlink)):
            for name, rate in lines.items():
                place = f"nodes.{node}.{key}" + (f".{name}" if name else "")
                if name and fold(name) not in map(fold, names):
                    advice = suggest(name, names) if names else f'Give a link name = "{name}".'
                    raise top.error(
                        place, f"no link of {quote(node)} is named {quote(name)}. {advice}"
                    )
                if rate == AUTO_CAPACITY and not network.control.algorithm.adapts:
                    raise top.error(
                        place,
                        f'"auto" must be learnt, which the algorithm '
                        f"{quote(network.control.name)} rules out. Give a rate.",
                    )


def _check_keys_differ(top: Table, options: dict[str, NodeOptions]) -> None:
    owners: dict[bytes, str] = {}
    for name, each in options.items():
        if each.public_key and (owner := owners.setdefault(each.public_key, name)) != name:
            raise top.error(
                f"nodes.{name}.public_key",
                f"{quote(owner)} has the same key. Run ofcd nodekey on each host.",
            )


def _parse_address(value: object) -> Address | None:
    return None if isinstance(value, str) and not value.strip() else parse_address(value)


def claim_address(owners: dict[Address, str], address: Address, node: str) -> None:
    if not address.is_wildcard and owners.setdefault(address, node) != node:
        raise InputError(
            f"{address} is already the address of {quote(owners[address])}. "
            "Give each node its own host or port."
        )
