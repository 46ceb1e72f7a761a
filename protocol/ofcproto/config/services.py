"""The `[services]` table of a network file."""

from collections import defaultdict
from functools import partial

from ofcproto import limits
from ofcproto.config.table import Table, as_list, parse_flag
from ofcproto.errors import CONTROL_CHARACTERS, InputError, quote
from ofcproto.model.network import Network
from ofcproto.model.services import Service
from ofcproto.names import (
    EVERYONE,
    Address,
    fold,
    parse_name,
    parse_place_name,
    parse_service_name,
    parse_socket_address,
)

_SERVICE_KEYS = ("node", "connect", "udp", "receive", "listen", "allow", "class")


def read_services(top: Table, network: Network) -> dict[str, Service]:
    """The file's services, by the folded form of their names."""
    expected = "tables such as [services.db], each with a node"
    written = top.entries("services", expected, limits.SERVICES)
    services: dict[str, Service] = {}
    holders: defaultdict[tuple[str, bool, int], list[tuple[Address, str]]] = defaultdict(list)
    for key, value in written.items():
        with top.at(f"services.{key}"):
            if fold(name := parse_service_name(key)) in services:
                raise InputError("this service is given twice, as letter case does not count.")
        table = Table(value, f"services.{name}", _SERVICE_KEYS)
        service = services[fold(name)] = _read_service(name, table, network)
        for node, address in service.listen.items():
            for held, other in (taken := holders[node, service.udp, address.port]):
                if _overlap(held, address):
                    raise table.error(
                        f"listen.{node}",
                        f"services.{other} already listens on {held} at this node. "
                        "Choose another port.",
                    )
            taken.append((address, name))
    return services


def _read_service(name: str, table: Table, network: Network) -> Service:
    node = table.need("node", network.parse_node, '"office"')
    if ("connect" in table) == ("receive" in table):
        raise table.error(
            "",
            'give exactly one of connect, as in connect = "127.0.0.1:5432", and receive, as in '
            'receive = "/srv/inbox".',
        )
    service = Service(
        name,
        node,
        table.get("connect", parse_socket_address, None),
        table.get("udp", parse_flag, False),
        table.get("receive", _parse_folder, None),
        _read_listen(table, network, node),
        table.get("allow", partial(_parse_allow, network=network), frozenset()),
        table.get("class", lambda value: network.traffic_class(parse_name(value)), ""),
    )
    if service.receive and service.udp:
        raise table.error("udp", "this goes with connect, and not with receive. Remove it.")
    if service.receive and service.listen:
        raise table.error(
            "listen",
            f"files come by ofc send, and not through a port. Write allow = "
            f"{quote(list(service.listen))} instead.",
        )
    return service


def _read_listen(table: Table, network: Network, own_node: str) -> dict[str, Address]:
    example = '{ branch = "127.0.0.1:5433" }'
    written = table.entries("listen", f"an address for each node, as in {example}")
    listen: dict[str, Address] = {}
    for key, value in written.items():
        with table.at(f"listen.{key}"):
            if (node := network.parse_node(key)) in listen:
                raise InputError("this node is given twice. Remove one.")
            if node == own_node:
                raise InputError("the service is on this node, whose programs reach it directly.")
            listen[node] = parse_socket_address(value)
    return listen


def _parse_allow(value: object, network: Network) -> frozenset[str]:
    names = map(parse_place_name, as_list(value))
    return frozenset(name if name == EVERYONE else network.node(name) for name in names)


def _parse_folder(value: object) -> str:
    if not isinstance(value, str) or not value.strip() or CONTROL_CHARACTERS.search(value):
        raise InputError(f'expected a folder, such as "/srv/inbox", not {quote(value)}.')
    if (folder := value.strip()).startswith("~"):
        raise InputError(f"{quote(value)} would depend on who runs ofc up. Write the full path.")
    return folder


def _overlap(one: Address, other: Address) -> bool:
    """A wildcard covers every address of its own family."""
    hosts = ["127.0.0.1" if each.host == "localhost" else each.host for each in (one, other)]
    same_family = (":" in hosts[0]) == (":" in hosts[1])
    return hosts[0] == hosts[1] or (same_family and (one.is_wildcard or other.is_wildcard))
