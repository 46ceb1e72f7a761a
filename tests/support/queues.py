"""Egress trees by themselves: links of 12 Mbit/s, and perhaps an uplink that they share."""

import math
import random
from collections import Counter
from types import SimpleNamespace

from ofcproto.egress.line import LineQueue
from ofcproto.egress.link import LinkQueue
from ofcproto.laws.auto import SPARE
from ofcproto.pricing.pricer import Pricer
from ofcproto.wire.packets import DATA, Probe
from ofcproto.wire.trains import Train
from tests.support.documents import PACKET_BITS, line, network

SIZE = PACKET_BITS // 8
LINK_PPS = 3000 * (1 - SPARE)
BURST_PACKETS = 9
CLASSES = {
    "office": {"weight": 2},
    "calls": {"parent": "office", "weight": 9},
    "mail": {"parent": "office"},
}
# What a flow with a logarithmic utility says of its demand when it wants more.
_GREEDY = (1.0, 1.0, 1.0, 0.0, 1.0)


def train(circuit, count, first=0):
    header = bytes([DATA, 0]) + circuit.to_bytes(4)
    numbers = range(first, first + count)
    return Train(b"".join((header + k.to_bytes(4)).ljust(SIZE, b"~") for k in numbers), SIZE)


class Resource:
    """A pricer, and the flows that have been declared to it."""

    def __init__(self, capacity, classes):
        document = line(capacity, classes=classes)
        document["links"][0]["overhead"] = 0
        self.network = network(document)
        self.pricer = Pricer(self.network, self.network.links["a>b"], random.Random(0))
        self._probes = 0

    def declare(self, circuit, name, rate_bps, is_light):
        self._probes += 1
        probe = Probe(circuit, number=self._probes, lifetime_s=60, traffic_class=name)
        probe.rate_bps, probe.hints = rate_bps, () if is_light else _GREEDY
        self.pricer.declare(probe, 0.0)


class Link(Resource):
    """Stands in for a neighbour."""

    is_untried = False

    def __init__(self, node, capacity, classes):
        super().__init__(capacity, classes)
        self.line = self.network.line(self.network.links["a>b"])
        self.congestion, self.sent_bits, self.uplink_queue = None, 0.0, node.uplink_queue
        self.queue = LinkQueue(self, self.pricer)
        self._node = node

    def allow(self, packets):
        """Move the window, as a report would."""
        self.congestion = SimpleNamespace(
            window=SimpleNamespace(limit_bits=self.sent_bits + packets * PACKET_BITS),
            controller=SimpleNamespace(burst_due_s=math.inf, burst_bits=0.0),
        )
        self.queue.pull(self._node.now)

    def transmit_data(self, run, is_counted, now):
        self.sent_bits += 8 * len(run.data)
        for at in range(0, len(run.data), SIZE):
            self._node.sent.append((run.circuit, int.from_bytes(run.data[at + 6 : at + 10])))

    def touch(self):
        pass


class Node:
    """`sent` has the circuit and the number of each packet that has left, in order."""

    def __init__(self, *names, classes=CLASSES, links=("12M",), uplink=None):
        """The circuit numbered n is in the nth of `names`."""
        self.now, self.sent, self.offered = 0.0, [], Counter()
        self._uplink = uplink and Resource(uplink, classes)
        self.uplink_queue = uplink and LineQueue(self._uplink.pricer, lambda: None)
        self.links = [Link(self, capacity, classes) for capacity in links]
        self.queue, self._link_of = self.links[0].queue, {}
        for circuit, name in enumerate(names):
            self.declare(circuit, name)
        self.update()

    def declare(self, circuit, name, rate_bps=0.0, link=0, is_light=False):
        self._link_of[circuit] = self.links[link]
        for each in filter(None, (self.links[link], self._uplink)):
            each.declare(circuit, name, rate_bps, is_light)

    def update(self):
        for each in filter(None, (*self.links, self._uplink)):
            each.pricer.update(self.now)

    def offer(self, circuit, count):
        run = train(circuit, count, self.offered[circuit])
        self.offered[circuit] += count
        self._link_of[circuit].queue.push(run, self.now)

    def run(self, duration_s):
        """Return how many packets each circuit sends meanwhile."""
        end_s, before = self.now + duration_s, len(self.sent)
        queues = [*filter(None, [self.uplink_queue]), *(link.queue for link in self.links)]
        while (queue := min(queues, key=lambda k: k.pacer.deadline_s)).pacer.deadline_s <= end_s:
            self.now = max(self.now, queue.pacer.deadline_s)
            queue.pull(self.now)
        self.now = end_s
        return self.counts(before)

    def counts(self, since=0):
        return Counter(circuit for circuit, _ in self.sent[since:])

    def numbers(self, circuit):
        return [number for each, number in self.sent if each == circuit]
