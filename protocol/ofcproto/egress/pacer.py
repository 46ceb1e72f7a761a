"""Spaces what leaves a link or a line at its rate."""

import math

from ofcproto.flow.stalls import StallMeter
from ofcproto.laws.auto import SPARE
from ofcproto.pricing.pricer import Pricer
from ofcproto.timers import TICK_S

# Packets that go out of turn may hold data up for this long. They do so only on a link that is all
# but dead.
_MAX_DEBT_S = 0.1


class LinkPacer:
    """A token bucket of bits. It follows the capacity that its pricer prices against."""

    def __init__(self, pricer: Pricer) -> None:
        self.deadline_s = math.inf
        """When data that waits for tokens can go."""
        self.burst_bits = 0.0
        """What to save up for a test burst. Otherwise it saves only for a timer's lateness."""
        self.max_bps = math.inf
        """Below the priced capacity while the link drains its queue without raising the price."""
        self._pricer = pricer
        self._stalls = StallMeter()
        self._tokens = 0.0
        self._refilled_s = -math.inf

    @property
    def rate_bps(self) -> float:
        """A little below the capacity, so that what is in the link's own buffer leaves."""
        return (1 - SPARE) * min(self._pricer.capacity_bps, self.max_bps)

    def wake(self, now: float) -> None:
        if now >= self.deadline_s:
            self._stalls.on_wake(self.deadline_s, now)
            self.deadline_s = math.inf

    def budget_bits(self, now: float) -> float:
        rate_bps = self.rate_bps
        earned = rate_bps * max(now - self._refilled_s, 0.0)
        depth_bits = max(rate_bps * self._stalls.burst_s, self.burst_bits)
        self._tokens = min(self._tokens + earned, depth_bits)
        self._refilled_s = now
        return self._tokens

    def wait(self, now: float) -> None:
        """Set the deadline, after `budget_bits` has given too little."""
        wait_s = max((self.burst_bits - self._tokens) / self.rate_bps, TICK_S)
        self.deadline_s = min(self.deadline_s, now + wait_s)

    def spend(self, bits: float) -> None:
        self._tokens -= bits

    def spend_out_of_turn(self, bits: float, now: float) -> None:
        if self.budget_bits(now) > -_MAX_DEBT_S * self.rate_bps:
            self._tokens -= bits

    def spend_unpaced(self, bits: float, now: float) -> None:
        """Count data that its source has paced. It leaves no debt."""
        if (tokens := self.budget_bits(now)) > 0:
            self._tokens = max(tokens - bits, 0.0)
