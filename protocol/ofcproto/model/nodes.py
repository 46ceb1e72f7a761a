"""What a network file can say of a node besides its address."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import IPv6Address, ip_network

from ofcproto.model.ip import AllowRule, IpAddress, Subnet
from ofcproto.units import Rate

AUTO_CAPACITY = Rate(2.0**40)
"""Stands for `capacity = "auto"`. It is a huge rate that nobody would write in a file."""

INVITATION_BYTES = 24

# A unique local prefix (RFC 4193), with room for an IPv4 address at its end.
_IMPLIED_IPV6 = IPv6Address("fd4f:4643:79e1::")


def placeholder_key(invitation: bytes) -> bytes:
    """Until an invited node joins, it has a key whose private half nobody knows."""
    return hashlib.sha256(invitation).digest()


@dataclass(frozen=True)
class NodeOptions:
    """The keys of a `[nodes.NAME]` table."""

    public_key: bytes | None = None
    invitation: bytes | None = None
    """The id of the invitation of a node that has yet to join."""
    relay: bool = True
    """False keeps the paths of other nodes from passing through this one."""
    uplink: Mapping[str, Rate] = field(default_factory=dict)
    """The rates of the lines that its outgoing links share, by link name. "" stands for all."""
    downlink: Mapping[str, Rate] = field(default_factory=dict)
    ips: tuple[IpAddress, ...] = ()
    """Its addresses on the IP device."""
    subnets: tuple[Subnet, ...] = ()
    """What is reached through its IP device."""
    paths: int | None = None
    """The most paths that its IP traffic uses at once."""
    is_exit: bool = False
    """Whether it offers the internet to the nodes that name it."""
    internet_via: str = ""
    internet_fallback: str = "direct"
    """Where internet traffic goes while the exit cannot be reached: "direct" or "block"."""
    internet_bypass: tuple[Subnet, ...] = ()
    allow: tuple[AllowRule, ...] | None = None
    """What may be opened to it through its IP device. With None, everything may."""

    @property
    def device_ips(self) -> tuple[IpAddress, ...]:
        """Its `ips`. At either end of an exit, it has an IPv6 address even if they have none."""
        if (self.is_exit or self.internet_via) and {ip.version for ip in self.ips} == {4}:
            return (*self.ips, _IMPLIED_IPV6 + int(self.ips[0]))
        return self.ips

    @property
    def prefixes(self) -> tuple[Subnet, ...]:
        """All that is routed to it."""
        return (*self.subnets, *map(ip_network, self.device_ips))
