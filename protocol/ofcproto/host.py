"""The whole node: its router, and the tunnel of its IP device if it has one.

A datagram, a device's packets or a timeout goes in. Datagrams come out in `outbox`, the device's
packets in `tunnel.to_device`, and events from the router's queue and the tunnel's.
"""

import math
import random
from typing import TYPE_CHECKING

from ofcproto.ip.facts import DeviceFacts
from ofcproto.model.network import Network
from ofcproto.node.clients import LocalClient
from ofcproto.node.router import Router
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train

if TYPE_CHECKING:
    from ofcproto.ip.flow import IpFlow
    from ofcproto.ip.tunnel import Tunnel

# No socket has this address, so no other client can share an endpoint with the tunnel's.
_IN_MEMORY = ("tunnel", 0)


class Host:
    """A StateMachine. The tunnel's clients reach the router in memory, and are not policed."""

    def __init__(self, router: Router, rng: random.Random) -> None:
        self.router = router
        self.outbox = router.outbox
        self.tunnel: Tunnel | None = None
        self.device_network: Network | None = None
        """What the tunnel goes by, if the device's routes follow another file than the router."""
        self._rng = rng
        self._clients: dict[Endpoint, LocalClient] = {}
        self._for_tunnel: list[tuple[Endpoint, Train]] = []

    def attach(self, facts: DeviceFacts, now: float) -> "Tunnel":
        """Begin to carry a device's packets."""
        from ofcproto.ip.tunnel import Tunnel  # with the channels, which a relay never needs

        router = self.router
        algorithm = router.network.control.algorithm
        self.tunnel = Tunnel(
            router.network, router.node, facts, self._connect, lambda _: algorithm, self._rng, now
        )
        self.tunnel.begin_flow = self._begin_flow
        return self.tunnel

    def detach(self, now: float) -> None:
        if self.tunnel:
            self.tunnel.close(now)
            self._exchange(now)
        self.tunnel = self.device_network = None

    def _connect(self, number: int) -> Endpoint:
        if (endpoint := (number, _IN_MEMORY)) not in self._clients:
            self._clients[endpoint] = LocalClient(endpoint, self._for_tunnel, is_policed=False)
        return endpoint

    def _begin_flow(self, flow: "IpFlow", now: float) -> None:
        flow.begin(self.router.network.control.algorithm, self.router, now)

    def send_packets(self, packets: list[bytes], now: float) -> None:
        """Take packets that were read from the device."""
        if self.tunnel:
            self._follow_file(self.tunnel, now)
            self.tunnel.send_packets(packets, now)
            self._exchange(now)

    def receive(self, train: Train, sender: Endpoint, now: float) -> None:
        self.router.receive(train, sender, now)
        if self._for_tunnel:
            self._exchange(now)

    @property
    def deadline_s(self) -> float:
        if self._for_tunnel:
            return -math.inf
        if self.tunnel:
            return min(self.router.deadline_s, self.tunnel.deadline_s)
        return self.router.deadline_s

    def poll(self, now: float) -> None:
        self.router.poll(now)
        if self.tunnel:
            self.tunnel.poll(now)
        self._exchange(now)

    def _follow_file(self, tunnel: "Tunnel", now: float) -> None:
        if tunnel.network is not (network := self.device_network or self.router.network):
            tunnel.configure(network, now)

    def _exchange(self, now: float) -> None:
        """Pass trains between the router and the tunnel, until neither has any for the other."""
        if (tunnel := self.tunnel) is None:
            self._for_tunnel.clear()
            return
        self._follow_file(tunnel, now)
        while tunnel.outbox or self._for_tunnel:
            for endpoint, train in _taken(tunnel.outbox):
                self.router.receive_from(self._clients[endpoint], train, now)
            for endpoint, train in _taken(self._for_tunnel):
                tunnel.receive(train, endpoint, now)


def _taken(outbox: list[tuple[Endpoint, Train]]) -> list[tuple[Endpoint, Train]]:
    trains = outbox.copy()
    outbox.clear()
    return trains
