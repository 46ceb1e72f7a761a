"""Active queue management: the link laws of Mehyar, Spanos and Low's Table 1.1.

Backlogs are in packets, and times in update intervals.
"""

import math
from dataclasses import dataclass

from ofcproto.laws.base import LinkSample


@dataclass(slots=True)
class Red:
    """Random early detection: the price is a marking probability that rises with the mean backlog.

    It reaches `max_probability` at `max_backlog`, and 1 at twice that.
    """

    min_backlog: float
    max_backlog: float
    max_probability: float
    smoothing: float
    price: float = 0.0
    mean: float = 0.0

    def update(self, link: LinkSample) -> None:
        self.mean += self.smoothing * (link.backlog * link.unit_pps - self.mean)
        if self.mean <= self.max_backlog:
            share = (self.mean - self.min_backlog) / (self.max_backlog - self.min_backlog)
            self.price = self.max_probability * max(share, 0.0)
        else:
            share = min(self.mean / self.max_backlog - 1, 1.0)
            self.price = self.max_probability + (1 - self.max_probability) * share


@dataclass(slots=True)
class PacketRem:
    """REM in packets: a congestion measure that follows excess demand and backlog.

    With a `base`, the price is the marking probability for that measure.
    """

    step: float
    backlog_weight: float
    base: float | None = None
    price: float = 0.0
    measure: float = 0.0

    def update(self, link: LinkSample) -> None:
        if self.price and not self.measure:  # a scenario has set an initial price
            unmarked = max(1 - self.price, 1e-9)
            self.measure = -math.log(unmarked, self.base) if self.base else self.price
        excess = self.backlog_weight * link.backlog + (link.load - link.capacity) * link.elapsed_s
        self.measure = max(0.0, self.measure + self.step * excess * link.unit_pps)
        self.price = 1 - math.pow(self.base, -self.measure) if self.base else self.measure


@dataclass(slots=True)
class Delay:
    """The price is the wait in the link's queue, in intervals."""

    interval_s: float
    price: float = 0.0

    def update(self, link: LinkSample) -> None:
        intervals = link.elapsed_s / self.interval_s
        self.price = max(0.0, self.price + intervals * (link.load / link.capacity - 1))
