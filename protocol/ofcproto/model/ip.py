"""What a network file says of IP traffic: whose addresses are whose, and which class it is in."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from ipaddress import (
    IPv4Address,
    IPv4Network,
    IPv6Address,
    IPv6Network,
    collapse_addresses,
    ip_network,
)

IpAddress = IPv4Address | IPv6Address
Subnet = IPv4Network | IPv6Network

ICMP, TCP, UDP, ICMPV6, SCTP, UDP_LITE = 1, 6, 17, 58, 132, 136
WITH_PORTS = frozenset({TCP, UDP, SCTP, UDP_LITE})
PROTOCOLS = {"icmp": ICMP, "tcp": TCP, "udp": UDP, "gre": 47, "esp": 50, "sctp": SCTP}
DSCPS = (
    {f"cs{n}": 8 * n for n in range(8)}
    | {f"af{n}{drop}": 8 * n + 2 * drop for n in range(1, 5) for drop in range(1, 4)}
    | {"le": 1, "va": 44, "ef": 46}
)

ON_LINK = tuple(map(ip_network, ("169.254.0.0/16", "224.0.0.0/3", "fe80::/10", "ff00::/8")))
"""Link-local, multicast and broadcast addresses."""
_PRIVATE = "10.0.0.0/8 100.64.0.0/10 172.16.0.0/12 192.168.0.0/16 fc00::/7 fec0::/10 64:ff9b:1::/48"
PRIVATE = tuple(map(ip_network, _PRIVATE.split()))
# The last holds IPv6's loopback, and the IPv4 addresses that IPv6 can embed.
_OWN_HOST = tuple(map(ip_network, ("0.0.0.0/8", "127.0.0.0/8", "::/64")))
NO_HOST = (*ON_LINK, *_OWN_HOST)
"""Addresses that no router leads to."""
NOT_INTERNET = (*NO_HOST, *PRIVATE)
ECHO_PORT = 7
"""An exit that works sends back the UDP packets that its users send to this port of its `ip`."""

IPV6_BIT = 1 << 128
"""Set in the number of each IPv6 address, so that both families fit in one table."""


def number_of(address: IpAddress) -> int:
    return int(address) | (IPV6_BIT if address.version == 6 else 0)


def address_of(number: int) -> IpAddress:
    return IPv6Address(number ^ IPV6_BIT) if number >= IPV6_BIT else IPv4Address(number)


def span_of(subnet: Subnet) -> range:
    first = number_of(subnet.network_address)
    return range(first, first + subnet.num_addresses)


def collapsed(subnets: Iterable[Subnet]) -> tuple[Subnet, ...]:
    """The same addresses in as few prefixes as can be."""
    found = list(subnets)
    return (
        *collapse_addresses(each for each in found if isinstance(each, IPv4Network)),
        *collapse_addresses(each for each in found if isinstance(each, IPv6Network)),
    )


@dataclass(frozen=True)
class MatchRule:
    """One entry of a class's `match`. A packet must fit one value of each key that has any."""

    protocols: tuple[int, ...] = ()
    ports: tuple[range, ...] = ()
    dscps: tuple[int, ...] = ()
    subnets: tuple[Subnet, ...] = ()

    def fits(
        self, source: int, to: int, protocol: int, source_port: int, port: int, dscp: int
    ) -> bool:
        """A port or a subnet may be at either end."""
        return (
            (not self.protocols or (ICMP if protocol == ICMPV6 else protocol) in self.protocols)
            and (not self.dscps or dscp in self.dscps)
            and (not self.ports or any(source_port in r or port in r for r in self.ports))
            and (not self.subnets or any(source in span or to in span for span in self._spans))
        )

    @cached_property
    def _spans(self) -> list[range]:
        return list(map(span_of, self.subnets))

    def key(self, traffic_class: str) -> int:
        """Names the rule between processes, which may have read different versions of the file."""
        return zlib.crc32(f"{traffic_class} {self}".encode())

    def __str__(self) -> str:
        protocols, dscps = ({v: k for k, v in names.items()} for names in (PROTOCOLS, DSCPS))
        keys: dict[str, list[object]] = {
            "protocol": [protocols.get(each, each) for each in self.protocols],
            "port": [f"{r[0]}-{r[-1]}" if len(r) > 1 else r[0] for r in self.ports],
            "dscp": [dscps.get(each, each) for each in self.dscps],
            "subnet": list(self.subnets),
        }
        return ", ".join(f"{key} {' or '.join(map(str, v))}" for key, v in keys.items() if v)


@dataclass(frozen=True)
class AllowRule:
    """One entry of a node's `allow`. Its ports are those that are opened, and not the caller's."""

    callers: tuple[str, ...] = ()
    """The nodes that may open it. With none, every node may."""
    match: MatchRule = MatchRule()

    def __str__(self) -> str:
        callers = f"from {' or '.join(self.callers) or 'any node'}"
        return ", ".join(filter(None, (callers, str(self.match))))
