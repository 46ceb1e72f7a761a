"""The keys of a network file that are about IP traffic: addresses, rules, exits and names."""

import ipaddress
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeVar

from ofcproto import limits
from ofcproto.config.table import Table, as_list, parse_flag, parse_text, parse_word
from ofcproto.errors import InputError, quote, suggest
from ofcproto.model import ip
from ofcproto.model.ip import AllowRule, IpAddress, MatchRule, Subnet
from ofcproto.model.network import Network
from ofcproto.model.nodes import NodeOptions
from ofcproto.names import EVERYONE, fold, host_name, parse_place_name, parse_port
from ofcproto.units import parse_integer

T = TypeVar("T")

SITE_KEYS = ("exit", "internet_via", "internet_fallback", "internet_bypass", "allow")
_RULE_KEYS = ("protocol", "port", "dscp", "subnet")
_UNROUTABLE_V4 = ("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/4", "255.255.255.255")
_UNROUTABLE_V6 = ("::/127", "::ffff:0:0/96", "fe80::/10", "ff00::/8")
_UNROUTABLE = [ipaddress.ip_network(text) for text in (*_UNROUTABLE_V4, *_UNROUTABLE_V6)]


def _one_or_more(parse: Callable[[object], T]) -> Callable[[object], tuple[T, ...]]:
    def parse_all(value: object) -> tuple[T, ...]:
        items = as_list(value)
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
    if not (subnet := _parse_subnet(value)).prefixlen:
        raise InputError(
            f"{quote(value)} cannot be routed as a subnet. For the internet, give this node "
            "exit = true, and name it as internet_via in the nodes that use it."
        )
    _check_routable(subnet, value)
    return subnet


parse_ips = _one_or_more(_parse_ip)
parse_subnets = _one_or_more(_parse_routed_subnet)


def _parse_named(value: object, names: Mapping[str, int], what: str, maximum: int) -> int:
    if not isinstance(value, str) or value.strip().isdigit():
        return parse_integer(value, 0, maximum)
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
    try:
        first, last = parse_port(low), parse_port(high if dash else low)
    except InputError:
        raise InputError(
            f'expected a port from 1 to 65535, a range or a list, such as [22, "5060-5061"], not '
            f"{quote(value)}."
        ) from None
    if last < first:
        raise InputError(f'{quote(value)} runs backwards. Write "{last}-{first}".')
    return range(first, last + 1)


def read_rules(table: Table) -> tuple[MatchRule, ...]:
    """The `match` of a class: one rule, or a list of them."""
    return tuple(map(_read_rule, _rule_tables(table, "match", _RULE_KEYS)))


def _rule_tables(table: Table, key: str, keys: tuple[str, ...]) -> list[Table]:
    written = table.get(key, as_list, [])
    return [Table(each, f"{table.place}.{key}[{at}]", keys) for at, each in enumerate(written)]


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
    if rule == MatchRule() and "from" not in table:
        raise table.error("", "the rule is empty. Give it a protocol, port, dscp or subnet.")
    if rule.ports and rule.protocols and ip.WITH_PORTS.isdisjoint(rule.protocols):
        raise table.error("port", "this protocol has no ports, so nothing would match. Remove it.")
    return rule


def with_site_keys(options: NodeOptions, table: Table, names: Mapping[str, str]) -> NodeOptions:
    """Add a node's keys for exits and access. `names` has every node, by its folded name."""

    def parse_node(value: object) -> str:
        if fold(name := parse_place_name(value)) not in names:
            raise InputError(f"no node is called {quote(name)}. {suggest(name, names.values())}")
        return names[fold(name)]

    def read_allow(rule: Table) -> AllowRule:
        parse = _one_or_more(lambda value: EVERYONE if value == EVERYONE else parse_node(value))
        if not (callers := rule.get("from", parse, (EVERYONE,))):
            raise rule.error("from", "the list is empty, so nothing would match. Add a node.")
        return AllowRule(() if EVERYONE in callers else callers, _read_rule(rule))

    if len(rules := _rule_tables(table, "allow", ("from", *_RULE_KEYS))) > limits.MATCH_RULES:
        raise table.error("allow", f"there are over {limits.MATCH_RULES} rules. Use fewer.")
    for key in ("internet_fallback", "internet_bypass"):
        if key in table and "internet_via" not in table:
            raise table.error(key, "this goes with internet_via. Add that, or remove this.")
    parse_fallback = partial(parse_word, words=("direct", "block"))
    return replace(
        options,
        is_exit=table.get("exit", parse_flag, False),
        internet_via=table.get("internet_via", parse_node, ""),
        internet_fallback=table.get("internet_fallback", parse_fallback, "direct"),
        internet_bypass=table.get("internet_bypass", _one_or_more(_parse_subnet), ()),
        allow=tuple(map(read_allow, rules)) if "allow" in table else None,
    )


def parse_domain(value: object) -> str:
    if not (domain := host_name(parse_text(value).strip("."))):
        raise InputError(f'expected letters, digits and dashes, such as "ofc", not {quote(value)}.')
    return domain


def _check_exit(top: Table, network: Network, node: str) -> None:
    place, via = f"nodes.{node}.internet_via", network.options(node).internet_via
    if not network.options(via).is_exit:
        raise top.error(place, f"{quote(via)} is not an exit. Give it exit = true, or name one.")
    chain = {node: via}
    while via and via not in chain:
        chain[via] = network.options(via).internet_via
        via = chain[via]
    if via == node:
        circle = " > ".join(map(quote, [*chain, node]))
        raise top.error(place, f"the exits form a circle: {circle}. Remove one internet_via.")


def check_ip(top: Table, network: Network) -> None:
    """Refuse addresses with two owners, and those that a daemon could reach only through itself."""
    if (count := len(network.match_rules)) > limits.MATCH_RULES:
        raise top.error(
            "classes", f"there are {count} match rules, over the limit of {limits.MATCH_RULES}."
        )
    claims: dict[Subnet, tuple[str, str]] = {}
    for node, options in network.node_options.items():
        uses = {
            "subnets": options.subnets,
            "exit": options.is_exit,
            "internet_via": options.internet_via,
            "allow": options.allow is not None,
        }
        if not options.ips and (key := next(filter(uses.get, uses), None)):
            raise top.error(
                f"nodes.{node}.{key}",
                'this needs the IP device. Add an ip, such as ip = "10.77.0.1".',
            )
        if options.internet_via:
            _check_exit(top, network, node)
        for at, prefix in enumerate(options.prefixes):
            claim = node, "subnets" if at < len(options.subnets) else "ip"
            # One prefix may lie inside another, since the longer one wins.
            if (first := claims.setdefault(prefix, claim))[0] != node:
                text = prefix if prefix.num_addresses > 1 else prefix[0]
                raise top.error(
                    f"nodes.{node}.{claim[1]}",
                    f"{text} is also in the {first[1]} of {quote(first[0])}. "
                    "Give each address or subnet to one node.",
                )
    owners = {each: node for node, options in network.node_options.items() for each in options.ips}
    for link in network.links.values() if owners else ():
        if (end := network.ends(link)[0]) and end.ip and (owner := owners.get(end.ip)):
            raise top.error(
                f"nodes.{owner}.ip",
                f"{end.ip} is also where the daemon of {quote(link.tail)} listens. "
                "The IP device needs an address of its own.",
            )
