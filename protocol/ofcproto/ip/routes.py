"""Which packets a host routes into its IP device, and over how many paths they are sent.

Every address of another node is routed. The routes have no holes, and there are three exceptions:
the daemon's own packets, an attached network with a prefix at least as long, and packets from an
address that the host has inside another node's subnet.
"""

import bisect
import ipaddress
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from ofcproto.errors import quote
from ofcproto.model.ip import (
    IPV6_BIT,
    NOT_INTERNET,
    ON_LINK,
    IpAddress,
    Subnet,
    collapsed,
    number_of,
    span_of,
)
from ofcproto.model.network import Network
from ofcproto.names import Address

DEFAULTS = {4: ipaddress.ip_network("0.0.0.0/0"), 6: ipaddress.ip_network("::/0")}
_END_OF_ADDRESSES = 2 * IPV6_BIT + 1

T = TypeVar("T")


class HostAddress(NamedTuple):
    """An address on one of the host's other interfaces."""

    ip: IpAddress
    attached: Subnet
    """What the address makes reachable without a router: its subnet, or its peer."""
    interface: str
    is_up: bool


class UdpEnd(NamedTuple):
    """One end of the daemon's packets. With no `ip`, it stands for all of the host's addresses."""

    ip: IpAddress | None
    port: int


class Prefixes(Generic[T]):
    """Finds the value of the longest prefix that holds an address."""

    def __init__(self, values: Mapping[Subnet, T], default: T) -> None:
        self._starts, self._values = [0], [default]
        around = [(_END_OF_ADDRESSES, default)]
        spans = sorted(
            ((span_of(prefix), value) for prefix, value in values.items()),
            key=lambda each: (each[0].start, -each[0].stop),
        )
        for span, value in [*spans, (range(_END_OF_ADDRESSES - 1, 0), default)]:
            while around[-1][0] <= span.start:
                self._starts.append(around.pop()[0])
                self._values.append(around[-1][1])
            around.append((span.stop, value))
            self._starts.append(span.start)
            self._values.append(value)

    def of(self, address: int) -> T:
        return self._values[bisect.bisect(self._starts, address) - 1]


class Owners(Prefixes[str]):
    """Which node each address belongs to, or "" if none has it."""

    def __init__(self, network: Network) -> None:
        options = network.node_options.items()
        self.nodes = {prefix: node for node, each in options for prefix in each.prefixes}
        super().__init__(self.nodes, "")
        subnets: dict[Subnet, Subnet | None] = {s: s for _, each in options for s in each.subnets}
        self.subnet_of = Prefixes(subnets, None).of
        """The longest of the file's `subnets` that holds an address, or None."""


@dataclass
class Routing:
    """What the host's policy routing should do."""

    routes: dict[Subnet, IpAddress | None] = field(default_factory=dict)
    """Each with the source address to prefer, if the device has none of its family."""
    attached: set[tuple[Subnet, int]] = field(default_factory=set)
    """Destinations that an attached network wins, with the length of that network's prefix."""
    direct: list[Subnet] = field(default_factory=list)
    """Destinations inside the routes that are left to the host's own routes."""
    lan_sources: list[Subnet] = field(default_factory=list)
    """The host's addresses in other nodes' subnets. Packets for them come by the LAN, and no node
    would accept the answers from this one."""
    daemon_sources: set[UdpEnd] = field(default_factory=set)
    daemon_destinations: set[UdpEnd] = field(default_factory=set)
    clashes: list[str] = field(default_factory=list)
    senders: list[Subnet] | None = None
    """With a list, the routes are only for this host's packets and for those from these sources."""
    internet: "Routing | None" = None
    """The way to the node's exit, which is tried after all of the above."""


def plan_routing(
    network: Network,
    node: str,
    host: Collection[HostAddress],
    sockets: Collection[Address] = (),
    resolved: Collection[Address] = (),
) -> Routing:
    """`sockets` are those that the daemon has listed, and `resolved` its neighbours' names."""
    owners, routing = Owners(network), Routing()
    up = sorted((each for each in host if each.is_up), key=lambda each: number_of(each.ip))
    families = {ip.version for ip in network.options(node).device_ips}
    sources = {
        each.ip.version: each.ip
        for each in reversed(up)
        if each.ip.version not in families and owners.of(number_of(each.ip)) == node
    }
    for name, options in network.node_options.items():
        if name != node:
            # An implied IPv6 address is of no use to a node that has none.
            ips = options.device_ips if 6 in families else options.ips
            for subnet in (*options.subnets, *map(ipaddress.ip_network, ips)):
                routing.routes[subnet] = sources.get(subnet.version)
    for own in network.options(node).subnets:
        if any(own[0] in far and far.prefixlen < own.prefixlen for far in routing.routes):
            routing.direct += without(own, routing.routes)
    _yield_to_attached(routing, owners, node, up)
    routing.daemon_sources = daemon_sources(network, node, {each.ip for each in host}, sockets)
    # A node that dials lists its port only once it runs, but where it dials is known before.
    far_ends = [network.ends(link)[1] for link in network.outgoing[node]]
    for end in filter(None, (*far_ends, *network.nodes.values(), *resolved)):
        if (ip := end.ip) and owners.of(number_of(ip)) not in ("", node):
            routing.daemon_destinations.add(UdpEnd(ip, end.port))
    if network.options(node).internet_via:
        internet = routing.internet = _plan_internet(network, node, owners, up)
        defaults = {DEFAULTS[each] for each in (*families, *sources)}.difference(internet.direct)
        internet.routes = {to: sources.get(to.version) for to in sorted(defaults, key=str)}
        internet.daemon_sources = routing.daemon_sources
        ends = filter(None, (*far_ends, *resolved))
        internet.daemon_destinations = {UdpEnd(end.ip, end.port) for end in ends if end.ip}
        routing.clashes += _unlisted(network, node, owners, up)
    return routing


def _unlisted(network: Network, node: str, owners: Owners, up: list[HostAddress]) -> list[str]:
    """A LAN's other prefixes, such as its IPv6 one, whose hosts would go round the exit unseen."""
    options = network.options(node)
    lans = {each.interface for each in up if any(each.ip in own for own in options.subnets)}
    is_meant = Prefixes(dict.fromkeys((*ON_LINK, *options.internet_bypass), True), False).of
    found = {
        (interface, attached): None
        for ip, attached, interface, _ in up
        if interface in lans and attached.num_addresses > 1
        if not (owners.of(number_of(ip)) or is_meant(number_of(ip)))
    }
    return [
        f"the LAN on {interface} also has {attached}, whose hosts do not take the exit. Add that "
        f"to the subnets of {quote(node)}, or to its internet_bypass if this is meant."
        for interface, attached in found
    ]


def _plan_internet(network: Network, node: str, owners: Owners, up: list[HostAddress]) -> Routing:
    options = network.options(node)
    served = [each for name in users_of(network, node) for each in network.options(name).prefixes]
    direct = [*NOT_INTERNET, *options.internet_bypass, *options.subnets]
    internet = Routing(senders=[*options.subnets, *served])
    internet.direct = list(collapsed([*direct, *(each.attached for each in up)]))
    if options.internet_fallback == "direct":
        # Connections that came from outside, or began while the exit was away, stay as they are.
        ips = {each.ip for each in up if not (each.ip.is_loopback or each.ip.is_link_local)}
        outside = (ip for ip in ips if owners.of(number_of(ip)) != node)
        internet.lan_sources = list(collapsed(map(ipaddress.ip_network, outside)))
    return internet


def _yield_to_attached(
    routing: Routing, owners: Owners, node: str, host: Iterable[HostAddress]
) -> None:
    clashes: dict[tuple[Subnet, str], str] = {}
    longest = Prefixes[Subnet | None]({each: each for each in owners.nodes}, None).of
    sources = []
    for ip, attached, interface, _ in host:
        if (far := longest(number_of(ip))) and owners.nodes[far] != node:
            sources.append(ipaddress.ip_network(ip))
            clashes.setdefault(
                (far, interface),
                f"{ip} on {interface} is in {far}, which belongs to {quote(owners.nodes[far])}. "
                "Packets from or for that address do not take the device.",
            )
        far = longest(number_of(attached[0]))
        while far and far.prefixlen > attached.prefixlen:
            far = _around(far, owners.nodes)
        if not far or owners.nodes[far] == node:
            continue
        # The kernel delivers to the host's own address before it reads any of our rules.
        is_own_address = attached.num_addresses == 1 and ip in attached
        if not is_own_address:
            parts = without(attached, routing.routes)
            routing.attached.update((part, attached.prefixlen) for part in parts)
            clashes[far, interface] = (
                f"{interface} is attached to {attached}, and {far} belongs to "
                f"{quote(owners.nodes[far])}. Packets for {attached} take {interface}, unencrypted."
            )
    routing.lan_sources += collapsed(sources)
    advice = "Unless this host is on that node's LAN, renumber one of the two."
    routing.clashes = [f"{text} {advice}" for text in clashes.values()]


def _around(prefix: Subnet, prefixes: Collection[Subnet]) -> Subnet | None:
    wider = (prefix.supernet(bits) for bits in range(1, prefix.prefixlen + 1))
    return next((each for each in wider if each in prefixes), None)


def without(subnet: Subnet, routes: Iterable[Subnet]) -> Iterator[Subnet]:
    """The parts of a subnet that no longer route takes from it."""
    inside = [each for each in routes if each.prefixlen > subnet.prefixlen and each[0] in subnet]
    if not inside:
        yield subnet
        return
    for half in subnet.subnets():
        if half not in inside:
            yield from without(half, inside)


def daemon_sources(
    network: Network, node: str, own: Collection[IpAddress], sockets: Collection[Address]
) -> set[UdpEnd]:
    """The sockets that the daemon has listed, and those that the file will make it open."""
    found = {
        UdpEnd(None if each.is_wildcard else each.ip, each.port)
        for each in filter(_is_routed, sockets)
    }
    listed = {each.port for each in found}
    near_ends = [network.ends(link)[0] for link in network.outgoing[node]]
    for end in filter(None, (*near_ends, network.nodes[node])):
        if end.port not in listed and _is_routed(end):
            # A daemon binds all addresses unless the file gives one that the host has.
            found.add(UdpEnd(end.ip if end.ip in own else None, end.port))
    return found


def _is_routed(end: Address) -> bool:
    """Whether a socket there can send beyond its own host or link."""
    return not (end.is_loopback or "%" in end.host)


def users_of(network: Network, node: str) -> list[str]:
    """The nodes whose exit it is."""
    return [name for name, each in network.node_options.items() if each.internet_via == node]
