"""Runs the daemon's own liveness monitor and capacity estimator over a fluid link."""

import heapq
import math
import random
from contextlib import suppress

from ofcproto.errors import PacketError
from ofcproto.link.capacity_monitor import CapacityMonitor
from ofcproto.link.liveness import IDLE_GAP_S, LivenessMonitor
from ofcproto.model.network import LineRate


class Beats:
    """The beats and reports of one link direction, at both ends. Fluid counts as whole packets."""

    def __init__(self, line: LineRate, known: bool, rng: random.Random) -> None:
        self.monitor = CapacityMonitor(line, known)
        self._near, self._far = LivenessMonitor(rng, 0.0), LivenessMonitor(rng, 0.0)
        self._packet_size = line.packet_size
        self._reports: list[tuple[float, bytes]] = []

    @property
    def deadline_s(self) -> float:
        return min(self._near.deadline_s, self._reports[0][0] if self._reports else math.inf)

    def hurry(self) -> None:
        self._near.hurry(self.monitor.gap_s)

    def on_report(self, loop_s: float, now: float) -> bool:
        """Take a report, if one is due."""
        if not self._reports or self._reports[0][0] > now:
            return False
        # A report of a beat that was given up long ago is refused, as by a daemon.
        with suppress(PacketError):
            if news := self._near.on_report(heapq.heappop(self._reports)[1], now):
                self.monitor.update(news, loop_s)
        return True

    def send(self, offered_bits: float, is_loaded: bool, now: float) -> bytes:
        near = self._near
        near.sent_packets = int(offered_bits / 8 / self._packet_size)
        near.sent_bytes = near.sent_packets * self._packet_size
        beat = near.beat(self.monitor.gap_s if is_loaded else IDLE_GAP_S, now)
        if near.rtt_s is not None:
            self.monitor.estimator.wait(near.overdue_s - near.least_gap_s)
        return beat

    def answer(self, beat: bytes, passed_bits: float, arrives_s: float, returns_s: float) -> bytes:
        """`passed_bits` is all that arrives before the beat. A lost report never returns."""
        far = self._far
        far.received_packets = int(passed_bits / 8 / self._packet_size)
        far.received_bytes = far.received_packets * self._packet_size
        report = far.answer(beat, arrives_s)
        if returns_s < math.inf:
            heapq.heappush(self._reports, (returns_s, report))
        return report
