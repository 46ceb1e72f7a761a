"""How a user splits its rate over paths: the local problem of Lin and Shroff, appendix A.

The rates x maximise U(sum of x) - sum of (price x + stiffness / 2 (x - anchor)^2). None is
negative, and their sum lies between `low` and `high`.
"""

import math
from collections.abc import Callable, Sequence

# Stands in for an infinite rate, and leaves room to add and multiply.
_HUGE = 1e150
_TOLERANCE = 1e-14


def split(
    marginal: Callable[[float], float],
    prices: Sequence[float],
    anchors: Sequence[float],
    stiffness: float,
    low: float = 0.0,
    high: float = math.inf,
) -> list[float]:
    """Return each path's rate.

    `marginal` is U'. It must not rise, but may be flat, jump, or be infinite at zero. With no
    stiffness everything goes to the first of the cheapest paths, and `high` should be finite.
    """
    rates = [0.0] * len(prices)
    high = min(high, _HUGE)
    if not prices:
        return rates
    if not stiffness:
        price = min(prices)
        rates[prices.index(price)] = _crossing(lambda total: marginal(total) - price, low, high)
        return rates

    # A path's lag is the paper's Q divided by the stiffness, taken relative to the best path to
    # limit rounding error. Each path in use carries the best path's rate less its own lag.
    best = max(range(len(prices)), key=lambda path: stiffness * anchors[path] - prices[path])
    lags = [
        anchors[best] - anchor + (price - prices[best]) / stiffness
        for price, anchor in zip(prices, anchors, strict=True)
    ]

    def best_rate(total: float) -> float:
        return anchors[best] + (marginal(total) - prices[best]) / stiffness

    # The paper drops paths until no rate is negative. Adding them instead finds the same set, and
    # leaves one equation to solve.
    used: list[int] = []
    lag_sum = 0.0
    for path in sorted(range(len(lags)), key=lags.__getitem__):
        joins_at = len(used) * lags[path] - lag_sum
        if used and joins_at > low:
            if joins_at >= high or best_rate(joins_at) <= lags[path]:
                high = min(high, joins_at)
                break
            low = joins_at
        used.append(path)
        lag_sum += lags[path]

    def wanted(total: float) -> float:
        return len(used) * best_rate(total) - lag_sum

    # `wanted` never rises, so its value at one end of the range bounds the root from the other
    # side. For a constant U' this alone finds the root.
    high = max(low, min(high, wanted(low)))
    low = min(high, max(low, wanted(high)))
    total = _crossing(lambda total: wanted(total) - total, low, high)
    for path in used:
        rates[path] = max(0.0, (total + lag_sum) / len(used) - lags[path])
    return rates


def _crossing(falling: Callable[[float], float], low: float, high: float) -> float:
    """Where a falling function passes zero, or the end that is nearest to that."""
    if low == high or falling(low) <= 0:
        return low
    if falling(high) >= 0:
        return high
    low = max(low, min(high, 1 / _HUGE))
    while high - low > _TOLERANCE * high:
        # Bisect geometrically, so that the number of steps does not depend on the scale.
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if falling(middle) > 0 else (low, middle)
    return (low + high) / 2
