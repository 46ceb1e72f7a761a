"""A token bucket: a rate with a bounded burst."""

import math


class TokenBucket:
    """Earns `rate` tokens a second, and never holds more than `depth`. It starts full."""

    __slots__ = ("_refilled_s", "depth", "rate", "tokens")

    def __init__(self, rate: float, depth: float, now: float) -> None:
        self.rate = rate
        self.depth = self.tokens = depth
        self._refilled_s = now

    def refill(self, now: float) -> float:
        """Add what has been earned since the last call, and return the tokens in hand."""
        self.tokens = min(self.tokens + self.rate * (now - self._refilled_s), self.depth)
        self._refilled_s = now
        return self.tokens

    def set_rate(self, rate: float, depth: float, now: float) -> None:
        """Change the rate from now on. Tokens beyond the new depth are lost."""
        self.tokens = min(self.refill(now), depth)
        self.rate, self.depth = rate, depth

    def affordable(self, cost: float, now: float) -> int:
        """How many things of this cost the tokens in hand would pay for."""
        return max(0, int(self.refill(now) / cost))

    def spend(self, tokens: float) -> None:
        """Take tokens. Taking more than there are leaves a debt, which later ones repay."""
        self.tokens -= tokens

    def take(self, cost: float, count: int, now: float) -> int:
        """Pay for up to `count` things of this cost, and return how many were paid for."""
        count = min(count, self.affordable(cost, now))
        self.tokens -= count * cost
        return count

    def ready_s(self, tokens: float) -> float:
        """When so many tokens will be in hand."""
        if self.tokens >= tokens:
            return self._refilled_s
        return self._refilled_s + (tokens - self.tokens) / self.rate if self.rate else math.inf
