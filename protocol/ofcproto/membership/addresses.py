"""Hands out addresses on the IP device."""

import ipaddress
from collections.abc import Iterable

from ofcproto.model.ip import IpAddress
from ofcproto.model.network import Network

# The second is for a founder whose own address lies in the first.
_POOLS = (ipaddress.ip_network("10.77.0.0/16"), ipaddress.ip_network("172.27.0.0/16"))


def first_ip(daemon: IpAddress | None) -> IpAddress:
    return next(pool for pool in _POOLS if not (daemon and daemon in pool))[1]


def next_ips(network: Network, beside: str, avoided: Iterable[IpAddress]) -> list[IpAddress]:
    """For each family that the node `beside` has, the next address that the file does not use."""
    options = network.node_options.values()
    ends = (network.ends(link)[0] for link in network.links.values())
    taken = {*avoided, *(address for each in options for address in each.ips)}
    taken |= {end.ip for end in ends if end and end.ip}
    subnets = [subnet for each in options for subnet in each.subnets]
    found: dict[int, IpAddress] = {}
    for address in network.options(beside).ips:
        while True:
            if subnet := next((each for each in subnets if address in each), None):
                address = subnet.broadcast_address
            # Some programs take an address that ends in 0 or 255 for a broadcast.
            elif address not in taken and address.packed[-1] not in (0, 255):
                break
            address += 1
        found.setdefault(address.version, address)
    return list(found.values())
