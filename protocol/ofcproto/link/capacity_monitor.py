"""Feeds a link's estimator from its neighbour's reports."""

import math

from ofcproto.link.capacity import Delivery, Estimator, beat_gap_s
from ofcproto.link.liveness import Counters, Report
from ofcproto.model.network import LineRate

# The user is warned of a link that carries less than this share of its capacity for this long.
_GAP = 0.8
_LASTING_S = 10.0
_BURST_S = 0.01


class CapacityMonitor:
    """Keeps one link's capacity estimate up to date, and drops data beyond its limit."""

    def __init__(self, line: LineRate, known: bool) -> None:
        self.estimator = Estimator(line.bps, 8 * line.packet_size, known)
        self.gap_s = beat_gap_s(line.bps)
        """The time between beats while the link is loaded."""
        self.limit_bps = math.inf
        self.shed = 0
        self._credit_bits = self._credited_s = 0.0
        self._line = line
        self._last: Delivery | None = None
        self._short_s = 0.0 if known else -math.inf

    def set_line(self, line: LineRate, known: bool) -> None:
        if line != self._line:
            if (line.overhead, line.seal_bytes) != (self._line.overhead, self._line.seal_bytes):
                self.estimator.restart()
            self._line, self.estimator.ceiling_bps = line, line.bps
            self._short_s = 0.0 if known else -math.inf

    def _bits(self, counters: Counters) -> float:
        """As `Line.cost_bits`, though control packets count even where capacity is in packets."""
        line = self._line
        extra = line.overhead + line.seal_bytes
        share = line.packet_size / (line.packet_size + extra)
        return 8 * (counters.size + counters.packets * extra) * share

    def update(self, report: Report, loop_s: float) -> None:
        sent, received, estimator = report.sent, report.received, self.estimator
        beat = Delivery(
            sent.time_s, received.time_s, report.rtt_s, self._bits(sent), self._bits(received)
        )
        last, self._last = self._last, beat
        if report.is_first:
            estimator.restart()
        elif last and (elapsed_s := beat.sent_s - last.sent_s) > 0:
            self.gap_s = beat_gap_s(
                (beat.sent_bits - last.sent_bits) / elapsed_s, estimator.restless
            )
            if estimator.learnt_bps < _GAP * estimator.ceiling_bps:
                self._short_s += elapsed_s if elapsed_s < 0.5 else 0.0
            else:
                self._short_s = min(self._short_s, 0.0)
        estimator.update(beat, loop_s)
        self.limit_bps = estimator.limit_bps

    def admit(self, packet_bits: float, count: int, now: float) -> int:
        """How many data packets fit within `limit_bps`. Call it only while that is finite."""
        credit_bits = self._credit_bits + self.limit_bps * (now - self._credited_s)
        credit_bits = min(credit_bits, self.limit_bps * _BURST_S + 2 * packet_bits)
        admitted = min(count, int(credit_bits / packet_bits))
        self._credit_bits, self._credited_s = credit_bits - admitted * packet_bits, now
        self.shed += count - admitted
        return admitted

    def take_shortfall(self) -> bool:
        """True once, when the link has long carried much less than its file says."""
        if self._short_s < _LASTING_S:
            return False
        self._short_s = -math.inf
        return True
