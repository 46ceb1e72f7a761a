"""IP packets between hosts a and b on a virtual clock: through the IP device, or on the bare line.

A path has `clock`, `mtu`, `send(node, packet)`, and in `ports` a handler for each node and port.
"""

import heapq
import itertools
from functools import partial

from ofcproto.ip.headers import IP_AT
from ofcproto.ip.sender import mtu_for
from tests.support.bottleneck import Shaped
from tests.support.ip_packets import with_ips

ETHERNET_BYTES = 14
_PORT = slice(IP_AT + 22, IP_AT + 24)


class Clock:
    """The part of a `Net` that programs need."""

    def __init__(self):
        self.now, self._due, self._order = 0.0, [], itertools.count()

    def call_at(self, time_s, action):
        heapq.heappush(self._due, (max(time_s, self.now), next(self._order), action))

    def run(self, duration_s):
        end_s = self.now + duration_s
        while self._due and self._due[0][0] <= end_s:
            self.now, _, action = heapq.heappop(self._due)
            action()
        self.now = end_s


class _Path:
    def __init__(self, clock, mtu):
        self.clock, self.mtu, self.ports = clock, mtu, {}

    def _arrive(self, node, delay_s, packet):
        handler = self.ports[node, int.from_bytes(packet[_PORT])]
        self.clock.call_at(self.clock.now + delay_s, partial(handler, packet))


class Bare(_Path):
    """No tunnel. Given a `Net` as its clock, it can share queues with that net's daemons."""

    def __init__(self, queues, delay_s=0.02, clock=None):
        super().__init__(clock or Clock(), 1500 - ETHERNET_BYTES)
        self._queues, self._delay_s = queues, delay_s

    def send(self, node, packet):
        ends, size = "ab" if node == "a" else "ba", len(packet) - IP_AT + ETHERNET_BYTES
        queue = self._queues.get(ends)
        if (wait_s := queue.serve(size, self.clock.now) if queue else 0.0) is not None:
            self._arrive(ends[1], wait_s + self._delay_s, packet)


class Tunnel(_Path):
    """Keyed daemons with IP devices, and one link or two, as `queues` has "ab" or "ab1" too.

    Packets marked EF are in the class `high`, and port 873 is in `low`. `high` has more of that
    class's keys, and `links` more of each link's.
    """

    def __init__(self, queues, delay_s=0.02, seed=0, capacity="auto", high=None, links=({}, {})):
        links = [
            {"between": ["a", "b"], "name": f"line{number}", "capacity": capacity} | links[number]
            for number in range(1 + ("ab1" in queues))
        ]
        classes = {
            "high": {"match": {"dscp": "ef"}} | (high or {}),
            "low": {"match": {"port": 873}},
        }
        document = {"nodes": {}, "links": links, "classes": classes}
        document = with_ips(document, packet_size=1400, key_file="key")
        self.shaped = Shaped(document, queues, delay_s, seed)
        net = self.shaped.net
        super().__init__(net, mtu_for(net.network.packet_size))
        self._devices = {node: net.device(node) for node in "ab"}
        for node, device in self._devices.items():
            device.on_packet = partial(self._arrive, node, 0.0)
        net.run(1)

    def send(self, node, packet):
        self._devices[node].send(packet)
