"""A daemon's neighbours, found by link, by hop or by address."""

import random
from collections.abc import Mapping, Sequence

from ofcproto.model.network import Network
from ofcproto.names import fold
from ofcproto.node.counters import Counters
from ofcproto.node.events import EventQueue
from ofcproto.node.faults import FaultLog
from ofcproto.node.neighbour.address import NeighbourAddress
from ofcproto.node.neighbour.identity import Identity
from ofcproto.node.neighbour.neighbour import Neighbour
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train


class NeighbourTable(dict[str, Neighbour]):
    """One neighbour for each link that leaves this node, by the link's label."""

    def __init__(
        self,
        outbox: list[tuple[Endpoint, Train]],
        counters: Counters,
        events: EventQueue,
        rng: random.Random,
    ) -> None:
        self.by_endpoint: dict[Endpoint, Neighbour] = {}
        self.relays = True
        """Whether packets may pass from one neighbour to another."""
        self._by_hop: dict[str, Neighbour] = {}
        self._outbox = outbox
        self._counters = counters
        self._events = events
        self._rng = rng

    def at_hop(self, hop: str) -> Neighbour | None:
        return self._by_hop.get(fold(hop))

    def configure(
        self,
        network: Network,
        node: str,
        endpoints: Mapping[str, Sequence[Endpoint]],
        keys: Sequence[bytes],
        now: float,
    ) -> set[Neighbour]:
        """Follow the network file, and return the neighbours that it no longer has."""
        self.relays = network.options(node).relay
        old = dict(self)
        self.clear()
        for link in network.outgoing[node]:
            if neighbour := old.pop(link.label, None):
                neighbour.address.endpoints = endpoints[link.label]
                neighbour.configure(network, link)
            else:
                address = NeighbourAddress(endpoints[link.label], self._outbox)
                identity, faults = Identity(self._counters), FaultLog(self._counters, self._events)
                neighbour = Neighbour(
                    network, link, address, identity, self._events, faults, self._rng, now
                )
            neighbour.identity.set_keys(link, keys, now)
            self[link.label] = neighbour
        self._by_hop = {fold(each.link.hop): each for each in self.values()}
        self.by_endpoint = {at: each for each in self.values() for at in each.address.endpoints}
        return set(old.values())
