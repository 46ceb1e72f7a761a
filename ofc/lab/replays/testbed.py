"""Testbeds give the nodes of a local replay their addresses. The simplest uses loopback."""

import dataclasses
import socket
from collections.abc import Container, Iterable, Iterator
from contextlib import ExitStack

from ofcproto.model.network import Link, Network
from ofcproto.names import Address
from ofcproto.wire.packets import SEAL_BYTES


class Testbed:
    """The network environment in which a local replay's processes run."""

    network: Network
    """The scenario's network, with an address for everything."""

    def prefix(self, node: str) -> list[str]:
        """What to put before a command to run it on a node."""
        return []

    def close(self) -> None:
        """Remove whatever was set up."""


def datagram_bytes(network: Network) -> int:
    """The UDP payload of a full packet between two daemons."""
    return network.packet_size + (SEAL_BYTES if network.is_keyed else 0)


def parallel_links(links: Iterable[Link], addressed: Container[str]) -> Iterator[Link]:
    """The links that cannot use their nodes' addresses, because an earlier one does."""
    joined = set()
    for link in (link for link in links if link.label not in addressed):
        if (ends := frozenset((link.tail, link.head))) in joined:
            yield link
        joined.add(ends)


def placed(
    network: Network, nodes: dict[str, Address], wires: dict[str, tuple[Address, Address]]
) -> Network:
    """Give a network other addresses, but keep the overheads that its own implied."""
    links: dict[str, Link] = {}
    for there, back in network.two_way_links():
        ends = wires.get(there.label)
        overhead = network.line(there).overhead
        for link, addresses in ((there, ends), (back, ends and (ends[1], ends[0]))):
            links[link.label] = dataclasses.replace(link, addresses=addresses, overhead=overhead)
    return dataclasses.replace(network, nodes=dict(nodes), links=links)


class Loopback(Testbed):
    """Keeps a scenario's addresses if they are all on loopback, and otherwise picks free ports."""

    def __init__(self, network: Network) -> None:
        pairs = [there for there, _ in network.two_way_links()]
        given = [address for address in network.nodes.values() if address]
        given += [address for link in pairs for address in link.addresses or ()]
        keep = all(address.is_loopback for address in given)
        ipv6 = keep and bool(given) and all(":" in address.host for address in given)

        # The sockets stay open until all are chosen, so that no port comes up twice.
        with ExitStack() as held:

            def free() -> Address:
                family, host = (socket.AF_INET6, "::1") if ipv6 else (socket.AF_INET, "127.0.0.1")
                sock = held.enter_context(socket.socket(family, socket.SOCK_DGRAM))
                sock.bind((host, 0))
                return Address(host, sock.getsockname()[1])

            nodes = {name: old if keep and old else free() for name, old in network.nodes.items()}
            wires = {link.label: link.addresses for link in pairs if keep and link.addresses}
            wires |= {link.label: (free(), free()) for link in parallel_links(pairs, wires)}
        self.network = placed(network, nodes, wires)
