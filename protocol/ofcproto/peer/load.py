"""How much is offered to a link."""

import math
from collections.abc import Iterable

# A link is in use for this long after data has crossed it in either direction.
IN_USE_S = 1.0


class LoadMeter:
    """Counts bits as they count against the link's capacity."""

    def __init__(self) -> None:
        self.offered_bits = 0.0
        self.load_bps = 0.0
        """The mean between the last two calls of `measure_loads`."""
        self.data_s = -math.inf
        """When data last crossed the link, in either direction."""
        self.sent_s = -math.inf
        """When data last left by it."""
        self._measured_bits = 0.0

    def is_in_use(self, now: float) -> bool:
        return now - self.data_s < IN_USE_S

    def is_sending(self, now: float) -> bool:
        return now - self.sent_s < IN_USE_S


def measure_loads(meters: Iterable[LoadMeter], elapsed_s: float) -> bool:
    """Return whether any link has a load. Idle ones cost little, as a hub may have a thousand."""
    busy = [each for each in meters if each.load_bps or each.offered_bits != each._measured_bits]
    for meter in busy:
        meter.load_bps = (meter.offered_bits - meter._measured_bits) / elapsed_s
        meter._measured_bits = meter.offered_bits
    return any(meter.load_bps for meter in busy)
