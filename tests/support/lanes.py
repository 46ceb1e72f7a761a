"""A channel over parallel links, each with a queue that the daemons cannot see into."""

import random

from queues import Queue
from tests.support.channels import PLENTY, ChannelNet


class LossyQueue(Queue):
    def __init__(self, rate_bps, loss, seed=0):
        super().__init__(rate_bps)
        self.loss, self._rng = loss, random.Random(seed)

    def serve(self, size, now):
        return None if self._rng.random() < self.loss else super().serve(size, now)


class Lines:
    """The queues are on the way from a to b. The flow leaves its paths to the daemon."""

    def __init__(self, queues, seed=0, delays_s=(0.02, 0.02, 0.02), class_="", capacity="auto"):
        self.queues, self.delays_s = queues, delays_s
        links = [
            {"between": ["a", "b"], "name": f"line{number}", "capacity": capacity}
            for number in range(len(queues))
        ]
        document = {"nodes": {"a": "", "b": ""}, "links": links, "packet_size": 1400}
        self.net = net = ChannelNet(document | {"classes": {"high": {"redundant": True}}}, seed)
        net.tamper = self._carry
        net.run(0.2)
        self.near, self.far = net.connect("ab", paths=None, class_=class_)

    def _carry(self, sender, _, packet):
        line = self.net.socket
        wait_s = self.queues[line].serve(len(packet) + 42, self.net.now) if sender == "a" else 0.0
        return [] if wait_s is None else [(wait_s + self.delays_s[line], packet)]

    def goodput_bps(self, duration_s):
        _, reader = self.net.converse(self.near, self.far, PLENTY * 2)
        return self.net.heard_bps([reader], duration_s)[0]
