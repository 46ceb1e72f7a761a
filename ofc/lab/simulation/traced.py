"""The queue in front of a link that plays a trace, for data that is a fluid."""

import math

from ofcproto.model.schedule import CHANCE_BITS, Schedule

# The time over which a queue's output is averaged into a rate.
WINDOW_S = 0.01
_STEPS = 5


class TracedQueue:
    """A drop-tail queue that is served at a trace's delivery opportunities."""

    def __init__(self, trace: Schedule, mean_bps: float, queue_s: float) -> None:
        self.bits = 0.0
        self.served_bps = 0.0
        """Over the last whole window."""
        self._trace = trace
        self._opportunity_bits = CHANCE_BITS * mean_bps / trace.mean.value
        self.max_bits = max(queue_s * mean_bps, self._opportunity_bits)
        self._time_s = self._served_bits = 0.0
        self._step = self._opportunities = 0

    @property
    def is_full(self) -> bool:
        return self.bits >= 0.999 * self.max_bits

    def advance(self, now: float, inflow_bps: float) -> float:
        """Return the bits that overflowed."""
        overflow_bits = 0.0
        while self._time_s < now:
            if not (inflow_bps or self.bits or self._served_bits or self.served_bps):
                self._time_s, self._step = now, math.floor(now * _STEPS / WINDOW_S)
                self._opportunities = self._trace.chances_before(now)
                break
            edge_s = (self._step + 1) * WINDOW_S / _STEPS
            end_s = min(now, edge_s)
            opportunities = self._trace.chances_before(end_s)
            waiting_bits = self.bits + inflow_bps * (end_s - self._time_s)
            served_bits = min(
                waiting_bits, (opportunities - self._opportunities) * self._opportunity_bits
            )
            # Only arriving data is dropped, never what is already queued.
            max_bits = max(self.max_bits, self.bits - served_bits)
            self.bits = min(waiting_bits - served_bits, max_bits)
            overflow_bits += waiting_bits - served_bits - self.bits
            self._served_bits += served_bits
            self._time_s, self._opportunities = end_s, opportunities
            if end_s == edge_s:
                self._step += 1
                if not self._step % _STEPS:
                    self.served_bps, self._served_bits = self._served_bits / WINDOW_S, 0.0
        return overflow_bits

    def wait_s(self, extra_bits: float = 0.0) -> float:
        """The queueing delay of a small packet that arrives now, behind `extra_bits` more."""
        ahead = math.floor((self.bits + extra_bits) / self._opportunity_bits)
        opportunity = self._opportunities + ahead
        return max(0.0, self._trace.time_of(opportunity) - self._time_s)
