"""Runs the daemon's own keep-alive and capacity monitor over a fluid link."""

import heapq
import math
import random
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from ofcproto.errors import PacketError
from ofcproto.link.capacity_monitor import CapacityMonitor
from ofcproto.link.send_queue import most_held_bits
from ofcproto.model.network import LineRate
from ofcproto.peer.keepalive import IDLE_GAP_S, KeepAlive
from ofcproto.pricing.pricer import Pricer
from ofcproto.pricing.revision import Reviser
from ofcproto.pricing.steering import Steering

# While data waits at the daemon, the price follows it this often.
_HOLDING_STEP_S = 0.005


class _ScaledSteering(Steering):
    """Takes a monitor's times and rates, and steers the pricer in the scenario's."""

    @property
    def loop_s(self) -> float:
        return super().loop_s / self._tick_scale

    def assume(self, rate_bps: float, ceiling_bps: float) -> None:
        super().assume(rate_bps / self._tick_scale, ceiling_bps / self._tick_scale)

    def steer(self, target_bps: float, usual_bps: float, ceiling_bps: float, now: float) -> None:
        scale = self._tick_scale
        super().steer(target_bps / scale, usual_bps / scale, ceiling_bps / scale, now * scale)


class Beats:
    """The beats, reports and bound of one link direction. Fluid counts as whole packets.

    The monitors are made for a tick of a millisecond. In a faster scenario they see its times
    stretched to that tick, and its rates lowered to match. Callers use the scenario's own.
    """

    def __init__(
        self,
        line: LineRate,
        known: bool,
        pricer: Pricer,
        update: Callable[[float], None],
        scale: float,
        rng: random.Random,
    ) -> None:
        self.reviser = Reviser()
        self._scale = scale
        self._steering = _ScaledSteering(pricer, self.reviser, update, scale)
        self._monitor = CapacityMonitor(self._slowed(line), known)
        self.sent_bits = 0.0
        self.held_bits = 0.0
        """The data that waits at the daemon."""
        self._near, self._far = KeepAlive(rng, 0.0), KeepAlive(rng, 0.0)
        self._packet_size = line.packet_size
        self._reports: list[tuple[float, bytes]] = []
        self.set_line(line, known)

    def _slowed(self, line: LineRate) -> LineRate:
        return replace(line, rate=replace(line.rate, value=line.rate.value * self._scale))

    def set_line(self, line: LineRate, known: bool) -> None:
        self._monitor.set_line(slowed := self._slowed(line), known)
        self._steering.assume(self._monitor.estimator.rate_bps, slowed.bps)

    def steer(self, now: float) -> None:
        self._monitor.steer(self._steering, self.held_bits, now / self._scale)

    @property
    def learnt_bps(self) -> float:
        return self._monitor.learnt_bps / self._scale

    @property
    def deadline_s(self) -> float:
        report_s = self._reports[0][0] if self._reports else math.inf
        return min(self._near.deadline_s * self._scale, report_s)

    def holding_s(self, inflow_bps: float) -> float:
        """How long until the data that waits should next change the price."""
        step_s = _HOLDING_STEP_S * self._scale
        if self.held_bits:
            return step_s
        room_bits = max(self._monitor.bound.limit_bits - self.sent_bits, 0.0)
        return room_bits / inflow_bps + step_s if inflow_bps else math.inf

    def hurry(self) -> None:
        self._near.hurry(self._monitor.gap_s)

    def admit(self, bits: float, elapsed_s: float) -> tuple[float, float]:
        """Offer data to the bound. Return how much is sent, and how much the daemon drops."""
        monitor = self._monitor
        room_bits = max(monitor.bound.limit_bits - self.sent_bits, 0.0)
        if self.held_bits:
            room_bits = min(room_bits, monitor.pace_bps * elapsed_s / self._scale)
        waiting_bits = self.held_bits + bits
        sent_bits = min(waiting_bits, room_bits)
        most_bits = max(most_held_bits(monitor.estimator.capacity_bps), self.held_bits)
        self.held_bits = min(waiting_bits - sent_bits, most_bits)
        return sent_bits, waiting_bits - sent_bits - self.held_bits

    def on_report(self, is_priced: bool, now: float) -> bool:
        """Take a report, if one is due."""
        if not self._reports or self._reports[0][0] > now:
            return False
        # A report of a beat that was given up long ago is refused, as by a daemon.
        now /= self._scale
        with suppress(PacketError):
            if report := self._near.on_report(heapq.heappop(self._reports)[1], now):
                is_wanted = is_priced or self.held_bits > 0
                self._monitor.update(report, self.sent_bits, is_wanted, self._steering.loop_s, now)
                self._near.quick_gap_s = self._monitor.quick_gap_s
        return True

    def send(self, is_loaded: bool, now: float) -> bytes:
        near = self._near
        near.sent_packets = int(self.sent_bits / 8 / self._packet_size)
        near.sent_bytes = near.sent_packets * self._packet_size
        # An idle link keeps a daemon's pace, so that a long pause costs little to simulate.
        gap_s = self._monitor.gap_s if is_loaded else IDLE_GAP_S / self._scale
        return near.beat(gap_s, now / self._scale)

    def try_burst(self, wait_s: Callable[[float], float], now: float) -> None:
        """A fluid has no bursts, so the time that one would take is worked out from `wait_s`."""
        monitor, now = self._monitor, now / self._scale
        if now >= monitor.rival.burst_s:
            bits = monitor.rival.burst_bits(monitor.estimator.rate_bps)
            spread_s = (wait_s(bits) - wait_s(0.0)) / self._scale
            monitor.rival.on_burst(bits, spread_s, monitor.delivery.rate_bps, now)
            monitor.rival.sent_burst(now)

    def answer(self, beat: bytes, passed_bits: float, arrives_s: float, returns_s: float) -> bytes:
        """`passed_bits` is all that arrives before the beat. A lost report never returns."""
        far = self._far
        far.received_packets = int(passed_bits / 8 / self._packet_size)
        far.received_bytes = far.received_packets * self._packet_size
        report = far.answer(beat, arrives_s / self._scale)
        if returns_s < math.inf:
            heapq.heappush(self._reports, (returns_s, report))
        return report
