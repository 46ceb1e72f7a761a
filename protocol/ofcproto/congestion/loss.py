"""Tells loss that comes from sending too much from loss that the link has anyway."""

import math

from ofcproto.congestion import constants as tuning
from ofcproto.congestion.sample import Sample


class LossMeter:
    """Raises an alarm at excess loss (a CUSUM test), and measures the random loss in a back-off."""

    def __init__(self) -> None:
        self.random_loss = self._max_loss = 0.0
        self._excess = self._reordered = self._sent = self._lost = 0.0
        self._alarm_sent = self._alarm_lost = self._alarm_s = 0.0
        """The totals since the excess began to pile up."""
        self._from_s = -math.inf

    @property
    def arriving_pps(self) -> float:
        """What arrived while the loss that raised the alarm went on."""
        return (self._alarm_sent - self._alarm_lost) / max(self._alarm_s, tuning.MIN_BEAT_GAP_S)

    @property
    def went_on(self) -> bool:
        """Whether most of the loss that raised the alarm went on during the back-off."""
        return 2 * self.random_loss * self._alarm_sent > self._alarm_lost

    def _mean_with(self, sample: Sample) -> float:
        kept = math.exp(-sample.sent_packets / tuning.LOSS_PACKETS)
        # More can arrive than was sent only if packets change places, which also looks like loss.
        self._reordered = max(kept * self._reordered, -sample.lost_packets)
        self._sent = kept * self._sent + sample.sent_packets
        self._lost = kept * self._lost + sample.lost_packets
        return min(max(self._lost / max(self._sent, 1.0), 0.0), tuning.MAX_RANDOM_LOSS)

    def _error(self, mean: float) -> float:
        """The standard error of the mean loss."""
        return math.sqrt(mean / max(self._sent, 1.0))

    def is_excessive(self, sample: Sample) -> bool:
        # Its bound rises only in a back-off, or a slow overload would come to pass for random loss.
        mean = self._mean_with(sample)
        self._max_loss = min(self._max_loss, mean + self._error(mean))
        self.random_loss = min(mean, self._max_loss)
        if not self._excess:
            self._alarm_sent = self._alarm_lost = self._alarm_s = 0.0
        self._alarm_sent += sample.sent_packets
        self._alarm_lost += sample.lost_packets
        self._alarm_s += sample.elapsed_s
        # Random loss often runs at half as much again as its mean.
        expected = sample.sent_packets * (1.5 * self.random_loss + tuning.HARMLESS_LOSS)
        # Reordering looks like loss, so the alarm stays well above the most that has been seen.
        alarm = tuning.ALARM_PACKETS + 4 * self._reordered
        # One report alone raises no alarm, since one mishap can take many packets.
        self._excess = max(self._excess + min(sample.lost_packets - expected, alarm), 0.0)
        return self._excess > alarm

    def measure_from(self, from_s: float) -> None:
        """Measure the random loss anew, on what is sent from then on."""
        self._from_s = max(self._from_s, from_s)
        self.random_loss = self._excess = self._sent = self._lost = 0.0

    def is_measured(self, sample: Sample, now: float) -> bool:
        """Take a sample of a back-off, and return whether it has lasted long enough."""
        lasted_s = now - sample.unreported_s - sample.elapsed_s - self._from_s
        if lasted_s < 0:
            return False
        mean = self._mean_with(sample)
        # A slow link needs longer to send enough packets, but must not back off for ever.
        has_enough = self._sent * self._alarm_lost >= tuning.TEST_LOSSES * self._alarm_sent
        has_enough = has_enough or lasted_s > 5 * tuning.TEST_S
        if not has_enough or lasted_s < tuning.TEST_S:
            return False
        self.random_loss, self._max_loss = mean, mean + self._error(mean)
        return True
