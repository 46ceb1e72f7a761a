"""The distributions from which a workload draws the sizes of its flows."""

import math
import random
from bisect import bisect_left
from dataclasses import dataclass, field
from itertools import pairwise

# Each distribution's default shape, or None if it has none.
SHAPES = {"fixed": None, "exponential": None, "lognormal": 1.0, "pareto": 1.5}


@dataclass(frozen=True)
class NamedSizes:
    """A distribution from `SHAPES`. The shape is lognormal's sigma, or Pareto's tail index."""

    distribution: str
    mean_bytes: float
    shape: float = 0.0

    def quantile(self, share: float) -> float:
        mean, shape = self.mean_bytes, self.shape
        match self.distribution:
            case "exponential":
                return -mean * math.log1p(-share)
            case "lognormal":
                from statistics import NormalDist  # slow to load, and daemons never need it

                return mean * math.exp(shape * NormalDist().inv_cdf(share) - shape**2 / 2)
            case "pareto":
                return mean * (shape - 1) / shape * math.pow(1 - share, -1 / shape)
        return mean


@dataclass(frozen=True)
class TabulatedSizes:
    """A cumulative distribution that is a straight line between its points."""

    sizes_bytes: tuple[float, ...] = field(repr=False)
    shares: tuple[float, ...] = field(repr=False)
    """The share of flows up to each size. The first is 0 and the last is 1."""

    @property
    def mean_bytes(self) -> float:
        pieces = zip(pairwise(self.sizes_bytes), pairwise(self.shares), strict=True)
        return sum((low + high) / 2 * (end - start) for (low, high), (start, end) in pieces)

    def quantile(self, share: float) -> float:
        index = max(bisect_left(self.shares, share), 1)
        low, high = self.sizes_bytes[index - 1 : index + 1]
        start, end = self.shares[index - 1 : index + 1]
        return low + (high - low) * (share - start) / (end - start)


Sizes = NamedSizes | TabulatedSizes


def draw_size(sizes: Sizes, rng: random.Random) -> int:
    """Of the methods of `Random`, only `random` gives the same numbers in every Python version."""
    return max(1, round(sizes.quantile(rng.random() or 0.5)))
