"""Keeps a link's data within its bound. What does not fit waits here, and raises the price."""

import math
from collections.abc import Callable

from ofcproto.link.capacity_monitor import CapacityMonitor
from ofcproto.link.send_queue import SendQueue, most_held_bits
from ofcproto.peer.keepalive import KeepAlive
from ofcproto.pricing.steering import Steering
from ofcproto.timers import BURST_S
from ofcproto.token_bucket import TokenBucket
from ofcproto.wire.reports import Report
from ofcproto.wire.trains import Train


class Shaper:
    """The daemon's queue in front of one link whose capacity is learnt. Control packets skip it."""

    def __init__(
        self,
        capacity: CapacityMonitor,
        keepalive: KeepAlive,
        steering: Steering,
        transmit: Callable[[Train, bool, float], None],
        beat: Callable[[float], None],
        now: float,
    ) -> None:
        self.queue = SendQueue()
        self.deadline_s = math.inf
        self.capacity = capacity
        self._keepalive = keepalive
        self._steering = steering
        self._transmit = transmit
        self._beat = beat
        self._pace = TokenBucket(0.0, 0.0, now)
        self._gathered_s = math.inf
        """When the burst that is being gathered must go, however small it is."""

    @property
    def held_bits(self) -> float:
        return self.capacity.bits(self.queue.packets, self.queue.size)

    def is_clear_for(self, run: Train, now: float) -> bool:
        """Whether the run may be sent at once, without passing through here."""
        capacity, keepalive, length = self.capacity, self._keepalive, len(run.data)
        if self.queue.packets or now >= capacity.rival.burst_s:
            return False
        packets, size = keepalive.sent_packets + length // run.size, keepalive.sent_bytes + length
        return capacity.bits(packets, size) <= capacity.bound.limit_bits

    def hold(self, run: Train, now: float) -> None:
        self.queue.push(run, most_held_bits(self.capacity.estimator.capacity_bps) / 8)
        self.release(now)

    def on_report(self, report: Report, is_priced: bool, is_sending: bool, now: float) -> None:
        capacity, is_wanted = self.capacity, is_priced or self.queue.packets > 0
        capacity.update(report, self._sent_bits, is_wanted, self._steering.loop_s, now)
        self._keepalive.quick_gap_s = capacity.quick_gap_s
        if is_sending:  # the bound counts on the next beat leaving within the new gap
            self._keepalive.hurry(capacity.gap_s)
        self.release(now)

    def release(self, now: float) -> None:
        """Send what the bound allows, and price what is left. Call it when the bound has moved."""
        capacity, self.deadline_s = self.capacity, math.inf
        if not self.queue.packets:
            self._gathered_s = math.inf
        elif now >= capacity.rival.burst_s:
            self._gather(now)
        else:
            self._release_paced(now)
        capacity.steer(self._steering, self.held_bits, now)

    @property
    def _sent_bits(self) -> float:
        return self.capacity.bits(self._keepalive.sent_packets, self._keepalive.sent_bytes)

    @property
    def _room_bits(self) -> float:
        return self.capacity.bound.limit_bits - self._sent_bits

    def _release_paced(self, now: float) -> None:
        """A bound that opens all at once must not send a burst into a small buffer."""
        capacity, pace = self.capacity, self._pace
        depth = max(capacity.pace_bps * BURST_S, 2 * capacity.packet_bits)
        pace.set_rate(capacity.pace_bps, depth, now)
        pace.spend(self._send_up_to(min(self._room_bits, pace.tokens), now))
        if self.queue.packets and self._room_bits > 0:
            self.deadline_s = max(pace.ready_s(capacity.packet_bits / 2), now + BURST_S / 4)

    def _gather(self, now: float) -> None:
        """Send a burst between two beats, once there is enough for one."""
        capacity, rate_bps = self.capacity, self.capacity.estimator.rate_bps
        burst_bits = capacity.rival.burst_bits(rate_bps)
        self._gathered_s = min(self._gathered_s, now + 2 * burst_bits / rate_bps)
        if self.held_bits < burst_bits and now < self._gathered_s:
            self.deadline_s = self._gathered_s
        elif self._room_bits > 0:
            self._gathered_s = math.inf
            self._beat(now)
            self._send_up_to(burst_bits, now)
            self._beat(now)
            capacity.rival.sent_burst(now)
            self.deadline_s = now + BURST_S

    def _send_up_to(self, bits: float, now: float) -> float:
        """The last packet may go beyond `bits`. Return how many were sent."""
        sent_bits = 0.0
        while self.queue.packets and sent_bits < bits:
            train = self.queue.pop((bits - sent_bits) / 8)
            sent_bits += self.capacity.bits(train.packets, len(train.data))
            self._transmit(train, True, now)
        return sent_bits

    def flush(self, now: float) -> None:
        """Send all that waits, when the link stops adapting."""
        while self.queue.packets:
            self._transmit(self.queue.pop(self.queue.size), True, now)
