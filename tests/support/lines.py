"""Two nodes on a virtual clock, with lines between them that a test can spoil and meter."""

import random
from collections import Counter

from ofcproto.node.status import link_row
from tests.support.virtual import Net

HEADER_BYTES = 42


class Lines:
    """Each of `links` has more keys for one line from a to b. A node c lies behind a."""

    def __init__(self, *links, kind=Net, seed=0, capacity="5mbit", **top):
        tables = [
            {"between": ["a", "b"], "name": f"l{number}", "capacity": capacity} | link
            for number, link in enumerate(links)
        ]
        tables.append({"between": ["c", "a"], "capacity": "10mbit"})
        self.net = kind({"nodes": dict.fromkeys("abc", ""), "links": tables} | top, seed)
        self.loss, self.extra_s = {}, {}
        """By direction and line, as in "ab0"."""
        self.bytes, self._rng = Counter(), random.Random(seed)
        self.net.tamper = self._carry
        self.net.run(1)

    def _carry(self, sender, receiver, packet):
        if "c" in (sender, receiver):
            return None
        way = f"{sender}{receiver}{self.net.socket}"
        self.bytes[self.net.socket] += len(packet) + HEADER_BYTES
        is_lost = self._rng.random() < self.loss.get(way, 0)
        return [] if is_lost else [(0.02 + self.extra_s.get(way, 0), packet)]

    def spoil(self, loss, line=0):
        self.loss |= {f"ab{line}": loss, f"ba{line}": loss}

    def run(self, duration_s):
        """Return each line's bytes in that time, both ways."""
        before = self.bytes.copy()
        self.net.run(duration_s)
        return self.bytes - before

    def neighbour(self, node="a", line=0):
        return self.net.routers[node].neighbours[f"{'a>b' if node == 'a' else 'b>a'}:l{line}"]

    def row(self, node="a", line=0):
        return link_row(self.neighbour(node, line), self.net.now)
