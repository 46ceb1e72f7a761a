"""IP packets between hosts a and b on a virtual clock: through the IP device, or on the bare line.

A path has `clock`, `mtu`, `send(node, packet)`, and in `ports` a handler for each node and port.
"""

import heapq
import itertools
from functools import partial

from ofcproto.channel.acceptor import Acceptor
from ofcproto.channel.connector import Connector
from ofcproto.channel.reasons import FINISHED
from ofcproto.channel.states import ChannelState
from ofcproto.ip.gateway import Gateway
from ofcproto.ip.headers import IP_AT
from ofcproto.ip.receiver import PacketReceiver
from ofcproto.ip.routes import path_count
from ofcproto.ip.sender import PacketSender, mtu_for
from ofcproto.laws.utilities import Preference
from ofcproto.names import IP_PORT
from ofcproto.wire.messages import Listen, Open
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
        self._devices = {node: Device(net, node, partial(self._arrive, node, 0.0)) for node in "ab"}
        net.run(1)

    def send(self, node, packet):
        self._devices[node].send(packet)


class Device:
    """A node's IP device. `send` gives it a packet, and it calls `write` with those that arrive.

    Only this class knows how the device is built. It does what `ofc up` does.
    """

    IDLE_S = 10.0

    def __init__(self, net, node, write):
        self._net, self._node, self._daemon = net, node, (0, net.address(node))
        self._gateway = Gateway(net.network, node, write, net.now)
        self._flows = {}
        net._attach(_Listener(self._daemon, self._gateway, net.network.control.algorithm, net.now))

    def send(self, packet):
        net = self._net
        if not (found := self._gateway.outgoing(packet, net.now)):
            return
        key = to, traffic_class = found[:2]
        if key not in self._flows or self._flows[key].is_closed:
            request = Open(
                net._rng.getrandbits(32),
                f"ip-{traffic_class}",
                to,
                IP_PORT,
                "log",
                1.0,
                payload_kind="ip",
                paths=path_count(net.network, self._node, to),
                traffic_class=traffic_class,
            )
            sender = PacketSender(net.network.packet_size, 0, self._gateway.counters)
            flow = self._flows[key] = net._attach(_Flow(self._daemon, request, sender, net))
            flow.address = next(reversed(net._machines))
        flow = self._flows[key]
        flow.used_s = net.now
        flow.sender.add(*found[2:], net.now)
        net.wake(flow.address)


class _Flow(Connector):
    def __init__(self, daemon, request, sender, net):
        super().__init__(daemon, request, 15.0, net.now)
        self.sender, self.used_s, self.is_closed = sender, net.now, False
        self._net, self._is_attached = net, False

    def receive(self, run, sender, now):
        super().receive(run, sender, now)
        if self.welcome and not self.channel:
            self.start(self._net.network.control.algorithm, Preference(), now)
        if not self._is_attached and self.channel and self.channel.state is ChannelState.OPEN:
            self.sender.attach(self.channel)
            self._is_attached = True

    def poll(self, now):
        if self.channel and (self.channel.closed or now > self.used_s + Device.IDLE_S):
            self.channel.abandon(FINISHED, now)
            self.is_closed = True
            self._net.kill(self)
        else:
            super().poll(now)


class _Listener(Acceptor):
    def __init__(self, daemon, gateway, algorithm, now):
        super().__init__(daemon, Listen(IP_PORT, "ip"), lambda _: algorithm, 15.0, now)
        self._gateway = gateway

    def _accept(self, number, probe, route, now):
        if channel := super()._accept(number, probe, route, now):
            deliver = partial(self._gateway.incoming, route.hops[0])
            counters = self._gateway.counters
            channel.carrier = PacketReceiver(channel.room, channel.subflows, deliver, counters)
        return channel
