"""Holds a report for a moment, so that it can ride on a data packet.

A download's reports go up the narrow way, beside its acknowledgements. Alone, each would cost five
times its length in headers.
"""

import math

from ofcproto.wire.escapes import with_rider
from ofcproto.wire.trains import Train

# Any longer, and the far end's window would have to allow for it.
_WAIT_S = 0.005


class Rider:
    """A report waits only while small packets have been leaving often enough to take it."""

    def __init__(self) -> None:
        self.deadline_s = math.inf
        """When to `take` the report, and send it alone."""
        self._report = b""
        self._ride_s = self._gap_s = -math.inf

    def hold(self, report: bytes, now: float) -> bool:
        if self._report or max(now - self._ride_s, self._gap_s) > 2 * _WAIT_S:
            return False
        self._report, self.deadline_s = report, now + _WAIT_S
        return True

    def take(self) -> bytes:
        report, self._report, self.deadline_s = self._report, b"", math.inf
        return report

    def add_to(self, packet: Train, now: float) -> Train:
        """Take a lone data packet that has room for a report."""
        self._gap_s, self._ride_s = now - self._ride_s, now
        return Train.single(with_rider(self.take(), packet.data)) if self._report else packet
