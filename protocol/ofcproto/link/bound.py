"""The bound on the bits in flight. When reports stop, sending stops."""

import math

# The lag is averaged over this many reports, and so many of its deviations are allowed for.
_LAG_REPORTS = 16
_LAG_DEVIATIONS = 3.0
# What is in flight was sent at the rates of the last loop delay, so the bound falls no faster.
_FALL_LOOPS = 0.7
_LEAST_PACKETS = 3


class InFlightBound:
    """Allows what the link's rate sends from one beat until the next one's report.

    Everything before a reported beat has arrived or is lost, so neither lost data nor a lost report
    can use up the bound for good.
    """

    def __init__(self, packet_bits: float, limit_bits: float) -> None:
        self.limit_bits = limit_bits
        """The total that may have been sent before the next report."""
        self._packet_bits = packet_bits
        self._lag_s = self._deviation_s = self._rate_bps = 0.0

    def add_lag(self, lag_s: float, most_s: float) -> None:
        """Take how late a report was, apart from the link's own queue: by a queue on the way back,
        a stalled process or lost reports. One that is `most_s` later than usual counts no more."""
        error_s = min(max(lag_s, 0.0) - self._lag_s, most_s)
        self._lag_s += error_s / _LAG_REPORTS
        self._deviation_s += (abs(error_s) - self._deviation_s) / _LAG_REPORTS

    def move(
        self, reported_bits: float, rate_bps: float, loop_s: float, queue_s: float, elapsed_s: float
    ) -> None:
        """Start again from a reported beat, with room for a queue of `queue_s`."""
        kept = math.exp(-elapsed_s / (_FALL_LOOPS * loop_s))
        self._rate_bps = max(rate_bps, rate_bps + kept * (self._rate_bps - rate_bps))
        window_s = loop_s + queue_s + self._lag_s + _LAG_DEVIATIONS * self._deviation_s
        packets = max(self._rate_bps * window_s / self._packet_bits + 1, _LEAST_PACKETS)
        self.limit_bits = reported_bits + packets * self._packet_bits
