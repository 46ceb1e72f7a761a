"""Models of a bottleneck's queue, and made-up radio links. The tests use them too."""

import bisect
import math
import random
from collections.abc import Callable, Iterable
from typing import Any

SLOT_BYTES = 1500
_SLOT_BITS = 8 * SLOT_BYTES


class Queue:
    """A drop-tail queue. With `policer` set it drops what exceeds its rate, and never delays."""

    def __init__(
        self, rate_bps: float, buffer_s: float = 0.1, slots: list[float] | None = None
    ) -> None:
        self.rate_bps, self.buffer_s = rate_bps, buffer_s
        self.slots = slots
        """Times at which 1,500 bytes may leave. `rate_bps` then only sizes the buffer."""
        self.policer = False
        self.cross_traffic: Any = None
        self._busy_s, self._slot, self._slot_bytes = 0.0, 0, 0

    def serve(self, size: int, now: float) -> float | None:
        """The wait until a packet has left, or None if it is dropped."""
        if self.slots:
            if self.slots[self._slot] < now:
                self._slot, self._slot_bytes = bisect.bisect_left(self.slots, now), 0
            waiting = self._slot - bisect.bisect_left(self.slots, now)
            if waiting * _SLOT_BITS / self.rate_bps > self.buffer_s:
                return None
            steps, self._slot_bytes = divmod(self._slot_bytes + size, SLOT_BYTES)
            self._slot += steps
            return self.slots[self._slot] - now
        if self._busy_s - now > self.buffer_s:
            return None
        self._busy_s = max(self._busy_s, now) + size * 8 / self.rate_bps
        return 0.0 if self.policer else self._busy_s - now

    def capacity_bits(self, start_s: float, end_s: float) -> float:
        if self.slots:
            chances = bisect.bisect(self.slots, end_s) - bisect.bisect(self.slots, start_s)
            return _SLOT_BITS * chances
        return self.rate_bps * (end_s - start_s)


class Impaired(Queue):
    """A queue before a path that loses packets, and whose delay changes. Both go by the time."""

    def __init__(
        self,
        *queue: Any,
        loss: Callable[[float], float] = lambda _: 0.0,
        delay_s: Callable[[float], float] = lambda _: 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__(*queue)
        self._loss, self._delay_s, self._rng = loss, delay_s, random.Random(seed)

    def serve(self, size: int, now: float) -> float | None:
        wait_s = super().serve(size, now)
        if wait_s is None or self._rng.random() < self._loss(now + wait_s):
            return None
        return wait_s + self._delay_s(now + wait_s)


def slots(rates: Iterable[tuple[float, float]], seed: int | None = None) -> list[float]:
    """Delivery times for (rate, duration) pairs: evenly spaced, or with a seed at random."""
    rng, times_s, credit, now = random.Random(seed), [], 1.0, 0.0
    for rate_bps, duration_s in rates:
        end_s = now + duration_s
        while rate_bps and now + credit * _SLOT_BITS / rate_bps < end_s:
            now += credit * _SLOT_BITS / rate_bps
            times_s.append(now)
            credit = 1.0 if seed is None else rng.expovariate(1.0)
        credit, now = credit - (end_s - now) * rate_bps / _SLOT_BITS, end_s
    return times_s


def radio(mean_bps: float, duration_s: float, seed: int, step_s: float = 0.1) -> list[float]:
    """A rate that wanders by a factor of several, leaps now and then, and has outages."""
    rng, level, rates, total_s = random.Random(seed), 0.0, [], 0.0
    while total_s < duration_s:
        level = 0.97 * level + rng.gauss(0, 0.8 if rng.random() < 0.02 else 0.12)
        is_out = rng.random() < 0.004
        rates.append((0, rng.uniform(0.2, 1.5)) if is_out else (mean_bps * math.exp(level), step_s))
        total_s += rates[-1][1]
    return slots(rates, seed)


def satellite(mean_bps: float, duration_s: float, seed: int, buffer_s: float = 0.5) -> Queue:
    """Like Starlink: every 15 s there is a short gap, and then another rate and least delay."""
    rng, rates, delays_s = random.Random(seed), list[tuple[float, float]](), []
    first_s = rng.uniform(1, 15)
    for span_s in [first_s] + [15.0] * math.ceil(duration_s / 15):
        rate_bps, gap_s = mean_bps * rng.uniform(0.5, 1.5), rng.uniform(0.03, 0.15)
        rates += [(rate_bps * rng.uniform(0.8, 1.2), (span_s - gap_s) / 50) for _ in range(50)]
        rates.append((0, gap_s))
        delays_s.append(rng.uniform(0, 0.02))

    def delay_s(time_s: float) -> float:
        return delays_s[int((time_s - first_s) // 15) + 1]

    return Impaired(mean_bps, buffer_s, slots(rates, seed), delay_s=delay_s)
