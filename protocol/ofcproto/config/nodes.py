"""The `[nodes]` table of a network file. A node is an address, or a table with more keys."""

from ofcproto import limits
from ofcproto.config.table import Table, parse_flag
from ofcproto.crypto.keys import parse_public_key
from ofcproto.errors import InputError, quote
from ofcproto.model.nodes import NodeOptions
from ofcproto.names import Address, fold, parse_address, parse_place_name

_NODE_KEYS = ("address", "public_key", "relay")


def read_nodes(top: Table) -> tuple[dict[str, Address | None], dict[str, NodeOptions]]:
    """Each node's address, and the options of those that are written as tables."""
    written = top.get("nodes", lambda value: value, None)
    if not isinstance(written, dict) or not written:
        raise top.error("nodes", 'expected a [nodes] table with lines like a = "192.0.2.1:7400".')
    if len(written) > limits.NODES:
        raise top.error(
            "nodes", f"there are {len(written)}, over the limit of {limits.NODES}. Use fewer."
        )
    addresses: dict[str, Address | None] = {}
    options: dict[str, NodeOptions] = {}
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
            table = _node_table(value, name)
            address = table.get("address", _parse_address, None)
            options[name] = _read_options(table)
        else:
            with top.at(place):
                address = _parse_address(value)
        if address:
            with top.at(place):
                claim_address(owners, address, name)
        names[fold(name)], addresses[name] = name, address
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
    return NodeOptions(
        public_key=table.get("public_key", parse_public_key, None),
        relay=table.get("relay", parse_flag, True),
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
