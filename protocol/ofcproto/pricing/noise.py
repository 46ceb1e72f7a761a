"""The emulated error in the load that a link's law sees."""

import math
import random
from typing import NamedTuple, Self

from ofcproto.model.network import Link, Network


class Noise(NamedTuple):
    """A Gaussian error of the load, and Lin and Shroff's uniform error of each path's rate."""

    share: float
    """The standard deviation of the first, as a share of the capacity."""
    path_bound: float
    """The most that the second can be either way, in the unit of the capacity."""

    @classmethod
    def of(cls, network: Network, link: Link, unit_bps: float = 1.0) -> Self:
        rate = link.emulation.path_noise
        bound = rate.bps(network.packet_size) / unit_bps if rate else 0.0
        return cls(link.emulation.noise, bound)

    def __bool__(self) -> bool:
        return bool(self.share or self.path_bound)

    def draw(self, capacity: float, paths: int, rng: random.Random) -> float:
        error = rng.gauss(0, self.share) * capacity if self.share else 0.0
        if bound := self.path_bound:
            error += sum([rng.uniform(-bound, bound) for _ in range(paths)])
        return error

    def deviation(self, capacity: float, paths: int) -> float:
        return math.hypot(self.share * capacity, self.path_bound * math.sqrt(paths / 3))
