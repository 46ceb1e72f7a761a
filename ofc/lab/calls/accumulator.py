"""Adds up what happens in a run of calls, over stretches of time."""

import numpy as np
from numpy.typing import NDArray

from ofc.lab.optimum.problem import Floats

Integers = NDArray[np.int64]


class CallAccumulator:
    """Sums arrivals, calls in progress, probabilities and prices over stretches of time.

    Rows are classes, routes or links, and columns are the stretches between `edges_s`.
    """

    def __init__(self, edges_s: Floats, classes: int, routes: int, links: int) -> None:
        self.edges_s = edges_s
        # One more column takes what falls after the last edge.
        columns = len(edges_s)
        self._counts = np.zeros((3, classes, columns))
        # The first layer counts calls, and the second counts each by the share that it pays.
        self._steps = np.zeros((2, routes, columns + 1))
        self._parts_s = np.zeros((2, routes, columns))
        self._probabilities = np.zeros((routes, columns))
        self._prices = np.zeros((links, columns))
        self._ends_s = np.append(edges_s[1:], edges_s[-1])

    def _stretch(self, times_s: Floats) -> Integers:
        return np.searchsorted(self.edges_s, times_s, side="right") - 1

    def count(self, times_s: Floats, classes: Integers, fates: Integers) -> None:
        """A fate is 0 for admitted, 1 for refused by price and 2 for blocked by a full link."""
        np.add.at(self._counts, (fates, classes, self._stretch(times_s)), 1.0)

    def carry(
        self, starts_s: Floats, ends_s: Floats, routes: Integers, fees: Floats | float = 1.0
    ) -> None:
        for times_s, sign in ((starts_s, 1.0), (ends_s, -1.0)):
            stretches = self._stretch(times_s)
            left_s = self._ends_s[stretches] - times_s
            for layer, weights in enumerate((sign, sign * fees)):
                np.add.at(self._parts_s[layer], (routes, stretches), weights * left_s)
                np.add.at(self._steps[layer], (routes, stretches + 1), weights)

    def hold(self, start_s: float, end_s: float, probabilities: Floats, prices: Floats) -> None:
        first, last = self._stretch(np.array([start_s, end_s]))
        span = slice(first, last + 1)
        overlaps_s = np.minimum(self._ends_s[span], end_s) - np.maximum(self.edges_s[span], start_s)
        self._probabilities[:, span] += np.outer(probabilities, overlaps_s)
        self._prices[:, span] += np.outer(prices, overlaps_s)

    @property
    def counts(self) -> Floats:
        """Arrivals by outcome (admitted, refused, blocked), class and stretch."""
        return self._counts[:, :, :-1]

    @property
    def in_progress(self) -> Floats:
        """The mean number of calls on each route."""
        return self._carried(0)

    @property
    def paying(self) -> Floats:
        """The mean calls on each route, each weighted by its fee over its class's highest."""
        return self._carried(1)

    def _carried(self, layer: int) -> Floats:
        whole: Floats = self._steps[layer].cumsum(axis=1)[:, :-2]
        return (whole + self._mean(self._parts_s[layer])).clip(0.0)

    @property
    def probabilities(self) -> Floats:
        return self._mean(self._probabilities)

    @property
    def prices(self) -> Floats:
        return self._mean(self._prices)

    def _mean(self, integrals: Floats) -> Floats:
        return integrals[:, :-1] / np.diff(self.edges_s)
