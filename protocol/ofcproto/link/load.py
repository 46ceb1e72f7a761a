"""How much is offered to a link."""

import math

# A link is in use for this long after data has crossed it in either direction.
_IN_USE_S = 1.0


class LoadMeter:
    """Counts bits as they count against the link's capacity."""

    def __init__(self) -> None:
        self.offered_bits = 0.0
        self.load_bps = 0.0
        """The mean between the last two calls of `measure`."""
        self.data_s = -math.inf
        """When data last crossed the link, in either direction."""
        self.sent_s = -math.inf
        """When data last left by it."""
        self._measured_bits = 0.0
        self._measured_s = -math.inf

    def is_in_use(self, now: float) -> bool:
        return now - self.data_s < _IN_USE_S

    def is_sending(self, now: float) -> bool:
        return now - self.sent_s < _IN_USE_S

    def measure(self, now: float) -> None:
        self.load_bps = (self.offered_bits - self._measured_bits) / (now - self._measured_s)
        self._measured_bits, self._measured_s = self.offered_bits, now
