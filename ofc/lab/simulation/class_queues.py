"""What waits at a daemon for one link, as a fluid for each class, by the rules of its tree."""

import math
from collections import defaultdict

from ofcproto.egress.link import LIGHT_SHARE, light_bps
from ofcproto.laws.auto import SPARE
from ofcproto.laws.classes import Claim, fill
from ofcproto.pricing.pricer import Pricer


class ClassQueues:
    """Light traffic passes, and the classes share what else the window and the pacer allow."""

    def __init__(self, pricer: Pricer) -> None:
        self.held_bits: dict[str, float] = {}
        self.dropped_bits = defaultdict[str, float](float)
        """Whoever reads it clears it."""
        self._pricer = pricer
        self._flows: defaultdict[tuple[str, bool], dict[int, float]] = defaultdict(dict)
        """Each circuit's rate, by its class and by whether it is light."""

    def set_inflow(self, circuit: int, name: str, rate_bps: float) -> None:
        is_light = self._pricer.is_light(circuit, LIGHT_SHARE)
        for kind in (False, True):
            self._flows[name, kind].pop(circuit, None)
        if rate_bps:
            self._flows[name, is_light][circuit] = rate_bps

    @property
    def pace_bps(self) -> float:
        """A lone class is not paced until it has had to wait."""
        is_paced = self.held_bits or self._pricer.classes > 1
        return (1 - SPARE) * self._pricer.capacity_bps if is_paced else math.inf

    def admit(
        self, bits: float, elapsed_s: float, window_bits: float, max_bits: float
    ) -> tuple[float, float]:
        """Offer what all the flows have brought. Return how much is sent, and how much dropped."""
        sendable_bits, held = min(window_bits, self.pace_bps * elapsed_s), self.held_bits
        if (all_bits := bits + sum(held.values())) <= sendable_bits:
            self.held_bits = {}
            return all_bits, 0.0
        waiting, light_bits = self._join(elapsed_s)
        claims = [Claim(self._pricer.share_of(k), 0.0, each) for k, each in waiting.items()]
        served = fill(max(sendable_bits - light_bits, 0.0), claims)
        # The longest queues lose data, but only what has just arrived.
        left = {
            name: each - sent for (name, each), sent in zip(waiting.items(), served, strict=True)
        }
        claims = [Claim(1.0, min(held.get(name, 0.0), each), each) for name, each in left.items()]
        kept = dict(zip(left, fill(max(max_bits, sum(held.values())), claims), strict=True))
        for name, each in left.items():
            self.dropped_bits[name] += each - kept[name]
        self.held_bits = {name: each for name, each in kept.items() if each > 0}
        return light_bits + sum(served), sum(left.values()) - sum(kept.values())

    def _join(self, elapsed_s: float) -> tuple[dict[str, float], float]:
        """Each class's backlog with what has arrived, and the light traffic that has passed."""
        waiting, light_bits = dict(self.held_bits), 0.0
        for (name, is_light), flows in self._flows.items():
            if not (rate_bps := sum(flows.values())):
                continue
            passed_bps = min(rate_bps, light_bps(self._pricer, name)) if is_light else 0.0
            light_bits += passed_bps * elapsed_s
            waiting[name] = waiting.get(name, 0.0) + (rate_bps - passed_bps) * elapsed_s
        return waiting, light_bits
