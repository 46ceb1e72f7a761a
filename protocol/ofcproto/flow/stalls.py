"""Chooses how much lost time a sender makes up in one burst.

A rare stall is made up slowly, which a shallow queue survives. That fails on a host that keeps
stalling, as under a hypervisor or a CPU quota: the sender is never awake for long enough. It then
makes up for each stall at once, as a sender with a window would, unless that loses packets.
"""

import math

from ofcproto.flow.pacer import CATCH_UP_S
from ofcproto.timers import BURST_S

# A host keeps stalling if it has lost this share of the last CATCH_UP_S. Less can be made up
# slowly under any law.
_BUSY_SHARE = 0.04
# A longer stall counts as no more than this, so that one suspension does not make a busy host.
_COUNTED_S = 0.015
# Linux enforces a CPU quota in periods of this length.
_LONGEST_BURST_S = 0.1
# Loss halves the burst, which then doubles in this time.
_DOUBLING_S = 5.0


class StallMeter:
    """Follows how late one sender wakes."""

    def __init__(self) -> None:
        self.may_always_burst = False
        """Set it if the path is known to have no queue to overflow."""
        self.burst_s = BURST_S
        """The longest burst that it may send."""
        self._lost_s = self._longest_s = 0.0
        self._max_burst_s = _LONGEST_BURST_S
        self._woken_s = -math.inf

    def on_wake(self, deadline_s: float, now: float) -> None:
        elapsed_s = now - self._woken_s
        stall_s = max(now - max(deadline_s, self._woken_s) - BURST_S, 0.0)
        kept, self._woken_s = math.exp(-elapsed_s / CATCH_UP_S), now
        self._lost_s = kept * self._lost_s + min(stall_s, _COUNTED_S)
        self._longest_s = max(kept * self._longest_s, min(stall_s, _LONGEST_BURST_S))
        growth = math.pow(2, min(elapsed_s / _DOUBLING_S, 1.0))
        self._max_burst_s = min(self._max_burst_s * growth, _LONGEST_BURST_S)
        is_busy = self.may_always_burst or self._lost_s > _BUSY_SHARE * CATCH_UP_S
        self.burst_s = min(BURST_S + self._longest_s, self._max_burst_s) if is_busy else BURST_S

    def on_loss(self) -> None:
        if self.burst_s > BURST_S:
            self.burst_s = self._max_burst_s = max(self.burst_s / 2, BURST_S)
