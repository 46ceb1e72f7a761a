"""A moving average and a time-weighted average."""

import math
from collections import deque


class LatestMean:
    """The mean of the latest k values."""

    __slots__ = ("_values",)

    def __init__(self, k: int) -> None:
        self._values: deque[float] = deque(maxlen=k)

    def add(self, value: float) -> float:
        self._values.append(value)
        return math.fsum(self._values) / len(self._values)


class TimeMean:
    """The mean over time of a value that changes in steps, from when it is first set."""

    __slots__ = ("_area", "_since", "_squares", "_time_s", "deviation", "value")

    def __init__(self) -> None:
        self.value: float | None = None
        self.deviation = 0.0
        """The standard deviation over the period that `take` last ended."""
        self._area = self._squares = self._time_s = self._since = 0.0

    def set(self, value: float | None, now: float) -> None:
        if self.value is not None:
            area = self.value * (now - self._since)
            self._area += area
            self._squares += area * self.value
            self._time_s += now - self._since
        self.value, self._since = value, now

    def take(self, now: float) -> float | None:
        """Return the mean so far, and start again."""
        self.set(self.value, now)
        if self._time_s <= 0:
            self.deviation = 0.0
            return self.value
        mean = self._area / self._time_s
        self.deviation = math.sqrt(max(0.0, self._squares / self._time_s - mean * mean))
        self._area = self._squares = self._time_s = 0.0
        return mean
