"""What a network file says of IP traffic: whose addresses are whose, and which class it is in."""

import zlib
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network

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

IPV6_BIT = 1 << 128
"""Set in the number of each IPv6 address, so that both families fit in one table."""


def number_of(address: IpAddress) -> int:
    return int(address) | (IPV6_BIT if address.version == 6 else 0)


def address_of(number: int) -> IpAddress:
    return IPv6Address(number ^ IPV6_BIT) if number >= IPV6_BIT else IPv4Address(number)


def span_of(subnet: Subnet) -> range:
    first = number_of(subnet.network_address)
    return range(first, first + subnet.num_addresses)


@dataclass(frozen=True)
class MatchRule:
    """One entry of a class's `match`. A packet must fit one value of each key that has any."""

    protocols: tuple[int, ...] = ()
    ports: tuple[range, ...] = ()
    dscps: tuple[int, ...] = ()
    subnets: tuple[Subnet, ...] = ()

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
