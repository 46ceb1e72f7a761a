"""The addresses that a node offers another, and which of the other's it is willing to try."""

from collections.abc import Iterator, Mapping, Sequence
from ipaddress import IPv4Interface, IPv6Interface, ip_address
from typing import NamedTuple

from ofcproto import limits
from ofcproto.model.ip import NO_HOST, IpAddress
from ofcproto.names import Address
from ofcproto.node.neighbour import Neighbour
from ofcproto.peer.endpoint import address_of
from ofcproto.wire.escapes import Candidate, Introduction
from ofcproto.wire.state_machine import Endpoint

# Lower ports are those of a host's own services. The kernel never picks one.
_FIRST_PORT = 1024


def as_candidate(endpoint: Endpoint) -> Candidate:
    host, port = endpoint[1][:2]
    return ip_address(host).packed, port


def _is_routable(ip: IpAddress) -> bool:
    return not any(ip in each for each in NO_HOST)


class Site(NamedTuple):
    """Where this host is now."""

    interfaces: Sequence[IPv4Interface | IPv6Interface] = ()
    sockets: Mapping[int, int] = {}
    """For each IP version, a socket that follows the host's routes."""
    ports: Mapping[int, int] = {}
    """Of each socket."""

    @property
    def ips(self) -> list[IpAddress]:
        """Those that another host might reach."""
        return [each.ip for each in self.interfaces if _is_routable(each.ip)]

    def candidates(
        self, sockets: Mapping[int, int], hidden: Sequence[IpAddress]
    ) -> Iterator[Candidate]:
        """This host's own. Each IP version has half of the places."""
        ips = [ip for ip in self.ips if ip not in hidden]
        for version, index in sockets.items():
            for ip in [ip for ip in ips if ip.version == version][: limits.CANDIDATES // 2]:
                yield ip.packed, self.ports[index]

    def is_on_lan(self, ip: IpAddress) -> bool:
        return ip.is_loopback or any(ip in each.network for each in self.interfaces)

    def endpoints(
        self, message: Introduction, relay: Neighbour, listed: Address | None
    ) -> Iterator[Endpoint]:
        """Those of a message's addresses that are safe to try, each with the socket to use.

        `relay` has brought the message, and `listed` is its sender's address in the file.
        """
        assert relay.address.current
        own, relay_at = self.ips, address_of(relay.address.current)
        # A NAT has mapped the relay's socket, and the other node has been told of that mapping.
        outward = {6 if relay.address.is_ipv6 else 4: relay.address.current[0]}
        wan_sockets = {**(relay.address.candidates.sockets or self.sockets), **outward}
        for candidate in dict.fromkeys(filter(None, (*message.candidates, message.seen))):
            if len(candidate[0]) not in (4, 16):
                continue
            ip, port, is_seen = ip_address(candidate[0]), candidate[1], candidate == message.seen
            if ip.is_loopback:  # only on the word of a relay that is on this host itself
                is_safe = is_seen and relay_at.is_loopback and len(message.hops) == 3
            else:
                has_version = any(each.version == ip.version for each in own)
                # Another LAN may use the same private addresses, and so this host's own.
                is_safe = has_version and _is_routable(ip) and ip not in own
            sockets = self.sockets if self.is_on_lan(ip) and not is_seen else wan_sockets
            is_allowed = port >= _FIRST_PORT or (listed and listed.port == port)
            if is_safe and is_allowed and ip.version in sockets:
                scope = (0, 0) if ip.version == 6 else ()
                yield sockets[ip.version], (str(ip), port, *scope)
