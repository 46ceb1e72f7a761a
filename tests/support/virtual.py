"""Routers, sources and sinks that exchange real packets on a virtual clock."""

import hashlib
import heapq
import itertools
import math
import random
from collections import defaultdict

from msgspec import structs

from ofcproto.client.sink import Sink
from ofcproto.client.source import Source, State
from ofcproto.config.reader import read_scenario
from ofcproto.crypto.keys import format_public_key, public_key_of
from ofcproto.errors import OfcError
from ofcproto.host import Host
from ofcproto.ip.facts import DeviceFacts
from ofcproto.laws.utilities import Preference
from ofcproto.node.router import Router
from ofcproto.peer.endpoint import Candidates
from ofcproto.wire import trains
from ofcproto.wire.messages import Open

HOP_S = 50e-6
KEY = bytes(range(32))
"""Of a network whose document has a `key_file`."""


def private_key_of(node):
    return hashlib.sha256(node.encode()).digest()


def with_node_keys(document, dialling=(), only=None):
    """Give the nodes public keys, and give addresses to all but those that are `dialling`."""
    nodes = {}
    for number, (node, old) in enumerate(document["nodes"].items(), start=1):
        nodes[node] = table = dict(old) if isinstance(old, dict) else {}
        if only is None or node in only:
            table["public_key"] = format_public_key(public_key_of(private_key_of(node)))
        if node not in dialling:
            table["address"] = f"192.0.2.{number}"
    return document | {"nodes": nodes}


class Device:
    """A node's IP device. Set `on_packet` to be given what would go into `received`."""

    def __init__(self, net, node, tunnel):
        self.tunnel, self.received = tunnel, []
        self.on_packet = self.received.append
        self._net, self._node = net, node

    def send(self, packet):
        address = self._net.address(self._node)
        self._net._fly(0.0, None, address, packet)


class Net:
    """`tamper(sender, receiver, packet)` may return the (delay, packet) pairs to deliver instead.

    It sees only what passes between daemons. If any node has an address in the document, those
    that have none must dial. Parallel links have sockets 0, 1 and so on, in the file's order.
    """

    def __init__(self, document, seed=0, clock_offsets=None):
        self.network = read_scenario(document).network
        self.now = 0.0
        self.tamper = None
        self.socket = 0
        """The one that the packet shown to `tamper` has left by."""
        self.on_send = None
        """Is shown each train that a client sends."""
        self.expects_faults = False
        self.failures = {}
        self.routers = {}
        self.hosts = {}
        self._devices = {}
        self.elsewhere = []
        """The (address, packet) pairs that daemons have sent to where nobody is."""
        self._public = {}
        self._rng = random.Random(seed)
        self._offsets = clock_offsets or {}
        self._machines = {}
        self._events = defaultdict(list)
        self._flying = []
        self._order = itertools.count()
        self._steps = itertools.count()
        self._names = {self.address(node): node for node in self.network.nodes}
        for node in self.network.nodes:
            self.start_router(node)

    def address(self, node):
        return (f"192.0.2.{list(self.network.nodes).index(node) + 1}", 7400)

    def _configuration(self, node, network, keys):
        network = network or self.network
        is_lab = not any(network.nodes.values())
        sockets, neighbours = defaultdict(itertools.count), {}
        for link in network.outgoing[node]:
            endpoint = next(sockets[link.head]), self.address(link.head)
            neighbours[link.label] = Candidates(
                [endpoint] if is_lab or network.nodes[link.head] else []
            )
        keys = keys or ([KEY] if network.key_file else [])
        private_key = network.options(node).public_key and private_key_of(node)
        return network, neighbours, keys, self.now + self._offsets.get(node, 0), private_key

    def move(self, node, address):
        """Put a daemon behind a NAT, which gives it this address and forgets any earlier one."""
        self._public[self.address(node)] = address

    def start_router(self, node, network=None, keys=()):
        network, neighbours, keys, now, private_key = self._configuration(node, network, keys)
        self.routers[node] = Router(
            network, node, neighbours, now, self._rng, keys, private_key=private_key
        )
        self._machines[self.address(node)] = self.routers[node]

    def device(self, node):
        """Give a node an IP device. A restarted node has none."""
        router = self.routers[node]
        self.hosts[node] = self._machines[self.address(node)] = host = Host(router, self._rng)
        tunnel = host.attach(DeviceFacts("ofc0"), self.now + self._offsets.get(node, 0))
        self._devices[host] = Device(self, node, tunnel)
        return self._devices[host]

    def reload(self, node, document=None, keys=()):
        network = document and read_scenario(document).network
        self.routers[node].configure(*self._configuration(node, network, keys))
        self._step(self.address(node))

    def events(self, node):
        """All that a node's daemon has reported since it started."""
        router = self.routers[node]
        self._events[router] += iter(router.events.next, None)
        if (host := self.hosts.get(node)) and host.tunnel:
            self._events[router] += iter(host.tunnel.events.next, None)
        return self._events[router]

    def warnings(self, node):
        return [event.text for event in self.events(node) if event.is_warning]

    def is_empty(self, node):
        """Whether a daemon holds no state for any flow or client."""
        router = self.routers[node]
        return not (router.circuits or router.clients.registered or router.clients.listeners)

    def kill(self, machine):
        self._machines = {
            key: each
            for key, each in self._machines.items()
            if machine not in (each, getattr(each, "router", each))
        }

    def _attach(self, client):
        self._machines["127.0.0.1", 1024 + next(self._order)] = client
        return client

    def sink(self, node, port=1):
        sink = self._attach(Sink((0, self.address(node)), port, 15.0, self.now))
        self.run(0.001)
        return sink

    def source(self, ends, port=1, name="s", kind=Source, hops=(), class_="", paths=1, **wishes):
        preference = Preference(**wishes)
        # The 1 keeps it apart from circuits that a subclass draws from the same seed.
        circuit = self._rng.getrandbits(32) ^ 1
        request = Open(circuit, name, ends[1], port, preference.utility, preference.weight, hops)
        request = structs.replace(
            request.with_preference(preference), traffic_class=class_, paths=paths
        )
        source = self._attach(kind((0, self.address(ends[0])), request, 15.0, self.now))
        self.run(0.001)
        if source.welcome:
            demand = preference.demand(self.network.unit_bps)
            source.start(self.network.control.algorithm, demand, self.now)
        return source

    def finish(self, source):
        source.close(self.now)
        while source.state is not State.DONE:
            self.run(0.05)
        return source.summary(self.now)

    def inject(self, node, packet, sender):
        """Hand a router one datagram."""
        self._fly(0.0, (0, sender), self.address(node), trains.Train.single(packet))
        self.run(0.0)

    def received_bps(self, sink, duration_s):
        sink.take_interval(self.now)
        self.run(duration_s)
        return {row["flow"]: row["received_bps"] for row in sink.take_interval(self.now)[0]}

    def _behind(self, public):
        """The daemon that a packet to this address reaches, if any."""
        if public in self._names and public not in self._public:
            return public
        return next((inside for inside, at in self._public.items() if at == public), None)

    def _offset(self, address):
        return self._offsets.get(self._names.get(address), 0)

    def _fly(self, delay_s, sender, receiver, train):
        heapq.heappush(
            self._flying, (self.now + delay_s, next(self._order), sender, receiver, train)
        )

    def call_at(self, time_s, action):
        heapq.heappush(self._flying, (max(time_s, self.now), next(self._order), None, None, action))

    def wake(self, address):
        """Poll a machine that an action of `call_at` has changed."""
        self._fly(0.0, None, address, None)

    def run(self, duration_s):
        end_s = self.now + duration_s
        deadlines = {address: self._deadline_s(address) for address in self._machines}
        while True:
            address = min(deadlines, key=deadlines.get)
            deadline_s = deadlines[address]
            arrival_s = self._flying[0][0] if self._flying else math.inf
            if min(deadline_s, arrival_s) > end_s:
                self.now = end_s
                return
            if arrival_s <= deadline_s:
                self.now, _, sender, address, train = heapq.heappop(self._flying)
                if address is None:
                    train()
                    continue
                self._step(address, train, sender)
            else:
                self.now = max(self.now, deadline_s + 1e-9)
                self._step(address)
            deadlines[address] = self._deadline_s(address)

    def _deadline_s(self, address):
        machine = self._machines.get(address)
        return machine.deadline_s - self._offset(address) if machine else math.inf

    def _step(self, address, train=None, sender=None):
        if (machine := self._machines.get(address)) is None:
            return
        now = self.now + self._offset(address)
        try:
            if train is None:
                machine.poll(now)
            elif sender is None:
                if machine in self._devices:
                    machine.send_packets([train], now)
            else:
                for run in trains.split(*train):
                    machine.receive(run, sender, now)
        except OfcError as error:
            self.failures[machine] = (self.now, error)
            self.kill(machine)
        if device := self._devices.get(machine):
            packets, device.tunnel.to_device[:] = device.tunnel.to_device.copy(), []
            for packet in packets:
                device.on_packet(packet)
            machine = machine.router
        if isinstance(machine, Router) and machine.counters["internal_error"]:
            # A router survives its own exceptions, which must not hide them from a test.
            faults = (each for each in self.events(machine.node) if each.code == "internal_error")
            if not self.expects_faults:
                raise next(faults).error
        if isinstance(machine, Router) and next(self._steps) % 16 == 0:
            # A link's deadline is read only after it has been touched, which is easily forgotten.
            links = [*machine.neighbours.values(), *machine.lines.values()]
            assert all(machine.deadline_s <= each.deadline_s for each in links)
            for each in machine.circuits.values():
                parts = each.upstream, each.downstream, each.old_path, each.policer
                assert each.treatment == parts
        for (self.socket, receiver), sent in machine.outbox:
            if self.on_send and address not in self._names:
                self.on_send(sent)
            source = address
            if address in self._names and not receiver[0].startswith("127."):
                source = self._public.get(address, address)
                if (inside := self._behind(receiver)) is None:
                    self.elsewhere.append((receiver, sent.data))
                    continue
                receiver = inside
            source = self.socket, source
            if self.tamper and address in self._names and receiver in self._names:
                for at in range(0, len(sent.data), sent.size):
                    packet = sent.data[at : at + sent.size]
                    fates = self.tamper(self._names[address], self._names[receiver], packet)
                    for delay_s, altered in [(0, packet)] if fates is None else fates:
                        self._fly(HOP_S + delay_s, source, receiver, trains.Train.single(altered))
            else:
                self._fly(HOP_S, source, receiver, sent)
        machine.outbox.clear()
