"""How a flow with several paths divides its demand among them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from ofcproto.laws.utilities import Demand, Utility


@dataclass(slots=True)
class PathState:
    """What a splitter knows about one of a flow's paths."""

    price: float = 0.0
    bottleneck: float = 0.0
    up: bool = False
    delivery: float = 1.0
    """The share of its packets that arrive."""
    answers: int = 0
    """The echoes of probes that left after the demands last changed."""
    echoes: int = 0
    """The number of echoes so far."""


class Splitter(Protocol):
    """Divides a flow's demand among its paths. Each path then runs the source law on its part."""

    def update(self, demand: Demand, paths: Sequence[PathState], now: float) -> bool:
        """Called after each echo. Return whether the demands change."""

    def demands(self, demand: Demand, paths: Sequence[PathState]) -> list[Demand]:
        """One for each path. At least one path is up, and paths may have been added."""

    def start_from(self, rates: Sequence[float]) -> None:
        """Take a scenario's initial rate for each path, before the first update."""


@dataclass(frozen=True, slots=True)
class Portion(Utility):
    """The utility s U(x / s), whose demand at any price is the share s of U's."""

    whole: Utility
    share: float

    def marginal(self, rate: float) -> float:
        return self.whole.marginal(rate / self.share)

    def rate_at(self, price: float) -> float:
        return self.share * self.whole.rate_at(price)

    def curve(self, rate: float) -> tuple[float, float, float]:
        reach, scale, exponent = self.whole.curve(rate / self.share)
        return self.share * reach, scale, exponent


# An expensive path keeps this share, so that it can recover in a few steps.
_LEAST_SHARE = 0.0002
# One probe tells the links of a new share, and the next is sure to fetch their answer.
_ANSWERS_PER_STEP = 2
# A path that carries little probes seldom. Below this share the others do not wait for it.
_MINOR_SHARE = 0.05
_MOST_FACTOR = 3.0
_LEAST_GAIN, _MOST_GAIN = 0.15, 30.0
_GAIN_UP, _GAIN_DOWN = 1.25, 0.5
_MAX_STEP_GROWTH = 1.5
_LEAST_ELASTICITY = 0.02
# Prices closer than this count as equal.
_TIE = 0.0003


@dataclass(slots=True)
class _PathShare:
    """One path's share of a flow, and the state of the controller that adjusts it."""

    share: float = 0.0
    gain: float = 1.0
    error: float = 0.0
    echoes: int = 0
    """The path's count of echoes when this share last changed."""


@dataclass(slots=True)
class ProportionalSplitter:
    """`auto`'s splitter: a path's share grows while its price is below the flow's mean price.

    At a gain of 1 this is proportional response, which converges with no step to tune and does not
    move traffic between equal prices. The gain grows while a share keeps moving one way, which
    speeds up near ties, and falls when the share reverses.
    """

    _shares: list[_PathShare] = field(default_factory=list)

    def update(self, demand: Demand, paths: Sequence[PathState], now: float) -> bool:
        live = self._live(paths)
        total = sum(part.share for _, part in live)
        major = (path for path, part in live if part.share >= _MINOR_SHARE * total)
        if len(live) < 2 or any(path.answers < _ANSWERS_PER_STEP for path in major):
            return False
        mean = sum(part.share * path.price / path.delivery for path, part in live) / total
        wanted = demand.rate_at(mean)
        # With a steep demand curve, a small change of share moves the price far.
        softness = min(1.0, _elasticity(demand.utility, wanted, mean))
        ready = [each for each in live if each[0].echoes >= each[1].echoes + _ANSWERS_PER_STEP]
        for path, part in ready:
            part.echoes = path.echoes
            error = _log_ratio(mean, path.price / path.delivery)
            if abs(error) < _TIE or (error < 0 and part.share <= 1.5 * _LEAST_SHARE * total):
                error, part.gain = 0.0, min(part.gain, 1.0)
            elif part.error:
                last_gain = part.gain
                part.gain *= _GAIN_UP if error * part.error > 0 else _GAIN_DOWN
                part.gain = min(max(part.gain, _LEAST_GAIN), _MOST_GAIN)
                # When the price error jumps, cap the gain so that this step is at most
                # _MAX_STEP_GROWTH times the last.
                part.gain = min(
                    part.gain, max(1.0, _MAX_STEP_GROWTH * last_gain * abs(part.error / error))
                )
            part.error = error
            factor = math.exp(part.gain * softness * error)
            part.share *= min(max(factor, 1 / _MOST_FACTOR), _MOST_FACTOR)
        moved = sum(part.share for _, part in live)
        for _, part in live:
            part.share = total * max(part.share / moved, _LEAST_SHARE)
        return any(part.error for _, part in ready)

    def demands(self, demand: Demand, paths: Sequence[PathState]) -> list[Demand]:
        total = sum(part.share for _, part in self._live(paths))
        return [
            _portion(demand, part.share / total) if path.up else Demand(demand.utility, 0.0, 0.0)
            for path, part in zip(paths, self._shares, strict=True)
        ]

    def start_from(self, rates: Sequence[float]) -> None:
        self._shares = [_PathShare(max(rate, _LEAST_SHARE * sum(rates))) for rate in rates]

    def _live(self, paths: Sequence[PathState]) -> list[tuple[PathState, _PathShare]]:
        """A path starts with a share in proportion to its capacity, and keeps it while down."""
        self._shares += [_PathShare() for _ in paths[len(self._shares) :]]
        live = [(path, part) for path, part in zip(paths, self._shares, strict=True) if path.up]
        for path, part in live:
            part.share = part.share or path.bottleneck
        return live


def _portion(demand: Demand, share: float) -> Demand:
    return Demand(Portion(demand.utility, share), share * demand.min_rate, share * demand.max_rate)


def _log_ratio(mean: float, price: float) -> float:
    if not (mean and price):
        return math.copysign(math.log(_MOST_FACTOR), mean - price) if mean or price else 0.0
    return min(max(math.log(mean / price), -math.log(_MOST_FACTOR)), math.log(_MOST_FACTOR))


def _elasticity(utility: Utility, rate: float, price: float) -> float:
    """The price elasticity of demand: the relative fall in rate for a relative rise in price."""
    if not (0 < rate < math.inf and price):
        return 1.0
    reach, scale, exponent = utility.curve(rate)
    slope = reach * exponent / scale if scale else math.inf
    return max(slope * max(price, utility.marginal(rate)) / rate, _LEAST_ELASTICITY)
