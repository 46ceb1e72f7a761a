"""One phase's optimisation problem as arrays, in the network's unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ofcproto.errors import InputError
from ofcproto.laws.utilities import Alpha, Demand, Log1p, Quadratic, Reno1, Reno2

Floats = NDArray[np.float64]
Sparse: TypeAlias = "sparse.csr_array[np.float64]"


@dataclass(frozen=True)
class Demands:
    """U'(x) is weight * (x + shift)^-alpha, or weight * (shift - x) where `quadratic`.

    Reno's is 3 / (2 u^2 + 3) in the window u = x * `window`, or 3 / (2 u^2 + 3 u) where `second`.
    Its weight, shift and alpha give only a likeness, which is enough for a first guess.
    """

    weight: Floats
    alpha: Floats
    shift: Floats
    quadratic: NDArray[np.bool_]
    window: Floats
    second: NDArray[np.bool_]
    low: Floats
    high: Floats

    @classmethod
    def of(cls, demands: Sequence[Demand]) -> "Demands":
        rows = []
        for demand in demands:
            match demand.utility:
                case Alpha(weight, alpha):
                    shape = (weight, alpha, 0.0, 0.0, 0.0, 0.0)
                case Log1p(weight):
                    shape = (weight, 1.0, 1.0, 0.0, 0.0, 0.0)
                case Quadratic(weight, peak):
                    shape = (weight, 1.0, peak, 1.0, 0.0, 0.0)
                case Reno1(window):
                    shape = (1.5 / window**2, 2.0, 0.0, 0.0, window, 0.0)
                case Reno2(window):
                    shape = (1.5 / window**2, 2.0, 0.0, 0.0, window, 1.0)
                case other:
                    raise InputError(f"the solver does not know the utility {other}.")
            rows.append((*shape, demand.min_rate, demand.max_rate))
        weights, alphas, shift, quadratic, windows, second, low, high = np.array(rows).T
        return cls(weights, alphas, shift, quadratic > 0, windows, second > 0, low, high)

    def __getitem__(self, flows: NDArray[np.int32]) -> "Demands":
        return Demands(*(column[flows] for column in vars(self).values()))

    def marginal(self, rate: Floats) -> Floats:
        curved = (rate + self.shift) ** -self.alpha
        price = self.weight * np.where(self.quadratic, self.shift - rate, curved)
        if not self.window.any():
            return price
        packets = rate * self.window
        reno = 3 / (2 * packets**2 + 3 * np.where(self.second, packets, 1.0))
        return np.where(self.window > 0, reno, price)

    def rate_at(self, price: Floats) -> Floats:
        worth = price / self.weight
        wanted = np.where(
            self.quadratic, self.shift - worth, worth ** (-1 / self.alpha) - self.shift
        )
        if self.window.any():
            first = np.sqrt(1.5 * np.maximum(1 / price - 1, 0.0))
            second = 6 / (3 * price + np.sqrt(price) * np.sqrt(9 * price + 24))
            reno = np.where(self.second, second, first) / self.window
            wanted = np.where(self.window > 0, reno, wanted)
        return np.clip(wanted, self.low, self.high)

    def slope(self, rate: Floats) -> Floats:
        """-1/U''(x)"""
        curved = (rate + self.shift) ** (1 + self.alpha) / self.alpha
        slope = np.where(self.quadratic, 1.0, curved) / self.weight
        if not self.window.any():
            return slope
        bend = self.window * (4 * rate * self.window + 3 * self.second)
        return np.where(self.window > 0, 3 / (self.marginal(rate) ** 2 * bend), slope)


def incidence(paths: Sequence[Sequence[int]]) -> Sparse:
    """A row for each link, and a column for each path."""
    crossings = [(link, column) for column, path in enumerate(paths) for link in path]
    return sparse.csr_array((np.ones(len(crossings)), tuple(np.array(crossings).T)))


@dataclass(frozen=True)
class Problem:
    """A single-path problem: the flows' demands, their routes and the links' capacities."""

    demands: Demands
    routes: Sparse
    """A row for each link that a flow crosses, and a column for each flow."""
    capacity: Floats

    @classmethod
    def of(
        cls, demands: Sequence[Demand], paths: Sequence[Sequence[int]], capacity: Floats
    ) -> "Problem":
        return cls(Demands.of(demands), incidence(paths), capacity)

    def path_prices(self, prices: Floats) -> Floats:
        return np.asarray(self.routes.T @ prices)

    def loads(self, rates: Floats) -> Floats:
        return np.asarray(self.routes @ rates)

    def flows_on(self, link: int) -> NDArray[np.int32]:
        return self.routes.indices[self.routes.indptr[link] : self.routes.indptr[link + 1]]

    def min_on_link(self, of_flow: Floats) -> Floats:
        return np.minimum.reduceat(of_flow[self.routes.indices], self.routes.indptr[:-1])

    def min_on_path(self, of_link: Floats) -> Floats:
        paths = self.routes.tocsc()
        return np.minimum.reduceat(of_link[paths.indices], paths.indptr[:-1])
