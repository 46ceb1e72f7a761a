"""How a flow with several paths divides its demand among them."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Protocol

from ofcproto.laws.classes import Claim, fill
from ofcproto.laws.utilities import Demand, Utility

# How much of a link's price change a source expects from each other priced link on its path.
# At 0.5 or less, links that carry the same flows could overshoot together for ever.
COUPLING = 0.6


def coupling_gain(congested: int) -> float:
    """How far a path's price is expected to move, when one of its priced links moves by 1."""
    return 1 + COUPLING * max(congested - 1, 0)


@dataclass(slots=True)
class PathState:
    """What a splitter knows about one of a flow's paths."""

    price: float = 0.0
    bottleneck: float = 0.0
    up: bool = False
    delivery: float = 1.0
    """The share of its packets that arrive."""
    echoes: int = 0
    """The number of echoes so far."""
    asked_s: float = -math.inf
    """When the probe that brought the price was sent."""
    congested: int = 0
    """The number of its links that have a price."""
    equal_rate: float = 0.0
    """An equal share of its most crowded link."""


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
    mobile: float = 0.0
    """The share of the flow that will come or go as the price moves. Links are told of a curve
    that is so much steeper, so that they allow for it."""
    stride: float = 0.0
    """The curve bends like that of this share, if it is larger: a small share moves by more than
    itself, and an exponent that said so would promise far too much at a lower price."""

    def marginal(self, rate: float) -> float:
        return self.whole.marginal(rate / self.share)

    def rate_at(self, price: float) -> float:
        return self.share * self.whole.rate_at(price)

    def curve(self, rate: float) -> tuple[float, float, float]:
        amplitude, scale, exponent = self.whole.curve(rate / self.share)
        steepness = 1 + self.mobile / max(self.stride, self.share)
        return (self.share + self.mobile) / steepness * amplitude, scale, steepness * exponent


# An expensive path keeps this share, so that it goes on hearing its price.
_MIN_SHARE = 0.001
# The gain on the gap between two paths' prices.
_GAIN = 3.0
# A path with a small share moves as one with this share would, if its links have room for that.
_STRIDE = 0.25
# A trade takes at most this part of a share.
_MAX_FALL = 0.5
# A trade has overshot if the gap changes sign and keeps this much of its size. Trades then shrink,
# until the gap stays on one side.
_OVERSHOT = 0.2
_CALM_DOWN, _CALM_UP, _MIN_CALM = 0.6, 1.25, 0.05
# A price that is too low to hold a flow below its maximum rate counts for this much.
_UNFELT = 0.05
# No price slows a minimum rate, so no path is given more of one than this part of its capacity.
_NEARLY_FULL = 0.98
# A wider gap says little more about how far the shares have to go.
_WIDEST_GAP = 0.4
_MIN_ELASTICITY = 0.02
# Prices closer than this count as equal.
_TIE = 0.0003


@dataclass(slots=True)
class _Pair:
    """The controller that moves share between two of a flow's paths."""

    gap: float | None = None
    """How much cheaper the first path was at the last trade."""
    traded_s: float = -math.inf
    calm: float = 1.0
    """The part of the gains that is used."""

    def push(self, gap: float, can_give: bool, now: float) -> float:
        """How hard to move share to the first path. `can_give` is whether the dearer has any."""
        last, self.gap, self.traded_s = gap if self.gap is None else self.gap, gap, now
        if abs(gap) < _TIE or not can_give:
            return 0.0
        if gap * last > 0:
            self.calm = min(self.calm * _CALM_UP, 1.0)
        elif abs(gap) > _OVERSHOT * abs(last):
            self.calm = max(self.calm * _CALM_DOWN, _MIN_CALM)
        # Prices answer late, so a trade that ignored the gap's trend would swing.
        return self.calm * _GAIN * (gap + (gap - last))


@dataclass(slots=True)
class _Part:
    """One path's part of a flow. `Portion` explains `mobile` and `stride`."""

    weight: float = 0.0
    """Its share is this over the sum of the weights of the paths that are up."""
    mobile: float = 0.0
    stride: float = 0.0


@dataclass(slots=True)
class ProportionalSplitter:
    """`auto`'s splitter: each pair of paths trades share, from the dearer to the cheaper.

    A pair trades as soon as the links have answered its last trade on both paths. So no price is
    acted on twice, and a path that can seldom afford a probe holds up no other pair.
    """

    _parts: list[_Part] = field(default_factory=list)
    _pairs: defaultdict[tuple[int, int], _Pair] = field(default_factory=lambda: defaultdict(_Pair))

    def update(self, demand: Demand, paths: Sequence[PathState], now: float) -> bool:
        before = self._shares(paths)
        # A first echo has a price from before the path declared any rate.
        due = [
            (a, b)
            for a, b in combinations([index for index in before if paths[index].echoes > 1], 2)
            if min(paths[a].asked_s, paths[b].asked_s) >= self._pairs[a, b].traded_s
        ]
        if not due:
            return False
        prices = {index: paths[index].price / paths[index].delivery for index in before}
        mean = sum([prices[index] * share for index, share in before.items()])
        wanted = demand.rate_at(mean)
        # With a steep demand curve, a small change of share moves the price far.
        softness = min(1.0, _elasticity(demand.utility, wanted, mean))
        strides = {
            index: max(share, min(_STRIDE, paths[index].equal_rate / wanted if wanted else 0.0))
            for index, share in before.items()
        }
        shares = dict(before)
        for a, b in due:
            gap = _gap(prices[a], prices[b], demand)
            push = self._pairs[a, b].push(gap, not _is_min_share(before[b if gap > 0 else a]), now)
            # The more of its bottleneck a path fills, the further a trade moves its price.
            filled = sum([min(before[i] * wanted / paths[i].bottleneck, 1.0) for i in (a, b)])
            step = softness * strides[a] * strides[b] * push / (1 + filled)
            step = min(max(step, -_MAX_FALL * shares[a]), _MAX_FALL * shares[b])
            shares[a] += step
            shares[b] -= step
        if shares == before:
            return False
        self._assign(shares, strides, demand, paths)
        return True

    def demands(self, demand: Demand, paths: Sequence[PathState]) -> list[Demand]:
        shares = self._shares(paths)
        return [
            portion(demand, shares[index], part.mobile if len(shares) > 1 else 0.0, part.stride)
            if index in shares
            else Demand(demand.utility, 0.0, 0.0)
            for index, part in enumerate(self._parts)
        ]

    def start_from(self, rates: Sequence[float]) -> None:
        self._parts = [_Part(max(rate, _MIN_SHARE * sum(rates))) for rate in rates]

    def _assign(
        self,
        shares: dict[int, float],
        strides: dict[int, float],
        demand: Demand,
        paths: Sequence[PathState],
    ) -> None:
        """Keep the shares within their bounds, and say how each will follow its price."""
        total = sum([self._parts[index].weight for index in shares])
        claims = [Claim(share, 0.0, _max_share(paths[i], demand)) for i, share in shares.items()]
        fitted = fill(1.0, claims)
        for index, fit in zip(shares, fitted, strict=True):
            share = max(fit / sum(fitted), _MIN_SHARE)
            mobile = 0.0 if _is_min_share(share) else (1 - share) * max(strides[index], share)
            self._parts[index] = _Part(total * share, mobile, strides[index])

    def _shares(self, paths: Sequence[PathState]) -> dict[int, float]:
        """Of the paths that are up. A path starts by its room, and keeps its weight while down."""
        self._parts += [_Part() for _ in paths[len(self._parts) :]]
        live = {index: self._parts[index] for index, path in enumerate(paths) if path.up}
        for index, part in live.items():
            part.weight = part.weight or paths[index].equal_rate or paths[index].bottleneck
        total = sum([part.weight for part in live.values()])
        return {index: part.weight / total for index, part in live.items()}


def portion(demand: Demand, share: float, mobile: float = 0.0, stride: float = 0.0) -> Demand:
    """One path's part of a flow's demand."""
    utility = Portion(demand.utility, share, mobile, stride)
    return Demand(utility, share * demand.min_rate, share * demand.max_rate)


def _is_min_share(share: float) -> bool:
    return share <= 1.5 * _MIN_SHARE


def _max_share(path: PathState, demand: Demand) -> float:
    maximum = _NEARLY_FULL * path.bottleneck / demand.min_rate if demand.min_rate else math.inf
    return max(maximum, _MIN_SHARE)


def _gap(price: float, other: float, demand: Demand) -> float:
    """How much cheaper a price is than another, as the logarithm of their ratio.

    The least overload takes a price from zero to where it slows a flow at its maximum rate. Only
    what lies above that says how large the overload is.
    """
    minimum = demand.utility.marginal(demand.max_rate) if demand.max_rate < math.inf else 0.0
    minimum = minimum if minimum < math.inf else 0.0
    felt = _log_ratio(max(other, minimum), max(price, minimum))
    return max(felt, _UNFELT * _log_ratio(other, price), key=abs)


def _log_ratio(above: float, below: float) -> float:
    if not (above and below):
        return math.copysign(_WIDEST_GAP, above - below) if above or below else 0.0
    return min(max(math.log(above) - math.log(below), -_WIDEST_GAP), _WIDEST_GAP)


def _elasticity(utility: Utility, rate: float, price: float) -> float:
    """The price elasticity of demand: the relative fall in rate for a relative rise in price."""
    if not (0 < rate < math.inf and price):
        return 1.0
    amplitude, scale, exponent = utility.curve(rate)
    slope = amplitude * exponent / scale if scale else math.inf
    return max(slope * max(price, utility.marginal(rate)) / rate, _MIN_ELASTICITY)
