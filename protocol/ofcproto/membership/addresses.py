"""Hands out addresses on the IP device."""

import ipaddress
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from ofcproto.config.ip import parse_ips
from ofcproto.errors import InputError, quote
from ofcproto.model.ip import IpAddress, Subnet, collapsed
from ofcproto.model.network import Network

# The second is for a founder whose own address lies in the first, or a LAN that holds all of it.
_POOLS = (ipaddress.ip_network("10.77.0.0/16"), ipaddress.ip_network("172.27.0.0/16"))
# Most versions of a long-lived file are edits, and a guess should leave room in the founder's /24.
_MAX_GUESSED = 100


def first_ip(daemon: IpAddress | None) -> IpAddress:
    return next(pool for pool in _POOLS if not (daemon and daemon in pool))[1]


def held_ips(network: Network) -> list[Subnet]:
    options = network.node_options.values()
    return [ipaddress.ip_network(address) for each in options for address in each.ips]


def guessed_ips(network: Network, version: int) -> Iterator[Subnet]:
    """The addresses that nodes may have had before this version, if it has no history.

    They were handed out in order after the founder's, and each took two versions: an invitation,
    and a join or a withdrawal.
    """
    waiting = sum(1 for each in network.node_options.values() if each.invitation)
    count = min((version - 1 + waiting) // 2, _MAX_GUESSED)
    for founder in network.options(next(iter(network.nodes))).ips:
        with suppress(ipaddress.AddressValueError):
            yield from (ipaddress.ip_network(founder + step) for step in range(1, count + 1))


def next_ips(
    network: Network, beside: str, avoided: Iterable[IpAddress | Subnet]
) -> list[IpAddress]:
    """For each family that the node `beside` has, the next address that nothing refers to."""
    own = network.options(beside).ips
    ends = (network.ends(link)[0] for link in network.links.values())
    daemons = [end.ip for end in (*ends, *network.nodes.values()) if end and end.ip]
    # A rule whose subnet holds this node too is meant for the whole network.
    ruled = (subnet for _, rule in network.match_rules for subnet in rule.subnets)
    taken = collapsed(
        [
            *held_ips(network),
            *map(ipaddress.ip_network, [*avoided, *daemons]),
            *(subnet for each in network.node_options.values() for subnet in each.subnets),
            *(subnet for subnet in ruled if not any(address in subnet for address in own)),
        ]
    )
    found: dict[int, IpAddress] = {}
    for address in own:
        free = _first_free(address, taken)
        # What follows a private range is somebody's on the internet.
        if free and free.is_global and not address.is_global:
            spare = _first_free(_POOLS[1][0], taken)
            free = spare if spare and spare in _POOLS[1] and address.version == 4 else None
        if free:
            found.setdefault(address.version, free)
    for address in own:
        if address.version not in found:
            raise InputError(
                f"nodes.{beside}.ip: a newcomer gets the next free address after {address}, and "
                f'there is none. Give {quote(beside)} a lower one, such as "10.77.0.1".'
            )
    return list(found.values())


def _first_free(address: IpAddress, taken: Sequence[Subnet]) -> IpAddress | None:
    with suppress(ipaddress.AddressValueError, InputError):  # the end of what can be routed
        while True:
            if subnet := next((each for each in taken if address in each), None):
                address = subnet.broadcast_address
            # Some programs take an address that ends in 0 or 255 for a broadcast.
            elif address.packed[-1] not in (0, 255):
                return parse_ips(str(address))[0]
            address += 1
    return None
