"""The keys of a network file that are about IP traffic: `ip`, `subnets` and `match`."""

import ipaddress
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import NamedTuple, TypeVar

from ofcproto import limits
from ofcproto.config.table import Table
from ofcproto.errors import InputError, quote, suggest
from ofcproto.model import ip
from ofcproto.model.ip import IpAddress, MatchRule, Subnet
from ofcproto.model.network import Network
from ofcproto.names import fold, parse_port
from ofcproto.units import parse_integer

T = TypeVar("T")

_RULE_KEYS = ("protocol", "port", "dscp", "subnet")
_UNROUTABLE = [
    ipaddress.ip_network(text)
    for text in ("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/4", "255.255.255.255",
                 "::/127", "::ffff:0:0/96", "fe80::/10", "ff00::/8")
]  # fmt: skip


def _one_or_more(parse: Callable[[object], T]) -> Callable[[object], tuple[T, ...]]:
    def parse_all(value: object) -> tuple[T, ...]:
        items = value if isinstance(value, list) else [value]
        if len(items) > limits.IP_VALUES:
            raise InputError(f"there are {len(items)}, over the limit of {limits.IP_VALUES}.")
        return tuple(map(parse, items))

    return parse_all


def _parse_interface(
    value: object, example: str
) -> ipaddress.IPv4Interface | ipaddress.IPv6Interface:
    try:
        if isinstance(value, str) and "%" not in value:
            return ipaddress.ip_interface(value.strip())
    except ValueError:
        pass
    raise InputError(f"expected {example}, not {quote(value)}.")


def _check_routable(subnet: Subnet, value: object) -> None:
    for barred in _UNROUTABLE:
        if subnet.overlaps(barred):
            raise InputError(
                f"{quote(value)} overlaps {barred}, which cannot be routed to another host. "
                "Use private addresses, such as those in 10.0.0.0/8 or fd00::/8."
            )


def _parse_ip(value: object) -> IpAddress:
    """A prefix length, as other tunnels want, is allowed. Each node gets a route of its own."""
    address = _parse_interface(value, 'an IP address, such as "10.77.0.1"').ip
    _check_routable(ipaddress.ip_network(address), value)
    return address


def _parse_subnet(value: object) -> Subnet:
    written = _parse_interface(value, 'a subnet, such as "192.168.1.0/24"')
    if written.ip != written.network.network_address:
        raise InputError(
            f'{quote(value)} is a host within a subnet. Write "{written.network}" for the subnet, '
            f'or "{written.ip}" for the host.'
        )
    return written.network


def _parse_routed_subnet(value: object) -> Subnet:
    _check_routable(subnet := _parse_subnet(value), value)
    return subnet


parse_ips = _one_or_more(_parse_ip)
parse_subnets = _one_or_more(_parse_routed_subnet)


def _parse_named(value: object, names: Mapping[str, int], what: str, most: int) -> int:
    if not isinstance(value, str) or value.strip().isdigit():
        return parse_integer(value, 0, most)
    if (found := names.get(fold(value))) is None:
        raise InputError(f"no {what} is called {quote(value)}. {suggest(value, names)}")
    return found


def _parse_protocol(value: object) -> int:
    number = _parse_named(value, ip.PROTOCOLS | {"icmpv6": ip.ICMP}, "protocol", 255)
    return ip.ICMP if number == ip.ICMPV6 else number


def _parse_dscp(value: object) -> int:
    return _parse_named(value, ip.DSCPS, "DSCP", 63)


def _parse_ports(value: object) -> range:
    low, dash, high = value.partition("-") if isinstance(value, str) else (value, "", "")
    first = parse_port(low)
    if (last := parse_port(high) if dash else first) < first:
        raise InputError(f'{quote(value)} runs backwards. Write "{last}-{first}".')
    return range(first, last + 1)


def read_rules(table: Table) -> tuple[MatchRule, ...]:
    """The `match` of a class: one rule, or a list of them."""
    written = table.get("match", lambda value: value if isinstance(value, list) else [value], [])
    place = f"{table.place}.match"
    return tuple(
        _read_rule(Table(each, f"{place}[{index}]", _RULE_KEYS))
        for index, each in enumerate(written)
    )


def _read_rule(table: Table) -> MatchRule:
    rule = MatchRule(
        table.get("protocol", _one_or_more(_parse_protocol), ()),
        table.get("port", _one_or_more(_parse_ports), ()),
        table.get("dscp", _one_or_more(_parse_dscp), ()),
        table.get("subnet", _one_or_more(_parse_subnet), ()),
    )
    for key in _RULE_KEYS:
        if key in table and not getattr(rule, f"{key}s"):
            raise table.error(key, "the list is empty, so nothing would match. Add a value.")
    if rule == MatchRule():
        raise table.error("", "the rule is empty. Give it a protocol, port, dscp or subnet.")
    if rule.ports and rule.protocols and ip.WITH_PORTS.isdisjoint(rule.protocols):
        raise table.error("port", "this protocol has no ports, so nothing would match. Remove it.")
    return rule


class _Claim(NamedTuple):
    span: range
    node: str
    key: str
    text: str


def check_ip(top: Table, network: Network) -> None:
    """Refuse addresses with two owners, and those that a daemon could reach only through itself."""
    if (count := len(network.match_rules)) > limits.MATCH_RULES:
        raise top.error(
            "classes", f"there are {count} match rules, over the limit of {limits.MATCH_RULES}."
        )
    claims = []
    for node, options in network.node_options.items():
        if options.subnets and not options.ips:
            raise top.error(
                f"nodes.{node}.subnets",
                'subnets are reached through the IP device. Add an ip, such as ip = "10.77.0.1".',
            )
        claims += [_Claim(ip.span_of(s), node, "subnets", str(s)) for s in options.subnets]
        claims += [
            _Claim(ip.span_of(ipaddress.ip_network(address)), node, "ip", str(address))
            for address in options.ips
            if not any(address in subnet for subnet in options.subnets)
        ]
    claims.sort(key=lambda claim: (claim.span.start, -claim.span.stop))
    for before, claim in pairwise(claims):
        if claim.span.start < before.span.stop:
            raise top.error(
                f"nodes.{claim.node}.{claim.key}",
                f"{claim.text} overlaps {before.text}, in the {before.key} of "
                f"{quote(before.node)}. Give each address to one node, once.",
            )
    owners = {each: node for node, options in network.node_options.items() for each in options.ips}
    for link in network.links.values() if owners else ():
        if (end := network.ends(link)[0]) and end.ip and (owner := owners.get(end.ip)):
            raise top.error(
                f"nodes.{owner}.ip",
                f"{end.ip} is also where the daemon of {quote(link.tail)} listens. "
                "The IP device needs an address of its own.",
            )
