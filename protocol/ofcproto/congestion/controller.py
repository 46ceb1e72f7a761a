"""Learns the rate of a bottleneck: a link, a shared line or a processor.

    rate = capacity * (1 + (target delay - queueing delay) / drain time)

While a queue stands, the capacity is what is being delivered. While none does and flows want more,
the rate is raised further, by a share that doubles every loop delay. Two things that this law would
misread are tested first: loss, which may be random, and a queue, which may not be ours.
"""

import enum
import math
from collections import deque
from statistics import median_low

from ofcproto.congestion import constants as tuning
from ofcproto.congestion.loss import LossMeter
from ofcproto.congestion.sample import Sample


class State(enum.Enum):
    """What the controller is doing."""

    STARTING = enum.auto()
    """Nothing is known, so it allows an initial window each round trip."""
    TRACKING = enum.auto()
    BACK_OFF_TEST = enum.auto()
    """It sends a little less than was arriving, to see whether the loss stops."""
    SLOW_PROBING = enum.auto()
    """Behind a policer or a tiny buffer, no queue warns of loss. So it grows slowly."""
    BURST_TEST = enum.auto()
    """Packets that enter a queue together leave it together, whoever else uses it. So bursts show
    the rate of the whole link, and whether our own traffic is enough to explain the queue."""
    COMPETING = enum.auto()
    """The queue is cross traffic's, or is a longer path. It claims a share, whatever the delay."""


class Event(enum.Enum):
    """What a sample can show."""

    DEMAND = enum.auto()
    EXCESS_LOSS = enum.auto()
    LOSS_STOPPED = enum.auto()
    LOSS_WENT_ON = enum.auto()
    QUEUE_STANDS = enum.auto()
    QUEUE_UNEXPLAINED = enum.auto()
    QUEUE_IS_OURS = enum.auto()
    QUEUE_IS_FOREIGN = enum.auto()
    QUEUE_GONE = enum.auto()
    PATH_IS_LONGER = enum.auto()
    CLAIM_TOO_LARGE = enum.auto()


TRANSITIONS = {
    (State.STARTING, Event.DEMAND): State.TRACKING,
    (State.TRACKING, Event.EXCESS_LOSS): State.BACK_OFF_TEST,
    (State.TRACKING, Event.QUEUE_UNEXPLAINED): State.BURST_TEST,
    (State.BACK_OFF_TEST, Event.LOSS_STOPPED): State.SLOW_PROBING,
    (State.BACK_OFF_TEST, Event.LOSS_WENT_ON): State.TRACKING,
    (State.BACK_OFF_TEST, Event.QUEUE_UNEXPLAINED): State.BURST_TEST,
    (State.SLOW_PROBING, Event.EXCESS_LOSS): State.BACK_OFF_TEST,
    (State.SLOW_PROBING, Event.QUEUE_STANDS): State.TRACKING,
    (State.SLOW_PROBING, Event.QUEUE_UNEXPLAINED): State.BURST_TEST,
    (State.BURST_TEST, Event.QUEUE_IS_OURS): State.TRACKING,
    (State.BURST_TEST, Event.QUEUE_IS_FOREIGN): State.COMPETING,
    (State.COMPETING, Event.QUEUE_GONE): State.TRACKING,
    (State.COMPETING, Event.PATH_IS_LONGER): State.TRACKING,
    (State.COMPETING, Event.CLAIM_TOO_LARGE): State.TRACKING,
}


class Controller:
    """Turns samples into a rate. Rates are in the bits of full OFC packets."""

    def __init__(
        self,
        ceiling_bps: float,
        packet_bits: float,
        *,
        is_known: bool,
        can_burst: bool,
        min_gain: float = tuning.MIN_GAIN,
    ) -> None:
        """A bottleneck that `is_known` starts at its ceiling."""
        self.state = State.TRACKING if is_known else State.STARTING
        self.capacity_bps = self.rate_bps = self.ceiling_bps = ceiling_bps
        self._min_gain = min_gain
        self.floor_bps = 0.0
        """The rate that is kept whatever the queue."""
        self.longer_s = 0.0
        """How much of the queue has proved to be a longer path. Whoever reads it clears it."""
        self.variation = 0.0
        """How far the capacity usually strays from its mean, as a share of it."""
        self.has_overflowed = False
        """Whether a loss has ever proved to come from sending too much."""
        self.burst_due_s = math.inf
        self.loss = LossMeter()
        self._packet_bits = packet_bits
        self._can_burst = can_burst
        self._growth = tuning.MIN_GROWTH
        self._peak_bps = 0.0
        """The best recent delivery rate."""
        self._mean_bps = self._before_test_bps = self._shortfall = 0.0
        self._measured_s = 0.0
        """How long the variation is a mean over."""
        self._was_standing = False
        self._explained_bps = math.inf
        """A rate that explains the standing queue. Before any test, none does: a queue that was
        there from the start hides in the least delay."""
        self._min_queue_s = self._mean_queue_s = self._spread_s = 0.0
        """Of the queue since the last burst test began."""
        self._claiming = 0.0
        """The share of the time for which the claim has set the rate."""
        self._entered_s = -math.inf
        self._normal_s = -math.inf
        """When the queue last looked as it should in this state."""
        self.bursts_bps: deque[float] = deque(maxlen=tuning.BURSTS)
        if not is_known:
            self._start(tuning.MAX_BEAT_GAP_S)

    def set_ceiling(self, ceiling_bps: float, is_known: bool = True) -> None:
        """A new figure is believed, unless the link has been found to carry less than the old."""
        is_believed = is_known and self.learnt_bps > tuning.SHORT * self.ceiling_bps
        is_new, self.ceiling_bps = ceiling_bps != self.ceiling_bps, ceiling_bps
        if is_known and self.state is State.STARTING:
            self.state, is_believed = State.TRACKING, True
        if is_new and self.state is not State.STARTING:
            self.assume(ceiling_bps if is_believed else self.capacity_bps)

    def assume(self, capacity_bps: float) -> None:
        """Take a capacity that was found in another way."""
        self._set(capacity_bps, 1.0)
        self._growth = tuning.MIN_GROWTH

    @property
    def learnt_bps(self) -> float:
        """The capacity to show. A back-off is only a test, and a ceiling that holds is right."""
        if self.state is State.BACK_OFF_TEST and self._before_test_bps < 2 * self.capacity_bps:
            return max(self.capacity_bps, self._before_test_bps)
        return self.ceiling_bps if self.rate_bps == self.ceiling_bps else self.capacity_bps

    @property
    def is_slow(self) -> bool:
        """Whether it carries clearly less than it lately has."""
        return self.capacity_bps < tuning.SHORT * self._peak_bps

    @property
    def is_growing_fast(self) -> bool:
        return self._growth == tuning.MAX_GROWTH and self.rate_bps < self.ceiling_bps

    @property
    def burst_bits(self) -> float:
        """The size of a test burst, or zero in a state that sends none."""
        if self.state not in (State.BURST_TEST, State.COMPETING):
            return 0.0
        # Before there is a claim, half of what the present rate would claim stands in for it.
        claim_bps = max(self.floor_bps, tuning.CLAIM / 2 * self.rate_bps)
        return max(tuning.BURST_PACKETS * self._packet_bits, tuning.BURST_LENGTH_S * claim_bps)

    def on_burst_sent(self, now: float) -> None:
        self.burst_due_s = now + (tuning.TEST_S if self.state is State.COMPETING else 0.0)

    def update(self, sample: Sample, now: float) -> None:
        self._min_queue_s = min(self._min_queue_s, sample.queue_s)
        event = self._observe(sample, now)
        if event and (state := TRANSITIONS.get((self.state, event))):
            self.state, self._entered_s, self._normal_s = state, now, now
            self._act(event, sample, now)
        elif sample.elapsed_s or self.state is State.STARTING:
            self._set_rate(sample, now)

    # What a sample shows

    def _observe(self, sample: Sample, now: float) -> Event | None:
        match self.state:
            case State.STARTING:
                return None if sample.is_app_limited else Event.DEMAND
            case State.BURST_TEST:
                return self._judge_bursts(sample, now)
            case State.COMPETING:
                return self._watch_cross_traffic(sample, now)
            case State.SLOW_PROBING if sample.is_standing and not sample.is_app_limited:
                return Event.QUEUE_STANDS
        return self._watch_loss(sample, now) or self._watch_queue(sample, now)

    def _watch_loss(self, sample: Sample, now: float) -> Event | None:
        loss = self.loss
        if self.state is not State.BACK_OFF_TEST:
            return Event.EXCESS_LOSS if loss.is_excessive(sample) else None
        # The buffer may still be overflowing. Our own queue is gone within a test's time.
        if sample.queue_s > sample.target_s and now - self._entered_s < sample.test_s:
            loss.measure_from(now - sample.unreported_s)
        if not loss.is_measured(sample, now):
            return None
        return Event.LOSS_WENT_ON if loss.went_on else Event.LOSS_STOPPED

    def _watch_queue(self, sample: Sample, now: float) -> Event | None:
        """Suspect a queue that outlasts our cuts, or that stands while we deliver little."""
        if not self._can_burst:
            return None
        is_busy = sample.is_standing and not sample.is_app_limited
        is_short = self.capacity_bps < tuning.LOW_SHARE * self.ceiling_bps
        has_yielded = False
        if self._explained_bps < math.inf:
            self._explained_bps = max(self._explained_bps if is_busy else 0.0, sample.delivered_bps)
            has_yielded = sample.delivered_bps < tuning.LOW_SHARE * self._explained_bps
        elif is_busy and is_short and self._growth == tuning.MIN_GROWTH:
            return Event.QUEUE_UNEXPLAINED  # the first queue, unless the file's figure explains it
        if sample.shared_s > sample.target_s:  # then it is the link's line that yields
            has_yielded = sample.delivered_bps < tuning.LOW_SHARE * self._peak_bps
        is_long = sample.queue_s + sample.shared_s > 2 * sample.target_s
        is_long = is_long or (self.is_slow and sample.queue_s > sample.target_s)
        # A test forgets the capacity, which is not worth it while the queue holds nobody back.
        is_harmless = sample.is_app_limited and not sample.shared_s
        if is_harmless or not (has_yielded or is_long):
            self._normal_s = now
        noisy = min(sample.target_s / tuning.MAX_NOISE_TARGET_S, 1.0) ** 2
        patience_s = sample.test_s + noisy * tuning.FADE_S
        return Event.QUEUE_UNEXPLAINED if now - self._normal_s > patience_s else None

    def _judge_bursts(self, sample: Sample, now: float) -> Event | None:
        bursts_bps = self.bursts_bps
        if bursts_bps and tuning.LOW_SHARE * min(bursts_bps) < sample.delivered_bps:
            return Event.QUEUE_IS_OURS
        if 2 * len(bursts_bps) > tuning.BURSTS:  # enough to decide the median
            # A radio that comes out of a fade is fast too, but is unsteady, and its queue goes.
            is_foreign = self._is_steady or self._min_queue_s > sample.target_s
            return Event.QUEUE_IS_FOREIGN if is_foreign else Event.QUEUE_IS_OURS
        if sample.queue_s > sample.target_s or not sample.is_app_limited:
            self._normal_s = now
        return Event.QUEUE_IS_OURS if now - self._normal_s > sample.test_s else None

    def _watch_cross_traffic(self, sample: Sample, now: float) -> Event | None:
        # A growing queue delays packets for a while. Only a claim that is too large goes on so.
        weight = min(sample.elapsed_s / (2 * sample.test_s), 1.0)
        self._shortfall += weight * (sample.shortfall - self.loss.random_loss - self._shortfall)
        if self._shortfall > tuning.MAX_SHORTFALL:
            return Event.CLAIM_TOO_LARGE
        # TCP empties the queue for a moment when it backs off, but not for most of the time.
        self._claiming += weight * (float(self.rate_bps <= self.floor_bps) - self._claiming)
        if self._claiming < tuning.LOW_SHARE:
            return Event.QUEUE_GONE
        # A long delay that stays the same whether we send little or much is no queue.
        self._mean_queue_s += min(4 * weight, 1.0) * (sample.queue_s - self._mean_queue_s)
        self._spread_s = max(self._spread_s, self._mean_queue_s - self._min_queue_s)
        is_flat = 2 * self._spread_s < sample.target_s < self._min_queue_s
        patience_s = sample.test_s if is_flat else tuning.MAX_COMPETING_S
        return Event.PATH_IS_LONGER if now - self._entered_s > patience_s else None

    # What is done about it

    def _act(self, event: Event, sample: Sample, now: float) -> None:
        loss = self.loss
        self.floor_bps, self.burst_due_s = 0.0, math.inf
        match event:
            case Event.DEMAND:
                self._start(sample.loop_s + sample.target_s)
            case Event.EXCESS_LOSS:
                self._before_test_bps = self.capacity_bps
                arriving_bps = max(
                    sample.delivered_bps * (1 - loss.random_loss),
                    loss.arriving_pps * self._packet_bits,
                )
                self.assume(min(tuning.BACK_OFF * arriving_bps, self.rate_bps))
                loss.measure_from(now + sample.answer_s)
            case Event.LOSS_WENT_ON:
                # What is lost at random has passed the bottleneck, and more may.
                passed_bps = self.capacity_bps / (1 - loss.random_loss)
                self.assume(min(self._before_test_bps, passed_bps / tuning.SHORT))
            case Event.LOSS_STOPPED:
                self.has_overflowed = True
                self.assume(self.capacity_bps / (1 - loss.random_loss))
                self._growth = tuning.SLOW_GROWTH
            case Event.QUEUE_UNEXPLAINED:
                self.bursts_bps.clear()
                self.burst_due_s, self._min_queue_s = now, math.inf
                self.assume(min(self.capacity_bps, sample.delivered_bps))
            case Event.QUEUE_IS_OURS:
                self._explained_bps = min(self.bursts_bps, default=0.0)
            case Event.QUEUE_IS_FOREIGN:
                self._shortfall, self._spread_s, self._claiming = 0.0, 0.0, 1.0
                self._mean_queue_s, self.burst_due_s = sample.queue_s, now
                self._set_rate(sample, now)
            case Event.QUEUE_GONE:
                self._explained_bps = math.inf if sample.is_app_limited else 0.0
            case Event.CLAIM_TOO_LARGE:
                self._explained_bps = 0.0
                self.assume(sample.delivered_bps)
            case Event.PATH_IS_LONGER:
                self._explained_bps, self.longer_s = median_low(self.bursts_bps), self._min_queue_s
                self.assume(min(self._explained_bps, self._peak_bps))

    def _start(self, loop_s: float) -> None:
        self._growth = tuning.MAX_GROWTH
        rate_bps = tuning.INITIAL_PACKETS * self._packet_bits / loop_s
        self._set(rate_bps / (1 + self._growth), 1 + self._growth)

    def _set_rate(self, sample: Sample, now: float) -> None:
        match self.state:
            case State.STARTING:
                self._start(sample.loop_s + sample.target_s)
                return
            case State.BACK_OFF_TEST if sample.queue_s <= sample.target_s:
                return
            case State.BURST_TEST:  # enough for one burst in each round trip
                self.floor_bps = (
                    tuning.BURST_PACKETS * self._packet_bits / (sample.loop_s + sample.queue_s)
                )
            case State.COMPETING:
                # A token bucket passes a short burst at any speed, so the claim has a slow start.
                max_bps = (1 + tuning.MAX_GROWTH) * self._peak_bps
                self.floor_bps = min(tuning.CLAIM * median_low(self.bursts_bps), max_bps)
                # A burst delays other packets, and is of use only while the claim sets the rate.
                if sample.is_app_limited or self.rate_bps > self.floor_bps / tuning.CLAIM / 2:
                    self.burst_due_s = max(self.burst_due_s, now + tuning.MAX_BEAT_GAP_S)
        self._track(sample)

    def _track(self, sample: Sample) -> None:
        """The law at the top of this file."""
        loops = min(sample.elapsed_s / sample.loop_s, 1.0)
        aged = min(sample.elapsed_s, 1.0) / tuning.MEMORY_S
        self._peak_bps = max(self._peak_bps * 0.5**aged, sample.delivered_bps)
        capacity_bps, is_standing = self.capacity_bps, sample.is_standing
        if is_standing and self._was_standing and not sample.is_app_limited:
            capacity_bps += sample.weight * (sample.latest_bps - capacity_bps)
        capacity_bps = max(capacity_bps, sample.delivered_bps, self.floor_bps, self._min_bps)
        self._was_standing = is_standing
        if not sample.is_app_limited:
            self._grow(sample, capacity_bps, loops)
            if is_standing or self._measured_s > sample.test_s:  # the first climb is not the link's
                self._measure_variation(min(capacity_bps, self.ceiling_bps), sample.elapsed_s)
        # The report is a round trip old. What has been sent since says what the queue is now.
        queue_s = max(
            sample.queue_s + sample.unreported_bits / capacity_bps - sample.unreported_s, 0.0
        )
        if self.floor_bps:  # then most of the queue is not of our sending
            queue_s = sample.queue_s
        drain_s = max(tuning.DRAIN_S, sample.loop_s)
        if queue_s > sample.target_s:
            drain_s = max(drain_s, tuning.DRAIN_TARGETS * sample.target_s)
        correction = min((sample.target_s - queue_s) / drain_s, 1.0)
        if is_standing and self._is_beside_others(sample):
            gain = 0.0  # which leaves the claim
        elif is_standing:
            gain = max(1 + correction, self._min_gain)
        elif self.state is State.SLOW_PROBING:
            gain = 1 + self._growth
        else:
            gain = 1 + self._growth + max(correction, 0.0)
        self._set(capacity_bps, gain)

    def _is_beside_others(self, sample: Sample) -> bool:
        """Whether bursts show a steady link, of which much is not ours. In a small buffer, keeping
        even the target delay would then squeeze TCP out."""
        if self.state is not State.COMPETING:
            return False
        return self._is_steady and sample.delivered_bps < tuning.SHORT * min(self.bursts_bps)

    @property
    def _is_steady(self) -> bool:
        return min(self.bursts_bps) > (1 - tuning.ALIKE) * max(self.bursts_bps)

    def _measure_variation(self, capacity_bps: float, elapsed_s: float) -> None:
        self._measured_s = min(self._measured_s + elapsed_s, tuning.MEMORY_S)
        weight = min(elapsed_s / self._measured_s, 1.0)
        self._mean_bps += weight * (capacity_bps - self._mean_bps)
        self.variation += weight * (abs(capacity_bps / self._mean_bps - 1) - self.variation)

    def _grow(self, sample: Sample, capacity_bps: float, loops: float) -> None:
        if sample.is_standing:
            growth = max(self._growth / tuning.GROWTH_DECAY**loops, tuning.MIN_GROWTH)
        elif self.state is State.SLOW_PROBING:
            growth = self._growth * 2 ** min(loops, sample.elapsed_s / tuning.TEST_S)
        else:
            recovery = tuning.LOW_SHARE * self._peak_bps / capacity_bps - 1
            growth = max(self._growth * 2**loops, recovery)
        self._growth = min(growth, tuning.MAX_GROWTH)

    @property
    def _min_bps(self) -> float:
        return tuning.MIN_PPS * self._packet_bits

    def _set(self, capacity_bps: float, gain: float) -> None:
        floor_bps = max(self.floor_bps, self._min_bps)
        self.capacity_bps = min(max(capacity_bps, floor_bps), self.ceiling_bps)
        self.rate_bps = min(max(gain * self.capacity_bps, floor_bps), self.ceiling_bps)
