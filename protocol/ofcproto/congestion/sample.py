"""What one measurement says of a bottleneck, and the meters that make it from a link's reports."""

import math
from typing import NamedTuple

from ofcproto.congestion import constants as tuning
from ofcproto.timers import TICK_S


class Sample(NamedTuple):
    """Rates count what passed the bottleneck, even if it was then lost at random."""

    elapsed_s: float
    delivered_bps: float
    """A moving mean."""
    latest_bps: float
    """Since the last sample."""
    weight: float
    """The share of the mean that is from since the last sample."""
    queue_s: float
    target_s: float
    loop_s: float
    """The time from a change of rate to a sample of its effect."""
    is_app_limited: bool
    """Whether the flows would have sent no more at a higher rate."""
    # Only a link knows the rest.
    shared_s: float = 0.0
    """The part of the link's queue that is left to its shared lines."""
    answer_s: float = 0.0
    """How long until the flows all send at a new rate."""
    unreported_bits: float = 0.0
    unreported_s: float = 0.0
    """How much has been sent since the beat that is reported, and in how long."""
    sent_packets: float = 0.0
    lost_packets: float = 0.0
    shortfall: float = 0.0
    """How far the delivery rate is below the sending rate, as a share of it."""

    @property
    def is_standing(self) -> bool:
        return self.queue_s > tuning.STANDING * self.target_s

    @property
    def test_s(self) -> float:
        """How long a test takes to show its effect."""
        return tuning.TEST_S + tuning.TEST_LOOPS * self.loop_s + self.queue_s + self.shared_s


class DeliveryMeter:
    """A moving mean of the bits that arrived between beats, over the time that they took."""

    def __init__(self, packet_bits: float) -> None:
        self.rate_bps = self.latest_bps = self.sent_bps = self.weight = 0.0
        self._packet_bits = packet_bits
        self._sent_bits = self._send_s = self._arrived_bits = self._arrive_s = 0.0

    def add(
        self,
        sent_bits: float,
        send_s: float,
        arrived_bits: float,
        arrive_s: float,
        known_bps: float,
    ) -> None:
        """Take what was sent between two beats, and what arrived. `known_bps` needs no proof."""
        mean_s = max(tuning.MEAN_S, tuning.MEAN_PACKETS * self._packet_bits / known_bps)
        # A longer wait between two arrivals is an outage, which says nothing of the rate after it.
        arrive_s = max(min(arrive_s, max(send_s, mean_s)), 1e-6)
        kept = math.exp(-max(arrive_s, min(send_s, mean_s) / 4) / mean_s)
        self._sent_bits = kept * self._sent_bits + sent_bits
        self._send_s = kept * self._send_s + send_s
        self._arrived_bits = kept * self._arrived_bits + arrived_bits
        self._arrive_s = kept * self._arrive_s + arrive_s
        self.sent_bps = self._sent_bits / max(self._send_s, TICK_S)
        # Neither packets that arrive in a bunch nor a false report prove a far higher rate.
        max_bps = max(4 * self.sent_bps, known_bps)
        self.rate_bps = min(max(self._arrived_bits, 0.0) / max(self._arrive_s, TICK_S), max_bps)
        self.latest_bps, self.weight = (
            arrived_bits / arrive_s,
            arrive_s / max(self._arrive_s, mean_s),
        )


class DelayMeter:
    """The queue is a beat's one-way delay less the least seen. The clocks need not agree."""

    def __init__(self) -> None:
        self.queue_s = 0.0
        self.noise_s = 0.0
        """How far a beat's delay usually strays from the trend of the two before it."""
        self.min_rtt_s = math.inf
        self.max_queue_s = 0.0
        self._previous_s = 0.0
        self._count = 0
        self._base_s = self._back_s = math.inf
        self._added_s = -math.inf

    def target_s(self, packet_s: float, reordering_s: float, has_overflowed: bool) -> float:
        """How much queue to keep. On a slow link, one packet's time is noise too. A queue keeps
        packets in order, so delay that reorders them must not count as a standing one."""
        max_s = tuning.MAX_NOISE_TARGET_S + packet_s
        if has_overflowed:  # then the longest queue seen is the buffer's size
            spare_s = tuning.BUFFER_SHARE * self.max_queue_s - tuning.MIN_TARGET_S
            max_s = min(max_s, max(spare_s, 0.0))
        noise_s = tuning.NOISE_GAIN * self.noise_s
        jitter_s = min(noise_s, reordering_s)  # one late packet is not jitter
        return tuning.MIN_TARGET_S + max(min(noise_s, max_s), jitter_s / tuning.STANDING)

    def add(self, delay_s: float, rtt_s: float, now: float) -> None:
        """`delay_s` includes the unknown offset between the clocks."""
        self.min_rtt_s = min(self.min_rtt_s, rtt_s)
        # No queue is longer than what the round trip has gained, which is timed on one clock.
        self._base_s = max(min(self._base_s, delay_s), delay_s - rtt_s + self.min_rtt_s)
        self._follow_drift(rtt_s - delay_s, now)
        queue_s = delay_s - self._base_s
        bend_s = abs(queue_s - 2 * self.queue_s + self._previous_s) / 2
        # One outage must not count as lasting noise.
        bend_s = min(bend_s, 3 * self.noise_s + tuning.MIN_TARGET_S)
        self._count = min(self._count + 1, tuning.NOISE_BEATS)
        self.noise_s += (bend_s - self.noise_s) / self._count
        self._previous_s, self.queue_s = self.queue_s, queue_s
        self.max_queue_s = max(self.max_queue_s, queue_s)

    def _follow_drift(self, back_s: float, now: float) -> None:
        """A slow far clock would hide a queue, but shows as a way back that lengthens."""
        drift_s = tuning.MAX_DRIFT * min(now - self._added_s, 1.0)
        self._added_s = now
        if back_s < self._back_s + TICK_S + drift_s:
            self._back_s = min(back_s, self._back_s + drift_s)
            self._base_s = min(self._base_s, self.min_rtt_s - self._back_s)

    def forget_clock(self) -> None:
        """The far clock starts anew. The queue that stands now must not pass for the path."""
        self._base_s, self._back_s = -math.inf, math.inf

    def rebase(self, by_s: float) -> None:
        """Count this much of the queue as part of the path from now on."""
        self._base_s += by_s
        self.min_rtt_s += by_s
        self.queue_s = self._previous_s = max(0.0, self.queue_s - by_s)


class FloorMeter:
    """Finds a path that has become a little longer, as a satellite's does at a handover.

    So short a delay is never tested, and would use up the target. But a real queue that swings by
    half of its target does not keep coming back to exactly the same length.
    """

    def __init__(self) -> None:
        self.floor_s = 0.0
        """How much of the queueing delay is taken to be the path's."""
        self._since_s = -math.inf
        self._queues_s: list[float] = []
        self._min_before_s = math.inf

    def add(
        self, queue_s: float, target_s: float, span_s: float, is_slow: bool, now: float
    ) -> None:
        """Compare the least queues of successive spans of time. A link that `is_slow` carries less
        than it lately has. Any other has lost nothing to the floor."""
        self._queues_s.append(queue_s)
        if now - self._since_s >= span_s:
            min_s, max_s = min(self._queues_s), max(self._queues_s)
            if max_s - min_s < target_s / 2:
                self.floor_s, min_s = 0.0, math.inf
            elif is_slow and abs(min_s - self._min_before_s) < TICK_S:
                self.floor_s = min_s
            self._since_s, self._min_before_s, self._queues_s = now, min_s, []
        self.floor_s = min(self.floor_s, queue_s, 2 * target_s)
