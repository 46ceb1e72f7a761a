"""Gives every node and link of a scenario an address on real hosts."""

from collections import defaultdict
from collections.abc import Mapping

from ofc.agent.messages import Hello
from ofc.lab.replays.testbed import parallel_links, placed
from ofcproto.errors import InputError, RunError, quote
from ofcproto.model.network import Network
from ofcproto.names import Address, parse_address


def on_hosts(network: Network, hellos: Mapping[str, Hello]) -> Network:
    """Keep the file's addresses that other hosts can reach. Elsewhere take the one ssh used."""
    pairs = [there for there, _ in network.two_way_links()]
    nodes = {node: old for node, old in network.nodes.items() if old and not old.is_loopback}
    wires = {
        link.label: link.addresses
        for link in pairs
        if link.addresses and not any(end.is_loopback for end in link.addresses)
    }
    taken = defaultdict[str, set[int]](set)
    for node, address in nodes.items():
        taken[hellos[node].host].add(address.port)
    for label, (near, far) in wires.items():
        taken[hellos[network.links[label].tail].host].add(near.port)
        taken[hellos[network.links[label].head].host].add(far.port)

    def free(node: str, host: str) -> Address:
        hello = hellos[node]
        if not (port := next((p for p in hello.free_ports if p not in taken[hello.host]), None)):
            raise RunError(f"the host of {quote(node)} needs too many ports. Spread the nodes out.")
        taken[hello.host].add(port)
        return Address(host, port)

    one_host = len({hello.host for hello in hellos.values()}) == 1
    for node in network.nodes:
        if node not in nodes:
            nodes[node] = free(node, _reached_at(node, hellos[node], one_host))
    for link in parallel_links(pairs, wires):
        near, far = (free(node, nodes[node].host) for node in (link.tail, link.head))
        wires[link.label] = (near, far)
    return placed(network, {node: nodes[node] for node in network.nodes}, wires)


def _reached_at(node: str, hello: Hello, one_host: bool) -> str:
    if hello.address:
        address = parse_address(f"[{hello.address}]" if ":" in hello.address else hello.address)
        if one_host or not address.is_loopback:
            return address.host
    raise InputError(
        f"nodes.{node}: ssh did not reach its host at an address that the others can use. "
        'Write one, as "HOST:PORT".'
    )
