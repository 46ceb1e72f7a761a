"""A bottleneck between two virtual daemons, which they cannot see into."""

import bisect
import random

from tests.support.documents import line
from tests.support.virtual import Net

WIRE_BYTES = 42


class Bottleneck:
    """From a to b. With `policer` set it drops what exceeds its rate, and never queues."""

    def __init__(self, capacity, rate_bps, delay_s=0.01, seed=0, packet_size=1000, **link):
        document = line(capacity, packet_size=packet_size)
        document["links"][0] |= link
        self.net = net = Net(document, seed)
        self.rate_bps, self.delay_s, self.buffer_s = rate_bps, delay_s, 0.1
        self.loss = self.jitter_s = self.extra_s = 0.0
        self.policer = self.silent = False
        self.slots = None
        """Times at which 1,500 bytes may leave, in place of the rate."""
        self.rival = None
        self._rng = random.Random(seed)
        self._busy_s, self._slot, self._slot_bytes = 0.0, 0, 0
        self._log = []
        net.tamper = self._carry
        net.run(0.1)
        self.sink = net.sink("b")

    @property
    def neighbour(self):
        return self.net.routers["a"].neighbours["a>b"]

    def _serve(self, size, now):
        """The wait until a packet has left, or None."""
        wait_s = max(0.0, self._busy_s - now)
        if wait_s > self.buffer_s:
            return None
        if self.slots:
            if self.slots[self._slot] < now:
                self._slot, self._slot_bytes = bisect.bisect_left(self.slots, now), 0
            steps, self._slot_bytes = divmod(self._slot_bytes + size, 1500)
            self._slot += steps
            self._busy_s = self.slots[self._slot]
        else:
            self._busy_s = now + wait_s + size * 8 / self.rate_bps
        return 0.0 if self.policer else self._busy_s - now

    def _carry(self, sender, receiver, packet):
        now, size, rng = self.net.now, len(packet) + WIRE_BYTES, self._rng
        if self.rival:
            self.rival.run(self._serve, now)
        wait_s = self._serve(size, now) if sender == "a" else 0.0
        if self.silent:
            return []
        if sender == "a":
            self._log.append((size, wait_s))
        if wait_s is None or rng.random() < self.loss:
            return []
        jitter_s = rng.uniform(-self.jitter_s, self.jitter_s)
        return [(wait_s + self.delay_s + self.extra_s * (sender == "a") + jitter_s, packet)]

    def measure(self, duration_s):
        """Return the utilisation, the queue's median and 95th percentile, and the loss."""
        self._log.clear()
        start_s, shed = self.net.now, self.neighbour.dropped
        self.net.run(duration_s)
        waits_s = sorted(wait_s for _, wait_s in self._log if wait_s is not None) or [0.0]
        bits = 8 * sum(size for size, wait_s in self._log if wait_s is not None)
        room = self.rate_bps * duration_s
        if self.slots:
            room = 12_000 * sum(start_s <= time_s < self.net.now for time_s in self.slots)
        middle_s, high_s = (waits_s[int(len(waits_s) * rank)] for rank in (0.5, 0.95))
        return (
            bits / room,
            middle_s,
            high_s,
            1 - len(waits_s) / (len(self._log) + self.neighbour.dropped - shed),
        )


class Reno:
    """A window that grows by two packets a round trip, and shrinks by 30% at a loss."""

    def __init__(self, rtt_s, now):
        self._rtt_s, self._next_s, self._cut_s = rtt_s, now, now
        self._window, self._slow = 10.0, True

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
