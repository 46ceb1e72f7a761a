"""Turns a rate into numbers of packets to send, by elapsed time rather than by counting ticks."""

import math

from ofcproto.timers import BURST_S, TICK_S

# What a late wake-up leaves unsent is given up if it cannot be made up within this time.
CATCH_UP_S = 1.0
# Bounds the work of one turn of the loop.
_MAX_BURST = 4096
# Packets that are sent ahead of their time delay later ones, by at most this many.
_MAX_DEBT = 16


class Pacer:
    """Spaces packets evenly. Unlike a token bucket, it slowly makes up for a late wake-up."""

    def __init__(self, catch_up: float, now: float) -> None:
        """After a late wake-up it runs faster by the share `catch_up`."""
        self._catch_up = catch_up
        self.forfeited = 0.0
        """Packets that were allowed, but that the process was too slow to send."""
        self._rate_pps = 0.0
        self.balance = 1.0
        self._owed = 0.0
        self._counted_s = now
        self._sent_s = -math.inf

    @property
    def deadline_s(self) -> float:
        if not self._rate_pps:
            return math.inf
        wait_s = (1 - self.balance) / self._rate_pps
        return max(self._counted_s + wait_s + 1e-9, self._sent_s + TICK_S)

    def set_rate(self, rate_pps: float, now: float) -> None:
        self._earn(now)
        self._rate_pps = rate_pps
        # A debt from a higher rate would outlast the burst that the daemon allows at this one.
        self._owed = min(self._owed, self._catch_up * rate_pps * CATCH_UP_S)

    def _earn(self, now: float) -> None:
        earned = self._rate_pps * (now - self._counted_s)
        self._counted_s = now
        repaid = min(self._owed, self._catch_up * earned)
        self._owed -= repaid
        self.balance += earned + repaid

    def credit(self, now: float, burst_s: float = BURST_S) -> float:
        """Return how many packets may be sent now."""
        self._earn(now)
        burst = min(2 + self._rate_pps * burst_s, _MAX_BURST)
        if self.balance > burst:
            owed = self._owed + self.balance - burst
            self._owed = min(owed, self._catch_up * self._rate_pps * CATCH_UP_S)
            self.forfeited += owed - self._owed
            self.balance = burst
        return self.balance if self._rate_pps else 0.0

    def spend(self, packets: float) -> None:
        self.balance = max(self.balance - packets, -_MAX_DEBT)
        self._sent_s = self._counted_s

    def forgive(self) -> None:
        """Call it when there is nothing to send, so that the idle time is not made up later."""
        self._owed = 0.0

    def take(self, now: float, burst_s: float = BURST_S) -> int:
        """Spend all the whole packets that may be sent now."""
        if (count := int(self.credit(now, burst_s))) > 0:
            self.spend(count)
        return count
