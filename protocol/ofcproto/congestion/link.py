"""Turns a neighbour's reports into samples, and the controller's rate into a congestion window."""

import math

from ofcproto.congestion import constants as tuning
from ofcproto.congestion.controller import Controller, State
from ofcproto.congestion.line import WHOLE_QUEUE_S
from ofcproto.congestion.sample import DelayMeter, DeliveryMeter, FloorMeter, Sample
from ofcproto.laws.auto import HEADROOM, SPARE
from ofcproto.model.network import LineRate
from ofcproto.timers import TICK_S
from ofcproto.wire.reports import BEAT_BYTES, Condition, Counters, Report, SharedQueue


class Window:
    """Allows what the link's rate sends from one beat until the next one's report.

    Everything before a reported beat has arrived or is lost, so neither lost data nor a lost report
    can use up the window for good.
    """

    def __init__(self, packet_bits: float, limit_bits: float) -> None:
        self.limit_bits = limit_bits
        """The total that may have been sent before the next report."""
        self._packet_bits = packet_bits
        self._lag_s = self._deviation_s = self._bits = 0.0

    def add_lag(self, lag_s: float, max_s: float) -> None:
        """Take how late a report was, apart from the link's own queue: by a queue on the way back,
        a stalled process or lost reports. One that is `max_s` later than usual counts no more."""
        error_s, weight = min(max(lag_s, 0.0) - self._lag_s, max_s), 1 / tuning.LAG_BEATS
        self._lag_s += weight * error_s
        self._deviation_s += weight * (abs(error_s) - self._deviation_s)

    def move(self, reported_bits: float, bits: float, capacity_bps: float, loops: float) -> None:
        """Allow `bits` beyond a reported beat, which is `loops` loop delays after the last."""
        bits += capacity_bps * (self._lag_s + tuning.LAG_DEVIATIONS * self._deviation_s)
        # What is in flight was sent at the rates of the last loop delay, so it falls no faster:
        # to a quarter in that time.
        self._bits = max(bits, bits + 0.25**loops * (self._bits - bits))
        packets = max(self._bits / self._packet_bits, 2) + 1
        self.limit_bits = reported_bits + packets * self._packet_bits


class LinkController:
    """Learns one link's rate, and keeps its window. Daemons and the simulator both use it."""

    def __init__(self, line: LineRate, is_known: bool, sent_bits: float = 0.0) -> None:
        self.packet_bits = packet_bits = 8.0 * line.packet_size
        self.controller = Controller(line.bps, packet_bits, is_known=is_known, can_burst=True)
        self.delivery = DeliveryMeter(packet_bits)
        self.delay = DelayMeter()
        initial_bits = math.inf if is_known else tuning.INITIAL_PACKETS * packet_bits
        self.window = Window(packet_bits, sent_bits + initial_bits)
        self.target_s = tuning.MIN_TARGET_S
        self.gap_s = 2 * tuning.MIN_BEAT_GAP_S
        """Between beats, while the link carries data."""
        self.min_gap_s = 0.0
        """For a link whose way back is too slow for more beats."""
        self.classes = 0
        """How many classes have flows on the link."""
        self.shared: list[SharedQueue] = []
        """Of the lines that the link shares. Their queues are theirs to drain."""
        self._floor = FloorMeter()
        self._line = line
        self._short_s = 0.0 if is_known else -math.inf
        """For how long in use it has carried much less than its ceiling."""
        self._missing_bits = 0.0
        """What earlier reports did not count, and may only have been overtaken."""
        self._last: Report | None = None

    def set_line(self, line: LineRate, is_known: bool) -> None:
        if line != self._line:
            self._line, self._short_s = line, 0.0 if is_known else -math.inf
            self.controller.set_ceiling(line.bps, is_known)

    def bits(self, packets: float, size: float) -> float:
        """As `LineRate.cost_bits`, though control packets count even where rates are in packets."""
        line = self._line
        extra = line.overhead + line.seal_bytes
        return (size + packets * extra) * self.packet_bits / (line.packet_size + extra)

    @property
    def priced_bps(self) -> float:
        """The rate to price against. A learnt rate needs only the least headroom."""
        rate_bps = self._rate_bps(tuning.MIN_CLASSES_GAIN if self.classes > 1 else 0.0)
        return min(rate_bps * (1 - SPARE) / (1 - HEADROOM), self.controller.ceiling_bps)

    def _rate_bps(self, min_gain: float) -> float:
        """The controller's rate, cut no further than to `min_gain` times its capacity."""
        controller, allowed_s = self.controller, self._allowed_s
        rate_bps = max(controller.rate_bps, min_gain * controller.capacity_bps)
        if not allowed_s:
            return rate_bps
        # On a shared line a link's own capacity is never tried, so its rate follows its use.
        initial_bps = tuning.INITIAL_PACKETS * self.packet_bits / (self.loop_s + allowed_s)
        used_bps = min(max(2 * self._delivered_bps, initial_bps), controller.ceiling_bps)
        # A link that yielded to its line's queue would lose its share to the line's other links.
        is_left_to_line = any(each.measured_s >= WHOLE_QUEUE_S for each in self.shared)
        if is_left_to_line and self.delay.queue_s > self.target_s:
            return used_bps
        return min(rate_bps, used_bps)

    @property
    def loop_s(self) -> float:
        """The time from sending at a new rate to a report of it."""
        return self.delay.min_rtt_s + self.gap_s

    @property
    def condition(self) -> Condition:
        claim_bps = self.controller.floor_bps
        return Condition(self.delay.queue_s, self.target_s, self._delivered_bps, claim_bps)

    @property
    def _allowed_s(self) -> float:
        return sum([each.allowed_s for each in self.shared])

    @property
    def _delivered_bps(self) -> float:
        return self.delivery.rate_bps / (1 - self.controller.loss.random_loss)

    @property
    def quick_gap_s(self) -> float:
        """Between the beats that follow an overdue one, so that they do not fill a faded link."""
        rate_bps = max(self.controller.capacity_bps, self.controller.rate_bps)
        return min(self._beat_gap_s(rate_bps) / 4, self.gap_s)

    def take_shortfall(self) -> bool:
        """True once, when the link has long carried much less than its file says."""
        if self._short_s < tuning.MEMORY_S:
            return False
        self._short_s = -math.inf
        return True

    def _beat_gap_s(self, rate_bps: float) -> float:
        """The gap at which beats take their share of this rate."""
        return self.bits(1, BEAT_BYTES) / (tuning.BEAT_SHARE * max(rate_bps, 1.0))

    def on_report(
        self, report: Report, sent_bits: float, is_app_limited: bool, answer_s: float, now: float
    ) -> None:
        """Take a report, when `sent_bits` have been sent in all.

        `answer_s` is how long the flows take to answer a new price.
        """
        controller, delay, last = self.controller, self.delay, self._last
        if report.is_first or last is None:  # the neighbour's clock and counts are new
            last = report
            delay.forget_clock()
        self._last, sent = report, report.sent
        elapsed_s = sent.time_s - last.sent.time_s
        # The beat behind a burst has waited for it, which says nothing of the standing queue.
        if elapsed_s or last is report:
            self._measure_delay(report)
        reported_bits = self.bits(sent.packets, sent.size)
        # What was lost in an outage says nothing of the link after it.
        if elapsed_s < tuning.TEST_S or report.skipped <= tuning.OUTAGE_BEATS:
            sample = self._sample(last, report, is_app_limited, answer_s)._replace(
                unreported_bits=sent_bits - reported_bits, unreported_s=now - sent.time_s
            )
            controller.update(sample, now)
        if controller.longer_s:
            delay.rebase(controller.longer_s)
            controller.longer_s = 0.0
        if controller.learnt_bps > tuning.SHORT * controller.ceiling_bps:
            self._short_s = min(self._short_s, 0.0)
        elif elapsed_s < tuning.TEST_S:  # a longer gap is an idle link's
            self._short_s += elapsed_s
        self._set_gap()
        self._move_window(reported_bits, elapsed_s)

    def _measure_delay(self, report: Report) -> None:
        controller, delay, sent_s = self.controller, self.delay, report.sent.time_s
        delay.add(report.received.time_s - sent_s, report.rtt_s, sent_s)
        packet_s = self.packet_bits / controller.capacity_bps
        self.target_s = delay.target_s(packet_s, report.reordering_s, controller.has_overflowed)
        if controller.state is State.TRACKING and not self._allowed_s:
            span_s = tuning.TEST_S + self.loop_s
            self._floor.add(delay.queue_s, self.target_s, span_s, controller.is_slow, sent_s)
            self.target_s += self._floor.floor_s
        lag_s = report.rtt_s - delay.min_rtt_s - delay.queue_s
        # Lost reports count double, since the next run of them may be longer.
        self.window.add_lag(lag_s + 2 * report.skipped * self.gap_s, self.loop_s)

    def _sample(
        self, last: Report, report: Report, is_app_limited: bool, answer_s: float
    ) -> Sample:
        packets, lost = self._count(last, report)
        controller, delivery, queue_s = self.controller, self.delivery, self.delay.queue_s
        shared_s = sum([max(each) for each in self.shared])
        if controller.burst_bits:  # a line's queue beyond the target may be cross traffic's
            shared_s = min(shared_s, self.target_s)
        own_s = max(queue_s - shared_s, 0.0)
        # A packet or two in the queue are no reason to doubt the file's figure.
        is_as_declared = controller.capacity_bps == controller.ceiling_bps and own_s < self.target_s
        # A sender that has a window of its own can keep a queue without ever being held back.
        queued_packets = own_s * self._delivered_bps / self.packet_bits
        has_filled = own_s > self.target_s and queued_packets > tuning.BURST_PACKETS
        has_filled = has_filled and not controller.burst_bits
        return Sample(
            elapsed_s=report.sent.time_s - last.sent.time_s,
            delivered_bps=self._delivered_bps,
            latest_bps=delivery.latest_bps / (1 - controller.loss.random_loss),
            weight=delivery.weight,
            queue_s=own_s,
            target_s=self.target_s,
            loop_s=self.loop_s + answer_s,
            is_app_limited=(is_app_limited and not has_filled) or is_as_declared,
            shared_s=queue_s - own_s,
            answer_s=2 * answer_s,
            sent_packets=packets,
            lost_packets=lost,
            shortfall=1 - delivery.rate_bps / delivery.sent_bps if delivery.sent_bps else 0.0,
        )

    def _count(self, last: Report, report: Report) -> tuple[float, float]:
        """The packets that were sent between two beats, and those of them that were lost."""
        sent_bits, send_s = self._between(last.sent, report.sent)
        arrived_bits, arrive_s = self._between(last.received, report.received)
        packets, lost = sent_bits / self.packet_bits, (sent_bits - arrived_bits) / self.packet_bits
        capacity_bps = self.controller.capacity_bps
        # Whatever a report says, no more can have arrived than was sent.
        arrived_bits = min(arrived_bits, sent_bits + self._missing_bits)
        missing_bits = self._missing_bits + sent_bits - arrived_bits
        self._missing_bits = min(missing_bits, capacity_bps * self.loop_s)
        self.delivery.add(sent_bits, send_s, arrived_bits, arrive_s, capacity_bps)
        if not send_s and packets - lost >= 2:  # two beats left together, with a burst between
            self.on_burst(arrived_bits, arrive_s)
        return packets, lost

    def on_burst(self, bits: float, spread_s: float) -> None:
        # A radio delivers in bunches, so a burst proves no spread that is within the noise.
        self.controller.bursts_bps.append(bits / max(spread_s, 2 * self.delay.noise_s, TICK_S))

    def _between(self, first: Counters, last: Counters) -> tuple[float, float]:
        bits = self.bits(last.packets - first.packets, last.size - first.size)
        return bits, last.time_s - first.time_s

    def _set_gap(self) -> None:
        controller = self.controller
        # A link that is starting or recovering needs its reports before it has the traffic.
        rate_bps = controller.rate_bps if controller.is_growing_fast else 0.0
        gap_s = max(self._beat_gap_s(max(self.delivery.rate_bps, rate_bps)), tuning.MIN_BEAT_GAP_S)
        if controller.rate_bps == controller.ceiling_bps:  # there is little to learn
            gap_s *= 3
        self.gap_s = max(min(gap_s, tuning.MAX_BEAT_GAP_S), self.min_gap_s)

    def _move_window(self, reported_bits: float, elapsed_s: float) -> None:
        controller, queue_s = self.controller, max(self.target_s, self._allowed_s)
        if controller.burst_bits:  # the queue is not ours to limit
            queue_s = max(queue_s, self.target_s + self.delay.queue_s) + self.loop_s
        if controller.rate_bps == controller.ceiling_bps:
            queue_s += tuning.BURST_MARGIN_S
        rate_bps, loop_s = self._rate_bps(1.0), self.loop_s
        capacity_bps = rate_bps if self._allowed_s else controller.capacity_bps
        # A probing rate needs room on the path, but not in the queue as well.
        bits = max(capacity_bps * (loop_s + queue_s), rate_bps * loop_s)
        self.window.move(reported_bits, bits, capacity_bps, elapsed_s / loop_s)
