"""Which destinations a host routes into its IP device, and over how many paths they are sent."""

import ipaddress
from collections.abc import Collection, Iterator

from ofcproto.model.ip import IpAddress, Subnet
from ofcproto.model.network import Network
from ofcproto.model.routes import shortest_paths

# Unless the file gives a number. Each path costs probes, whether or not it is needed.
_MOST_PATHS = 4


def device_routes(
    network: Network, node: str, attached: Collection[Subnet], learnt: Collection[IpAddress]
) -> set[Subnet]:
    """The other nodes' addresses and subnets, less what must be reached without the device.

    That is the subnets to which the host is `attached`, and its daemon's neighbours: those whose
    addresses are in the file, and those that have been `learnt`. The neighbours are cut out of the
    routes, because a rule or a route that led round the device would outlive a killed process.
    """
    ends = [network.ends(link)[1] for link in network.outgoing[node]]
    neighbours = {end.ip for end in ends if end and end.ip}.union(learnt)
    # The kernel prefers an attached subnet to any wider route, but not to the parts of one.
    holes = [each for each in neighbours if not any(each in subnet for subnet in attached)]
    families = {address.version for address in network.options(node).ips}
    routes: set[Subnet] = set()
    for name, options in network.node_options.items():
        if name != node:
            routes.update(map(ipaddress.ip_network, options.ips))
            for subnet in options.subnets:
                parts = _without(subnet, holes)
                routes.update(p for p in parts if not any(_within(p, each) for each in attached))
    return {route for route in routes if route.version in families}


def _within(inner: Subnet, outer: Subnet) -> bool:
    return inner.network_address in outer and inner.prefixlen >= outer.prefixlen


def _without(subnet: Subnet, holes: list[IpAddress]) -> Iterator[Subnet]:
    if not (inside := [hole for hole in holes if hole in subnet]):
        yield subnet
    elif subnet.num_addresses > 1:
        for half in subnet.subnets():
            yield from _without(half, inside)


def path_count(network: Network, node: str, to: str) -> int:
    """Paths with the fewest hops are bonded. Longer ones are left for failover."""
    if limits := [n for each in (node, to) if (n := network.options(each).paths)]:
        return min(limits)
    paths = shortest_paths(network, node, to, _MOST_PATHS)
    return sum(len(path) == len(paths[0]) for path in paths) or 1
