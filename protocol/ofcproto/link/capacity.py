"""The rate that a link or a shared line may carry. docs/internals/congestion.md says why.

    rate = capacity * (1 + (allowance - queue) / drain time)

While a queue stands, the capacity is what is being delivered. While none does and flows want
more, the rate is raised further, by a share that doubles every loop delay.
"""

from typing import NamedTuple

# A queue stands when it is over this share of its allowance.
STANDING = 0.3
# A queue is drained over one loop delay, or this time if that is longer.
_DRAIN_S = 0.05
_LEAST_GAIN = 0.1
_LEAST_PPS = 2.0
# Flows leave a link some headroom, so carrying this share of its figure proves the figure right.
_PROVEN = 0.95

# The growth starts here, and falls back by this factor for each loop delay with a queue.
_FIRST_GROWTH = 0.015
_GROWTH_FALL = 6.0
_MOST_GROWTH = 1.4
# As in TCP's slow start, growth is fast below this share of the best recent rate.
_RECOVERED = 0.4
_PEAK_HALF_LIFE_S = 10.0
# Loss gives no warning as a queue does, so after it the growth is slower.
_WARY_GROWTH = 0.005
_WARY_DOUBLING_S = 0.4


class Observation(NamedTuple):
    """What one report says of a bottleneck."""

    carried_bps: float
    queue_s: float
    allowance_s: float
    loop_s: float
    """The time from a change of rate to a report of its effect."""
    is_wanted: bool
    """Whether flows would send more."""
    unreported_bits: float = 0.0
    unreported_s: float = 0.0
    """How much has been sent since the beat that is reported, and in how long."""
    busy_bps: float = 0.0
    """What it carries while a queue stands, if that is known to be more than `carried_bps`."""


class CapacityEstimator:
    """Follows the delivered rate and the queue. Rates are in the bits of full OFC packets."""

    def __init__(self, ceiling_bps: float, packet_bits: float) -> None:
        self.capacity_bps = self.rate_bps = self._ceiling_bps = ceiling_bps
        self._least_bps = _LEAST_PPS * packet_bits
        self._peak_bps = 0.0
        self._growth, self._is_wary = _FIRST_GROWTH, False

    @property
    def ceiling_bps(self) -> float:
        return self._ceiling_bps

    @ceiling_bps.setter
    def ceiling_bps(self, ceiling_bps: float) -> None:
        """A new figure is believed, unless the link has been found to carry less than the old."""
        is_believed = self.capacity_bps >= 0.9 * self._ceiling_bps
        self._ceiling_bps = ceiling_bps
        self.assume(ceiling_bps if is_believed else self.capacity_bps)

    @property
    def is_growing_fast(self) -> bool:
        return self._growth == _MOST_GROWTH and self.rate_bps < self._ceiling_bps

    def is_standing(self, queue_s: float, allowance_s: float) -> bool:
        """The file's figure is given up only for a queue beyond the whole allowance."""
        return queue_s > allowance_s * (STANDING if self.capacity_bps < self._ceiling_bps else 1)

    def assume(self, capacity_bps: float) -> None:
        """Take a capacity that was found in another way."""
        self._set(capacity_bps, 1.0)
        self._growth, self._is_wary = _FIRST_GROWTH, False

    def back_off(self, capacity_bps: float) -> None:
        """Take a rate just below the one at which loss began."""
        self._set(capacity_bps, 1.0)
        self._growth, self._is_wary = _WARY_GROWTH, True

    def start(self, rate_bps: float) -> None:
        """Begin at this rate on a link of which nothing is known, and grow as fast as allowed."""
        self._growth = _MOST_GROWTH
        self._set(rate_bps / (1 + _MOST_GROWTH), 1 + _MOST_GROWTH)

    def update(self, seen: Observation, elapsed_s: float) -> None:
        loops = min(elapsed_s / seen.loop_s, 1.0)
        faded_bps = self._peak_bps * 0.5 ** (min(elapsed_s, 1.0) / _PEAK_HALF_LIFE_S)
        self._peak_bps = max(faded_bps, seen.carried_bps)
        capacity_bps = max(self.capacity_bps, seen.carried_bps)
        is_standing = self.is_standing(seen.queue_s, seen.allowance_s)
        if seen.is_wanted and is_standing:
            capacity_bps, self._is_wary = (
                max(seen.carried_bps, seen.busy_bps, self._least_bps),
                False,
            )
            self._growth = max(self._growth / _GROWTH_FALL**loops, _FIRST_GROWTH)
        elif seen.is_wanted and self._is_wary:
            self._growth *= 2 ** min(loops, elapsed_s / _WARY_DOUBLING_S)
        elif seen.is_wanted:
            recovery = _RECOVERED * self._peak_bps / capacity_bps - 1
            self._growth = max(self._growth * 2**loops, recovery)
        self._growth = min(self._growth, _MOST_GROWTH)
        # The report is a round trip old. What has been sent since says what the queue is now.
        queue_s = seen.queue_s + seen.unreported_bits / capacity_bps - seen.unreported_s
        room = min((seen.allowance_s - max(queue_s, 0.0)) / max(_DRAIN_S, seen.loop_s), 1.0)
        if is_standing:
            self._set(capacity_bps, max(1 + room, _LEAST_GAIN))
            return
        self._set(capacity_bps, 1 + self._growth + (0.0 if self._is_wary else max(room, 0.0)))
        if self.rate_bps == self._ceiling_bps and capacity_bps > _PROVEN * self._ceiling_bps:
            self.capacity_bps = self._ceiling_bps

    def _set(self, capacity_bps: float, gain: float) -> None:
        self.capacity_bps = min(max(capacity_bps, self._least_bps), self._ceiling_bps)
        self.rate_bps = min(max(gain * self.capacity_bps, self._least_bps), self._ceiling_bps)
