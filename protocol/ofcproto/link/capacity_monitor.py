"""Turns a neighbour's reports into a rate to price against, and a bound on the bits in flight."""

import math

from ofcproto.laws.auto import HEADROOM
from ofcproto.link.bound import InFlightBound
from ofcproto.link.capacity import CapacityEstimator, Observation
from ofcproto.link.delay import QueueMeter
from ofcproto.link.delivery import DeliveryMeter
from ofcproto.link.loss import LossMeter, Verdict
from ofcproto.link.rival import BURST_PACKETS, RivalDetector, State
from ofcproto.link.shared import Condition
from ofcproto.model.network import LineRate
from ofcproto.pricing.steering import Steering
from ofcproto.wire.reports import Counters, Report

# A beat with its headers. Beats take this share of the link, with no less than this time between
# them: while it carries what its file says, and while it is short of that.
_BEAT_BITS = 416
_STEADY_BEATS = (0.003, 0.02)
_SHORT_BEATS = (0.012, 0.01)
_MOST_BEAT_GAP_S = 0.1
# The share for the beats that follow an overdue one.
_QUICK_BEAT_SHARE = 0.05

# As in TCP's first window, and less than the smallest buffers hold.
_FIRST_PACKETS = 10
# A link that carries what its file says takes bursts of this length without holding them.
_BURST_ROOM_S = 0.03
# On a shared line a link's own capacity is never tried, so its bound follows what it carries.
_SHARED_GAIN = 2.0
_FEW_PACKETS = 3
# After a loss alarm, this share of what was arriving is sent.
_REST_SHARE = 0.96
# If the loss was random, the earlier rate returns, up to this multiple of what the rest proved.
_RESTORE = 1.25
# So many beats lost in a row, over so long, are an outage.
_OUTAGE_BEATS = 5
_OUTAGE_S = 0.3

# Data that waits at the daemon is drained over the longest of: this time, this many packets, and
# this many loop delays of its sources. Flows keep a small share of their rates meanwhile.
_DRAIN_S = 0.025
_DRAIN_PACKETS = 2
_DRAIN_LOOPS = 3.0
_LEAST_SHARE = 0.02
# That data may go this much faster than the link's rate.
_CATCH_UP = 1.25

# A link is short when it carries less than this share of its figure. If that lasts, it is logged.
_SHORT = 0.8
_LASTING_S = 10.0


class CapacityMonitor:
    """Controls one link whose capacity is learnt. Daemons and the simulator both use it."""

    def __init__(self, line: LineRate, known: bool) -> None:
        self.packet_bits = packet_bits = 8.0 * line.packet_size
        self.delivery = DeliveryMeter(packet_bits)
        self._busy = DeliveryMeter(packet_bits)
        """The same, but a time without a queue counts as the known capacity."""
        self.queue = QueueMeter()
        self.loss = LossMeter()
        self.rival = RivalDetector(packet_bits)
        self.estimator = CapacityEstimator(line.bps, packet_bits)
        self.bound = InFlightBound(packet_bits, math.inf if known else _FIRST_PACKETS * packet_bits)
        self.gap_s = _STEADY_BEATS[1]
        """Between beats, while the link carries data."""
        self.least_gap_s = 0.0
        """For a link whose way back is too slow for more beats."""
        self.bundle_packets = 0
        """The most that the link has been sealing as one."""
        self.shared_queue_s = 0.0
        """The queue that shared lines are allowed, which is not this link's to drain."""
        self._line = line
        self._has_started = known
        self._before_rest_bps = self._before_test_bps = 0.0
        self._missing_bits = 0.0
        """What earlier reports did not count, and may only have been overtaken."""
        self._last: Report | None = None
        self._short_s = 0.0 if known else -math.inf
        if not known:
            self.estimator.start(_FIRST_PACKETS * packet_bits / _MOST_BEAT_GAP_S)

    def set_line(self, line: LineRate, known: bool) -> None:
        if line != self._line:
            self._line, self.estimator.ceiling_bps = line, line.bps
            self._has_started = self._has_started or known
            self._short_s = 0.0 if known else -math.inf

    def bits(self, packets: float, size: float) -> float:
        """As `LineRate.cost_bits`, though control packets count even where rates are in packets."""
        line = self._line
        extra = line.overhead + line.seal_bytes
        return (size + packets * extra) * self.packet_bits / (line.packet_size + extra)

    # What is known of the link

    @property
    def learnt_bps(self) -> float:
        """The capacity to show. A rest is only a test."""
        capacity_bps = self.estimator.capacity_bps
        is_test = self.loss.is_resting and self._before_rest_bps < 2 * capacity_bps
        return max(capacity_bps, self._before_rest_bps * is_test)

    @property
    def allowance_s(self) -> float:
        return self.queue.allowance_s(self.packet_bits / self.estimator.capacity_bps)

    @property
    def loop_s(self) -> float:
        """The time from sending at a new rate to a report of it."""
        return self.queue.least_rtt_s + self.gap_s

    @property
    def condition(self) -> Condition:
        has_rival = self.rival.state is not State.OURS
        rate_bps = self.estimator.rate_bps if has_rival else self._carried_bps
        return Condition(self.queue.queue_s, self.allowance_s, rate_bps, has_rival)

    @property
    def _own_queue_s(self) -> float:
        shared_s = self.shared_queue_s
        if shared_s:  # a link with hardly anything in a shared queue is not its cause
            shared_s = max(shared_s, _FEW_PACKETS * self.packet_bits / max(self._carried_bps, 1.0))
        return max(0.0, self.queue.queue_s - shared_s)

    @property
    def _carried_bps(self) -> float:
        """What passes the bottleneck, which includes what is then lost at random."""
        return self.delivery.rate_bps / (1 - self.loss.random_loss)

    @property
    def quick_gap_s(self) -> float:
        """Between the beats that follow an overdue one."""
        return min(_BEAT_BITS / (_QUICK_BEAT_SHARE * self.estimator.capacity_bps), self.gap_s)

    # Data that waits at the daemon

    @property
    def pace_bps(self) -> float:
        return _CATCH_UP * max(self.estimator.rate_bps, self.estimator.capacity_bps)

    def steer(self, steering: Steering, held_bits: float, now: float) -> None:
        """Have the link priced against what is learnt, while so much waits for the bound."""
        estimator = self.estimator
        # Flows leave some headroom, which a learnt rate has no need of.
        rate_bps = min(estimator.rate_bps / (1 - HEADROOM), estimator.ceiling_bps)
        if self.rival.state is not State.OURS:
            held_bits -= self.rival.burst_bits(estimator.rate_bps)
        if held_bits > 0:
            packets_s = _DRAIN_PACKETS * self.packet_bits / rate_bps
            drain_s = max(_DRAIN_S, packets_s, _DRAIN_LOOPS * steering.loop_s)
            rate_bps = max(rate_bps - held_bits / drain_s, _LEAST_SHARE * rate_bps)
        steering.steer(rate_bps, estimator.capacity_bps, estimator.ceiling_bps, now)

    # Reports

    def update(
        self, report: Report, sent_bits: float, is_wanted: bool, answer_s: float, now: float
    ) -> None:
        """Take a report, when `sent_bits` have been sent in all.

        `is_wanted` says that flows would send more, and `answer_s` how long they take to do so.
        """
        last, self._last = self._last, report
        if report.is_first or last is None:  # the neighbour's clock and counts are new
            last = report
            self.queue.forget_clock()
            self.rival.reset(now)
        sent, received = report.sent, report.received
        elapsed_s = sent.time_s - last.sent.time_s
        reported_bits = self.bits(sent.packets, sent.size)
        was_busy = self.estimator.is_standing(self._own_queue_s, self.allowance_s)
        if elapsed_s or last is report:
            self.queue.reordering_s = report.reordering_s
            self.queue.add(received.time_s - sent.time_s, report.rtt_s, sent.time_s)
            lag_s = report.rtt_s - self.queue.least_rtt_s - self.queue.queue_s
            self.bound.add_lag(lag_s + report.skipped * self.gap_s, self.loop_s)
        self._count(last, report, was_busy, answer_s, now)
        if elapsed_s or last is report:
            queue_s = self._own_queue_s
            seen = Observation(
                self._carried_bps, queue_s, self.allowance_s, self.loop_s + answer_s, is_wanted,
                sent_bits - reported_bits, now - sent.time_s,
                self._busy.rate_bps / (1 - self.loss.random_loss),
            )  # fmt: skip
            self._set_rate(seen, elapsed_s, now)
            self._set_gap(elapsed_s)
        self._move_bound(reported_bits, elapsed_s)

    def _move_bound(self, reported_bits: float, elapsed_s: float) -> None:
        estimator, queue_s = self.estimator, self.allowance_s
        rate_bps = max(estimator.rate_bps, estimator.capacity_bps)
        if self.rival.state is not State.OURS:
            queue_s += self.queue.queue_s + self.loop_s
        elif self.shared_queue_s:
            queue_s += self.shared_queue_s
            first_bps = _FIRST_PACKETS * self.packet_bits / (self.loop_s + queue_s)
            rate_bps = min(rate_bps, max(_SHARED_GAIN * self._carried_bps, first_bps))
        if estimator.capacity_bps == estimator.ceiling_bps:
            queue_s += _BURST_ROOM_S
        self.bound.move(reported_bits, rate_bps, self.loop_s, queue_s, elapsed_s)

    def _count(
        self, last: Report, report: Report, was_busy: bool, answer_s: float, now: float
    ) -> None:
        """Measure what became of the packets between two beats."""
        sent_bits, send_s = self._between(last.sent, report.sent)
        arrived_bits, arrive_s = self._between(last.received, report.received)
        if send_s > _OUTAGE_S and report.skipped > _OUTAGE_BEATS:
            return  # what was lost in an outage says nothing of the link after it
        estimator, delivery = self.estimator, self.delivery
        packets, lost = sent_bits / self.packet_bits, (sent_bits - arrived_bits) / self.packet_bits
        if lost > 1:  # one lost part takes its whole bundle along
            lost = max(1.0, lost - max(0, self.bundle_packets - 1))
        # Whatever a report says, no more can have arrived than was sent.
        arrived_bits = min(arrived_bits, sent_bits + self._missing_bits)
        self._missing_bits = min(
            self._missing_bits + sent_bits - arrived_bits, estimator.capacity_bps * self.loop_s
        )
        delivery.add(sent_bits, send_s, arrived_bits, arrive_s, estimator.capacity_bps)
        least_bps = 0.0 if was_busy else estimator.capacity_bps * (1 - self.loss.random_loss)
        self._busy.add(sent_bits, send_s, arrived_bits, arrive_s, estimator.capacity_bps, least_bps)
        if self.rival.state is not State.OURS:
            self.rival.on_loss(packets, lost - packets * self.loss.random_loss, now)
            if not send_s and lost < packets / 2:
                self.rival.on_burst(arrived_bits, arrive_s, delivery.rate_bps, now)
            return
        overtaken = 4 * self.queue.noise_s * delivery.rate_bps / self.packet_bits
        loss = self.loss
        if loss.is_resting and self.queue.queue_s > self.allowance_s + self.shared_queue_s:
            loss.rest(report.sent.time_s + self.gap_s)  # the buffer may still be overflowing
        match loss.add(packets, lost, arrive_s, overtaken, report.sent.time_s):
            case Verdict.ALARM:
                arriving_bps = max(delivery.rate_bps, loss.arriving_pps * self.packet_bits)
                self._before_rest_bps = estimator.capacity_bps
                self._busy = DeliveryMeter(self.packet_bits)
                estimator.back_off(min(_REST_SHARE * arriving_bps, estimator.rate_bps))
                loss.rest(now + self.gap_s + 2 * answer_s)
            case Verdict.RANDOM:
                most_bps = _RESTORE * estimator.capacity_bps / (1 - loss.random_loss)
                estimator.assume(min(self._before_rest_bps, most_bps))
            case Verdict.OVERLOAD:  # what is lost anyway has passed the bottleneck
                estimator.back_off(estimator.capacity_bps / (1 - loss.random_loss))

    def _between(self, first: Counters, last: Counters) -> tuple[float, float]:
        bits = self.bits(last.packets - first.packets, last.size - first.size)
        return bits, last.time_s - first.time_s

    def _set_rate(self, seen: Observation, elapsed_s: float, now: float) -> None:
        estimator, rival, queue_s = self.estimator, self.rival, self.queue.queue_s
        if not self._has_started:
            self._has_started = seen.is_wanted
            estimator.start(_FIRST_PACKETS * self.packet_bits / (self.loop_s + seen.allowance_s))
            rival.reset(now)
            return
        # Gathering a burst would only delay a link that is lightly used.
        rival.is_used = seen.is_wanted or self.delivery.rate_bps > estimator.rate_bps / 5
        link_bps, was_suspect = rival.link_bps, rival.state is State.SUSPECT
        if rival.state is State.OURS:
            self._before_test_bps = estimator.capacity_bps
        if longer_s := rival.update(seen, queue_s, self.shared_queue_s, now):
            self.queue.rebase(longer_s)
            estimator.assume(link_bps)
        elif was_suspect and rival.state is State.OURS:
            estimator.assume(self._before_test_bps)
        elif rival.state is State.CONTESTED:
            estimator.assume(rival.share_bps)
        elif rival.state is State.SUSPECT:
            estimator.assume(BURST_PACKETS * self.packet_bits / (seen.loop_s + queue_s))
        elif seen.queue_s > seen.allowance_s or not self.loss.is_resting:
            estimator.update(seen, elapsed_s)

    def _set_gap(self, elapsed_s: float) -> None:
        estimator = self.estimator
        is_short = estimator.capacity_bps < _SHORT * estimator.ceiling_bps
        share, least_s = _SHORT_BEATS if is_short else _STEADY_BEATS
        # A link that is starting or recovering needs its reports before it has the traffic.
        rate_bps = max(self.delivery.rate_bps, estimator.rate_bps * estimator.is_growing_fast, 1.0)
        gap_s = min(_BEAT_BITS / (share * rate_bps), _MOST_BEAT_GAP_S)
        self.gap_s = max(gap_s, least_s, self.least_gap_s)
        if not is_short:
            self._short_s = min(self._short_s, 0.0)
        elif elapsed_s <= 2 * _MOST_BEAT_GAP_S:  # only time in use counts
            self._short_s += elapsed_s

    def take_shortfall(self) -> bool:
        """True once, when the link has long carried much less than its file says."""
        if self._short_s < _LASTING_S:
            return False
        self._short_s = -math.inf
        return True
