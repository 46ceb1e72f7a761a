"""How a flow with several paths divides its demand among them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from ofcproto.laws.utilities import Demand, Utility


@dataclass(slots=True)
class PathState:
    price: float = 0.0
    bottleneck: float = 0.0
    up: bool = False
    delivery: float = 1.0
    """The share of its packets that arrive."""
    answers: int = 0
    """The echoes of probes that left after the demands last changed."""
    echoes: int = 0
    """All that have come."""


class Splitter(Protocol):
    """Each path then runs the source law on its own demand, as if it were a flow."""

    def update(self, demand: Demand, paths: Sequence[PathState], now: float) -> bool:
        """Called after each echo. Return whether the demands change."""

    def demands(self, demand: Demand, paths: Sequence[PathState]) -> list[Demand]:
        """One for each path. At least one path is up, and paths may have been added."""


@dataclass(frozen=True, slots=True)
class Portion(Utility):
    """s U(x / s): at any price it wants the share s of what U wants."""

    whole: Utility
    share: float

    def marginal(self, rate: float) -> float:
        return self.whole.marginal(rate / self.share)

    def rate_at(self, price: float) -> float:
        return self.share * self.whole.rate_at(price)

    def curve(self, rate: float) -> tuple[float, float, float]:
        reach, scale, exponent = self.whole.curve(rate / self.share)
        return self.share * reach, scale, exponent


# A path that is too dear keeps this share, so that it can come back in a few steps.
_LEAST_SHARE = 0.0002
# One probe tells the links of a new share, and the next is sure to fetch their answer.
_ANSWERS_PER_STEP = 2
# A path that carries little probes seldom. Below this share the others do not wait for it.
_MINOR_SHARE = 0.05
_MOST_FACTOR = 3.0
_LEAST_GAIN, _MOST_GAIN = 0.15, 30.0
_BOLDER, _WARIER = 1.25, 0.5
_SURGE = 1.5
_LEAST_ELASTICITY = 0.02
# Prices closer than this count as equal.
_TIE = 0.0003


@dataclass(slots=True)
class _Claim:
    share: float = 0.0
    gain: float = 1.0
    pull: float = 0.0
    echoes: int = 0
    """The path's, at its last step."""


@dataclass(slots=True)
class Shares:
    """`auto`'s splitter: a path's share grows while it is cheaper than the flow's mean.

    At a gain of 1 this is proportional response, which converges without a step to tune, and
    does not move between equal prices. The gain grows while a share keeps moving one way, which
    settles near ties, and falls when it turns.
    """

    _claims: list[_Claim] = field(default_factory=list)

    def update(self, demand: Demand, paths: Sequence[PathState], now: float) -> bool:
        live = self._live(paths)
        total = sum(claim.share for _, claim in live)
        major = (path for path, claim in live if claim.share >= _MINOR_SHARE * total)
        if len(live) < 2 or any(path.answers < _ANSWERS_PER_STEP for path in major):
            return False
        mean = sum(claim.share * path.price / path.delivery for path, claim in live) / total
        wanted = demand.rate_at(mean)
        # With a steep demand curve, a small change of share moves the price far.
        softness = min(1.0, _elasticity(demand.utility, wanted, mean))
        ready = [each for each in live if each[0].echoes >= each[1].echoes + _ANSWERS_PER_STEP]
        for path, claim in ready:
            claim.echoes = path.echoes
            pull = _log_ratio(mean, path.price / path.delivery)
            if abs(pull) < _TIE or (pull < 0 and claim.share <= 1.5 * _LEAST_SHARE * total):
                pull, claim.gain = 0.0, min(claim.gain, 1.0)
            elif claim.pull:
                last_gain = claim.gain
                claim.gain *= _BOLDER if pull * claim.pull > 0 else _WARIER
                claim.gain = min(max(claim.gain, _LEAST_GAIN), _MOST_GAIN)
                # A gain that was earned on a small pull must not meet a large one.
                claim.gain = min(claim.gain, max(1.0, _SURGE * last_gain * abs(claim.pull / pull)))
            claim.pull = pull
            factor = math.exp(claim.gain * softness * pull)
            claim.share *= min(max(factor, 1 / _MOST_FACTOR), _MOST_FACTOR)
        moved = sum(claim.share for _, claim in live)
        for _, claim in live:
            claim.share = total * max(claim.share / moved, _LEAST_SHARE)
        return any(claim.pull for _, claim in ready)

    def demands(self, demand: Demand, paths: Sequence[PathState]) -> list[Demand]:
        total = sum(claim.share for _, claim in self._live(paths))
        return [
            _portion(demand, claim.share / total) if path.up else Demand(demand.utility, 0.0, 0.0)
            for path, claim in zip(paths, self._claims, strict=True)
        ]

    def _live(self, paths: Sequence[PathState]) -> list[tuple[PathState, _Claim]]:
        """A path starts with a share in proportion to its capacity, and keeps it while down."""
        self._claims += [_Claim() for _ in paths[len(self._claims) :]]
        live = [(path, claim) for path, claim in zip(paths, self._claims, strict=True) if path.up]
        for path, claim in live:
            claim.share = claim.share or path.bottleneck
        return live


def _portion(demand: Demand, share: float) -> Demand:
    return Demand(Portion(demand.utility, share), share * demand.min_rate, share * demand.max_rate)


def _log_ratio(mean: float, price: float) -> float:
    if not (mean and price):
        return math.copysign(math.log(_MOST_FACTOR), mean - price) if mean or price else 0.0
    return min(max(math.log(mean / price), -math.log(_MOST_FACTOR)), math.log(_MOST_FACTOR))


def _elasticity(utility: Utility, rate: float, price: float) -> float:
    """By what share the rate falls when the price rises by a share."""
    if not (0 < rate < math.inf and price):
        return 1.0
    reach, scale, exponent = utility.curve(rate)
    slope = reach * exponent / scale if scale else math.inf
    return max(slope * max(price, utility.marginal(rate)) / rate, _LEAST_ELASTICITY)
