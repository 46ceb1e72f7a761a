"""Measures the queue on a link from the one-way delays of its beats."""

import math

from ofcproto.link.capacity import STANDING

# The queue that a steady link is allowed. Timers and schedulers add about this much anyway.
LEAST_ALLOWANCE_S = 0.003
# An unsteady link is allowed so many times its noise, or it would often run empty.
_NOISE_ALLOWANCE = 7.0
_MOST_NOISE_ALLOWANCE_S = 0.04
_NOISE_BEATS = 40
# Quartz clocks differ by far less than this.
_MOST_DRIFT = 0.0015
# The way back counts as empty within this.
_CLEAR_S = 0.001


class QueueMeter:
    """The queue is a beat's delay less the least seen. The two clocks need not agree."""

    def __init__(self) -> None:
        self.queue_s = 0.0
        self.noise_s = 0.0
        """How far a beat's delay usually strays from the trend of the two before it."""
        self.reordering_s = 0.0
        """A queue keeps packets in order, so delay that reorders them is not one."""
        self.least_rtt_s = math.inf
        self._previous_s = 0.0
        self._count = 0
        self._base_s = self._back_s = math.inf
        self._added_s = -math.inf

    def allowance_s(self, packet_s: float) -> float:
        """How much queue to keep. On a slow link, one packet's time is noise too."""
        most_s = _MOST_NOISE_ALLOWANCE_S + packet_s + self.reordering_s / STANDING
        return LEAST_ALLOWANCE_S + min(_NOISE_ALLOWANCE * self.noise_s, most_s)

    def add(self, delay_s: float, rtt_s: float, now: float) -> None:
        """`delay_s` includes the unknown offset between the clocks."""
        self.least_rtt_s = min(self.least_rtt_s, rtt_s)
        # No queue is longer than what the round trip has gained, which is timed on one clock.
        self._base_s = max(min(self._base_s, delay_s), delay_s - rtt_s + self.least_rtt_s)
        self._follow_drift(rtt_s - delay_s, now)
        queue_s = delay_s - self._base_s
        bend_s = abs(queue_s - 2 * self.queue_s + self._previous_s) / 2
        # One outage must not count as lasting noise.
        bend_s = min(bend_s, 3 * self.noise_s + LEAST_ALLOWANCE_S)
        self._count = min(self._count + 1, _NOISE_BEATS)
        self.noise_s += (bend_s - self.noise_s) / self._count
        self._previous_s, self.queue_s = self.queue_s, queue_s

    def _follow_drift(self, back_s: float, now: float) -> None:
        """A slow far clock would hide a queue, but shows as a way back that lengthens."""
        drift_s = _MOST_DRIFT * min(now - self._added_s, 1.0)
        self._added_s = now
        if back_s < self._back_s + _CLEAR_S + drift_s:
            self._back_s = min(back_s, self._back_s + drift_s)
            self._base_s = min(self._base_s, self.least_rtt_s - self._back_s)

    def forget_clock(self) -> None:
        """The far clock starts anew. The queue that stands now must not pass for the path."""
        self._base_s, self._back_s = -math.inf, math.inf

    def rebase(self, by_s: float) -> None:
        """Count this much of the queue as part of the path from now on."""
        self._base_s += by_s
        self.least_rtt_s += by_s
        self.queue_s = self._previous_s = max(0.0, self.queue_s - by_s)
