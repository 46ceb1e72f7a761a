"""What a rate is worth to a flow. Rates here are in the network's `unit`."""

import bisect
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise

from ofcproto.errors import InputError, quote, suggest
from ofcproto.units import Rate, format_rate, parse_number, parse_rate

CURVED = ("log", "log1p", "alpha", "quadratic")
NAMES = (*CURVED, "linear", "piecewise")
# Under these a rate is at most weight / price. Others could make any weight worth any rate.
CAPPABLE = ("log", "log1p")
MAX_POINTS = 16

Points = tuple[tuple[float, float], ...]
"""Rates in bit/s, each with its worth."""


def _power(base: float, exponent: float) -> float:
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError):
        return math.inf


class Utility(ABC):
    """A concave utility U(x), given by its derivative and that derivative's inverse."""

    @abstractmethod
    def marginal(self, rate: float) -> float:
        """U'(x): the price at which a flow wants this rate."""

    @abstractmethod
    def rate_at(self, price: float) -> float:
        """The inverse of U'. It may be negative or infinite."""

    def curve(self, rate: float) -> tuple[float, float, float]:
        """Return (amplitude, scale, exponent) for the demand curve round a rate.

        At a price that is higher by d, it wants amplitude * ((1 + d / scale)^-exponent - 1) more.
        The default is the curve of a logarithm with the same slope.
        """
        return rate, self.marginal(rate), 1.0


@dataclass(frozen=True, slots=True)
class Alpha(Utility):
    """w x^(1 - alpha) / (1 - alpha), which is w ln x at an alpha of 1."""

    weight: float
    alpha: float = 1.0

    def marginal(self, rate: float) -> float:
        return self.weight * _power(rate, -self.alpha)

    def rate_at(self, price: float) -> float:
        return _power(price / self.weight, -1 / self.alpha)

    def curve(self, rate: float) -> tuple[float, float, float]:
        return rate, self.marginal(rate), 1 / self.alpha


@dataclass(frozen=True, slots=True)
class Log1p(Utility):
    """w ln(1 + x)"""

    weight: float

    def marginal(self, rate: float) -> float:
        return self.weight / (1 + rate)

    def rate_at(self, price: float) -> float:
        return self.weight / price - 1 if price > 0 else math.inf

    def curve(self, rate: float) -> tuple[float, float, float]:
        return 1 + rate, self.marginal(rate), 1.0


@dataclass(frozen=True, slots=True)
class Quadratic(Utility):
    """-w (peak - x)^2 / 2"""

    weight: float
    peak: float

    def marginal(self, rate: float) -> float:
        return self.weight * (self.peak - rate)

    def rate_at(self, price: float) -> float:
        return self.peak - price / self.weight

    def curve(self, rate: float) -> tuple[float, float, float]:
        return -self.peak, self.weight * self.peak, -1.0


@dataclass(frozen=True, slots=True)
class Piecewise(Utility):
    """A piecewise-linear utility whose pieces end at `ends`, and which is flat after the last.

    The utility `linear` is one piece with no end.
    """

    ends: tuple[float, ...]
    slopes: tuple[float, ...]

    def marginal(self, rate: float) -> float:
        piece = bisect.bisect_right(self.ends, rate)
        return self.slopes[piece] if piece < len(self.slopes) else 0.0

    def rate_at(self, price: float) -> float:
        """The lowest rate that is optimal at this price."""
        pieces = zip(self.ends, self.slopes, strict=True)
        return max((end for end, slope in pieces if slope > price), default=0.0)


@dataclass(frozen=True, slots=True)
class Reno1(Utility):
    """sqrt(3/2) / D * arctan(sqrt(2/3) x D), scaled so that U' is a probability."""

    window: float
    """The packets in one round trip D at a rate of 1."""

    def marginal(self, rate: float) -> float:
        return 3 / (3 + 2 * _power(rate * self.window, 2))

    def rate_at(self, price: float) -> float:
        return math.sqrt(1.5 * max(1 / price - 1, 0.0)) / self.window if price > 0 else math.inf


@dataclass(frozen=True, slots=True)
class Reno2(Utility):
    """ln(x D / (2 x D + 3)) / D, scaled likewise."""

    window: float

    def marginal(self, rate: float) -> float:
        packets = rate * self.window
        return 3 * _power(packets * (2 * packets + 3), -1)

    def rate_at(self, price: float) -> float:
        if not (price > 0 and math.isfinite(24 / price)):
            return math.inf
        return 6 / price / (3 + math.sqrt(9 + 24 / price)) / self.window


@dataclass(frozen=True, slots=True)
class Demand:
    """A utility and the range that its rate must stay in."""

    utility: Utility
    min_rate: float = 0.0
    max_rate: float = math.inf

    def rate_at(self, price: float) -> float:
        return self.clamp(self.utility.rate_at(price))

    def clamp(self, rate: float) -> float:
        return min(max(rate, self.min_rate), self.max_rate)


def parse_utility(value: object) -> str:
    name = value.strip().lower() if isinstance(value, str) else quote(value)
    if name not in NAMES:
        raise InputError(f"no utility is called {quote(value)}. {suggest(name, NAMES)}")
    return name


def parse_points(value: object) -> tuple[tuple[Rate, float], ...]:
    """Read [["1mbit", 3], ["5mbit", 5]] or "1mbit=3,5mbit=5"."""
    pairs = [part.split("=") for part in value.split(",")] if isinstance(value, str) else value
    if not (
        isinstance(pairs, list | tuple)
        and pairs
        and all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs)
    ):
        example = "1mbit=3,5mbit=5" if isinstance(value, str) else '[["1mbit", 3], ["5mbit", 5]]'
        raise InputError(f"expected rates with their worth, as in {example}, not {quote(value)}.")
    return tuple(
        (parse_rate(rate, zero=True), parse_number(worth, 1e-18, 1e18, zero=True))
        for rate, worth in pairs
    )


def _pieces(points: Points) -> list[tuple[float, float]]:
    """The end and the slope of each rising piece, in bit/s. The curve starts at no worth."""
    if len(points) > MAX_POINTS:
        raise InputError(f"there are {len(points)} points, over the limit of {MAX_POINTS}.")
    corners = points if points[0][0] == 0 else ((0.0, 0.0), *points)
    pieces: list[tuple[float, float]] = []
    for (start, before), (end, after) in pairwise(corners):
        if not end > start:
            raise InputError(
                f"{format_rate(end)} comes after {format_rate(start)} in the points. "
                "List them by rising rate, each once."
            )
        if not after >= before:
            raise InputError(
                f"the utility falls from {before:g} to {after:g} at {format_rate(end)}. "
                "Keep it rising or level, and limit the flow with a maximum rate."
            )
        slope = (after - before) / (end - start)
        if pieces and slope > pieces[-1][1] * (1 + 1e-9):
            raise InputError(
                f"the utility is not concave: it gets steeper at {format_rate(start)}, so prices "
                f"cannot find its optimum. Lower the worth at {format_rate(end)} to at most "
                f"{before + pieces[-1][1] * (end - start):.6g}, drop the point at "
                f"{format_rate(start)}, or give the flow a minimum rate."
            )
        pieces.append((end, min(slope, pieces[-1][1]) if pieces else slope))
    if not (pieces and pieces[0][1] > 0):
        raise InputError("no rate is worth more than none. Add a point with a higher worth.")
    return [piece for piece in pieces if piece[1]]


@dataclass(frozen=True, slots=True)
class Preference:
    """What a flow asks for: its utility, weight and rate limits, with rates in bit/s."""

    utility: str = "log"
    weight: float = 1.0
    alpha: float | None = None
    min_rate_bps: float = 0.0
    max_rate_bps: float = math.inf
    points: Points = ()

    def __post_init__(self) -> None:
        if self.utility == "alpha" and self.alpha is None:
            raise InputError('the utility "alpha" needs its exponent. Set alpha, for example to 2.')
        if self.utility != "alpha" and self.alpha is not None:
            raise InputError(
                f'alpha means nothing to the utility "{self.utility}". '
                'Remove it, or set the utility to "alpha".'
            )
        if self.utility == "piecewise" and not self.points:
            raise InputError(
                'the utility "piecewise" needs its corners. Set points, as in "1mbit=3,5mbit=5".'
            )
        if self.utility != "piecewise" and self.points:
            raise InputError(
                f'points mean nothing to the utility "{self.utility}". '
                'Remove them, or set the utility to "piecewise".'
            )
        if self.points:
            _pieces(self.points)
        if self.utility == "quadratic" and math.isinf(self.max_rate_bps):
            raise InputError('the utility "quadratic" peaks at the maximum rate. Set one.')
        if self.min_rate_bps > self.max_rate_bps:
            raise InputError("the minimum rate is above the maximum. Lower one or raise the other.")

    def demand(self, unit_bps: float) -> Demand:
        min_rate, max_rate = self.min_rate_bps / unit_bps, self.max_rate_bps / unit_bps
        utility: Utility
        match parse_utility(self.utility):
            case "log1p":
                utility = Log1p(self.weight)
            case "quadratic":
                utility = Quadratic(self.weight, max_rate)
            case "linear":
                utility = Piecewise((math.inf,), (self.weight,))
            case "piecewise":
                pieces = _pieces(self.points)
                ends = tuple(end / unit_bps for end, _ in pieces)
                slopes = tuple(self.weight * slope * unit_bps for _, slope in pieces)
                utility = Piecewise(ends, slopes)
                max_rate = min(max_rate, max(ends[-1], min_rate))
            case _:
                utility = Alpha(self.weight, self.alpha or 1.0)
        return Demand(utility, min_rate, max_rate)
