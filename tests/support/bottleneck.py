"""Bottlenecks between virtual daemons, which they cannot see into."""

import random
from collections import Counter
from typing import NamedTuple

from ofcproto.node.status import link_row
from ofcproto.wire.packets import DATA, HEADER
from tests.support.documents import line
from tests.support.virtual import Net

WIRE_BYTES = 42


class Figures(NamedTuple):
    """Waits are over data packets, and include those at the daemon, as does the loss."""

    used: float
    median_s: float
    high_s: float
    loss: float


class Shaped:
    """A network in which what goes from one node to another may pass a `Queue` and a delay.

    `queues` is by sender and receiver, as in "ab", and then "1" for a second, parallel link.
    """

    def __init__(self, document, queues, delay_s=0.01, seed=0, kind=Net):
        self.net = net = kind(document, seed)
        self.queues, self.delay_s = queues, delay_s
        self.loss = self.jitter_s = self.extra_s = 0.0
        self.silent = False
        self.bits = Counter()
        """What the last `measure` saw arrive of each circuit."""
        self._rng = random.Random(seed)
        self._log, self._left_s = [], {}
        net.tamper, net.on_send = self._carry, self._note
        net.run(0.1)

    @property
    def queue(self):
        return next(iter(self.queues.values()))

    @property
    def neighbour(self):
        return self.net.routers["a"].neighbours["a>b"]

    def shown_lines(self):
        """The uplinks and downlinks in a's status."""
        return [link_row(each, self.net.now) for each in self.net.routers["a"].lines.shown()]

    def _note(self, train):
        for at in range(2, len(train.data), train.size) if train.kind == DATA else ():
            self._left_s[train.data[at : at + 8]] = self.net.now

    def _carry(self, sender, receiver, packet):
        now, size, rng = self.net.now, len(packet) + WIRE_BYTES, self._rng
        queue, wait_s = self.queues.get(f"{sender}{receiver}{self.net.socket or ''}"), 0.0
        if queue:
            if queue.cross_traffic:
                queue.cross_traffic.run(queue.serve, now)
            wait_s = queue.serve(size, now)
            if not self.silent:
                left_s = self._left_s.pop(packet[2:10], now) if packet[0] == DATA else None
                self._log.append((queue, packet, now, left_s, wait_s))
        if self.silent or wait_s is None or rng.random() < self.loss:
            return []
        jitter_s = rng.uniform(-self.jitter_s, self.jitter_s)
        return [(wait_s + self.delay_s + self.extra_s * bool(queue) + jitter_s, packet)]

    def _dropped(self):
        routers = self.net.routers.values()
        shaped = sum(each.dropped for router in routers for each in router.neighbours.values())
        return shaped + sum(router.counters["policed"] for router in routers)

    def measure(self, duration_s, queue=None):
        return self.measure_each(duration_s, queue or self.queue)[0]

    def measure_each(self, duration_s, *queues):
        start_s, dropped = self.net.now, self._dropped()
        self.net.run(duration_s)
        figures = [self._figures(queue, start_s, dropped) for queue in queues]
        self._log = [entry for entry in self._log if entry[2] + (entry[4] or 0) > self.net.now]
        return figures

    def _figures(self, queue, start_s, dropped):
        log = [entry[1:] for entry in self._log if entry[0] is queue]
        self.bits, bits, waits_s, sent = Counter(), 0, [], self._dropped() - dropped
        for packet, time_s, left_s, wait_s in log:
            if wait_s is not None and start_s < time_s + wait_s <= self.net.now:
                bits += 8 * (len(packet) + WIRE_BYTES)
                if left_s is not None:
                    self.bits[HEADER.unpack_from(packet)[2]] += 8 * len(packet)
            if left_s is not None and time_s >= start_s:
                sent += 1
                waits_s += [] if wait_s is None else [time_s - left_s + wait_s]
        waits_s.sort()
        middle_s, high_s = (waits_s[int(len(waits_s) * p)] if waits_s else 0 for p in (0.5, 0.95))
        used = bits / queue.capacity_bits(start_s, self.net.now)
        return Figures(used, middle_s, high_s, 1 - len(waits_s) / max(sent, 1))

    def load(self, *flows):
        """Start greedy flows, each given as its two ends and its weight."""
        self.sinks = {node: self.net.sink(node) for node in {ends[1] for ends, _ in flows}}
        self.sources = [
            self.net.source(ends, name=str(weight), weight=weight) for ends, weight in flows
        ]
        return self

    @property
    def ratio(self):
        """The second flow's rate over the first's, in the last `measure`."""
        first, second = (self.bits[source.circuits[0]] for source in self.sources[:2])
        return second / first


def bottleneck(capacity, queue, delay_s=0.01, seed=0, packet_size=1000, **link):
    """Flows of weights 1 and 3 from a to b."""
    document = line(capacity, packet_size=packet_size)
    document["links"][0] |= link
    return Shaped(document, {"ab": queue}, delay_s, seed).load(("ab", 1), ("ab", 3))


class Reno:
    """A window that grows by two packets a round trip, and shrinks by 30% at a loss."""

    def __init__(self, rtt_s, now):
        self._rtt_s, self._next_s, self._cut_s = rtt_s, now, now
        self._window, self._slow, self._wait_s = 10.0, True, 0.0

    def run(self, serve, now):
        while self._next_s <= now:
            wait_s = serve(1500, self._next_s)
            if wait_s is not None:
                self._wait_s = wait_s
                self._window += 0.7 if self._slow else 2 / self._window
            elif self._next_s > self._cut_s:
                self._window, self._slow = max(2, 0.7 * self._window), False
                self._cut_s = self._next_s + 2 * (self._rtt_s + self._wait_s)
            self._next_s += (self._rtt_s + self._wait_s) / self._window


class FixedWindow:
    """Keeps so many packets in the queue, much as BBR does on a short path."""

    def __init__(self, packets, now):
        self._due_s = [now] * packets

    def run(self, serve, now):
        while self._due_s[0] <= now:
            sent_s = self._due_s.pop(0)
            self._due_s.append(max(sent_s + (serve(1500, sent_s) or 0.0), self._due_s[-1]))
