"""Runs the daemon's own liveness and capacity monitors over a fluid link."""

import heapq
import math
import random
from contextlib import suppress

from ofcproto.control.steering import Steering
from ofcproto.errors import PacketError
from ofcproto.link.capacity_monitor import CapacityMonitor
from ofcproto.link.liveness import IDLE_GAP_S, LivenessMonitor
from ofcproto.link.send_queue import most_held_bits
from ofcproto.model.network import LineRate

# While data waits at the daemon, the price follows it this often.
_HOLDING_STEP_S = 0.005


class Beats:
    """The beats, reports and bound of one link direction. Fluid counts as whole packets."""

    def __init__(self, line: LineRate, known: bool, steering: Steering, rng: random.Random) -> None:
        self.monitor = CapacityMonitor(line, known)
        self.steering = steering
        self.sent_bits = 0.0
        self.held_bits = 0.0
        """The data that waits at the daemon."""
        self._near, self._far = LivenessMonitor(rng, 0.0), LivenessMonitor(rng, 0.0)
        self._packet_size = line.packet_size
        self._reports: list[tuple[float, bytes]] = []
        steering.assume(self.monitor.estimator.rate_bps, line.bps)

    @property
    def deadline_s(self) -> float:
        return min(self._near.deadline_s, self._reports[0][0] if self._reports else math.inf)

    def holding_s(self, inflow_bps: float) -> float:
        """How long until the data that waits should next change the price."""
        if self.held_bits:
            return _HOLDING_STEP_S
        room_bits = max(self.monitor.bound.limit_bits - self.sent_bits, 0.0)
        return room_bits / inflow_bps + _HOLDING_STEP_S if inflow_bps else math.inf

    def hurry(self) -> None:
        self._near.hurry(self.monitor.gap_s)

    def admit(self, bits: float, elapsed_s: float) -> tuple[float, float]:
        """Offer data to the bound. Return how much is sent, and how much the daemon drops."""
        monitor = self.monitor
        room_bits = max(monitor.bound.limit_bits - self.sent_bits, 0.0)
        if self.held_bits:
            room_bits = min(room_bits, monitor.pace_bps * elapsed_s)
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
        with suppress(PacketError):
            if report := self._near.on_report(heapq.heappop(self._reports)[1], now):
                is_wanted = is_priced or self.held_bits > 0
                self.monitor.update(report, self.sent_bits, is_wanted, self.steering.loop_s, now)
                self._near.quick_gap_s = self.monitor.quick_gap_s
        return True

    def send(self, is_loaded: bool, now: float) -> bytes:
        near = self._near
        near.sent_packets = int(self.sent_bits / 8 / self._packet_size)
        near.sent_bytes = near.sent_packets * self._packet_size
        return near.beat(self.monitor.gap_s if is_loaded else IDLE_GAP_S, now)

    def answer(self, beat: bytes, passed_bits: float, arrives_s: float, returns_s: float) -> bytes:
        """`passed_bits` is all that arrives before the beat. A lost report never returns."""
        far = self._far
        far.received_packets = int(passed_bits / 8 / self._packet_size)
        far.received_bytes = far.received_packets * self._packet_size
        report = far.answer(beat, arrives_s)
        if returns_s < math.inf:
            heapq.heappush(self._reports, (returns_s, report))
        return report
