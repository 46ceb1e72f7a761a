"""Notices a queue that is not ours, and finds what half of the link is while it lasts.

A flow such as CUBIC fills any buffer, and a sender that yields to delay would starve beside it.
Packets that enter a queue together leave it together, whoever else uses it. So a burst between two
beats shows the rate of the whole link.
"""

import enum
import math
from collections import deque

from ofcproto.link.capacity import STANDING, Observation

# Just under half, so that two daemons that take each other for rivals still drain the queue.
_SHARE = 0.47
# Our own queue is gone after this time, and this many loop delays.
_PATIENCE_S = 0.2
_PATIENCE_LOOPS = 4.0
# A short queue is suspect too, if it has stood while our rate fell to this share.
_YIELDED = 1 / 3
# A queue is another's when the link is this many times as fast as what it delivers for us.
_FOREIGN = 2.5
# A burst holds what we send in this time, and at least so many packets.
_BURST_S = 0.02
BURST_PACKETS = 4
# The first verdict takes so many bursts. After it, the rate is the median of the latest.
_FIRST_BURSTS = 3
_BURSTS = 5
_BURST_GAP_S = 0.3
# Arrival times are no more exact than this.
_LEAST_SPREAD_S = 0.001
# One rival causes far less loss than this. More means that too many claim half of the link.
_CROWDED_LOSS = 0.1
_LOSS_PACKETS = 200
# TCP empties the queue for a moment when it backs off.
_GONE_S = 1.0
# After so long, the least delay that was seen is taken for the length of the path.
_LONGEST_S = 30.0


class State(enum.Enum):
    """Whose the link's queue is."""

    OURS = enum.auto()
    SUSPECT = enum.auto()
    """It has outlasted our backing off, so bursts are sent to find the cause."""
    CONTESTED = enum.auto()


class RivalDetector:
    """Watches one link's queue."""

    def __init__(self, packet_bits: float) -> None:
        self.state = State.OURS
        self.is_used = True
        """Whether the link has enough data for bursts."""
        self._packet_bits = packet_bits
        self._burst_s = math.inf
        self._loss = 0.0
        self._rates_bps: deque[float] = deque(maxlen=_BURSTS)
        self._clear_s = self._queued_s = self._contested_s = -math.inf
        self._least_s, self._most_s = math.inf, 0.0
        self._threshold_s = 0.0
        """While a rival is suspected or known, a shorter queue says that it has gone."""
        self._peak_bps, self._held_s = 0.0, -math.inf
        """Our best rate since the queue was last empty, and when we last had a fair part of it."""

    @property
    def link_bps(self) -> float:
        """The rate of the whole link, as the latest bursts show it."""
        rates_bps = sorted(self._rates_bps) or [0.0]
        return rates_bps[(len(rates_bps) - 1) // 2]

    @property
    def share_bps(self) -> float:
        """What we may send while the link is contested, and otherwise zero."""
        return _SHARE * self.link_bps if self.state is State.CONTESTED else 0.0

    @property
    def burst_s(self) -> float:
        """When to start gathering the next burst."""
        return self._burst_s if self.is_used else math.inf

    def burst_bits(self, rate_bps: float) -> float:
        return max(BURST_PACKETS * self._packet_bits, _BURST_S * rate_bps)

    def on_loss(self, packets: float, lost: float, now: float) -> None:
        """Heavy loss starts the test again. All daemons see it at once, so the queue can drain."""
        self._loss += (lost - packets * self._loss) / (packets + _LOSS_PACKETS)
        if self._loss > _CROWDED_LOSS:
            self.reset(now)

    def on_burst(self, bits: float, spread_s: float, delivered_bps: float, now: float) -> None:
        """Take how much of a burst arrived, and over how long."""
        self._rates_bps.append(bits / max(spread_s, _LEAST_SPREAD_S))
        if self.state is State.SUSPECT and len(self._rates_bps) >= _FIRST_BURSTS:
            if min(self._rates_bps) > _FOREIGN * delivered_bps:
                self.state, self._contested_s = State.CONTESTED, now
            else:
                self.reset(now)

    def sent_burst(self, now: float) -> None:
        if self.state is State.CONTESTED:
            self._burst_s = now + _BURST_GAP_S

    def update(self, seen: Observation, queue_s: float, shared_s: float, now: float) -> float:
        """Take a measurement of the whole queue, of which shared lines are allowed `shared_s`.

        Return how much of it has proved to be a longer path.
        """
        allowance_s, loop_s = seen.allowance_s, seen.loop_s
        if self.state is State.OURS:
            self._watch(seen, queue_s, 2 * (allowance_s + shared_s), now)
            return 0.0
        if queue_s <= self._threshold_s:
            self._clear_s = now
        elif now - self._clear_s > 2 * _BURST_S:  # longer than our own bursts last
            self._queued_s = now
        if self.state is State.CONTESTED:
            has_gone = now - self._queued_s > _GONE_S
        else:
            has_gone = self._clear_s == now
        if has_gone:
            self.reset(now)
            return 0.0
        self._least_s, self._most_s = min(self._least_s, queue_s), max(self._most_s, queue_s)
        contested_s = now - self._contested_s if self.state is State.CONTESTED else 0.0
        # A delay that stays the same whether we send little or much is no queue.
        is_flat = self._most_s - self._least_s < allowance_s
        # A rival needs some of its own round trips to fill the buffer and back off.
        patience_s = _PATIENCE_S + _PATIENCE_LOOPS * (loop_s + queue_s)
        if contested_s > (patience_s if is_flat else _LONGEST_S):
            least_s = self._least_s
            self.reset(now)
            return least_s
        return 0.0

    def _watch(self, seen: Observation, queue_s: float, long_s: float, now: float) -> None:
        """Suspect a queue that has outlasted our backing off."""
        if queue_s <= long_s:
            self._clear_s = now
        is_standing = seen.is_wanted and seen.queue_s > STANDING * seen.allowance_s
        self._peak_bps = max(self._peak_bps * is_standing, seen.carried_bps)
        if seen.carried_bps >= _YIELDED * self._peak_bps:
            self._held_s = now
        patience_s = _PATIENCE_S + _PATIENCE_LOOPS * seen.loop_s + queue_s
        if now - min(self._clear_s, self._held_s) > patience_s:
            self.state, self._burst_s, self._queued_s = State.SUSPECT, now, now
            self._threshold_s = min(long_s, queue_s / 2)

    def reset(self, now: float) -> None:
        self.state, self._burst_s, self._clear_s = State.OURS, math.inf, now
        self._least_s, self._most_s, self._loss = math.inf, 0.0, 0.0
        self._peak_bps, self._held_s = 0.0, now
        self._rates_bps.clear()
