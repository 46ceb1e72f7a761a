"""Measures the rate at which a link delivers."""

import math

# The rate is averaged over this time, or over this many packets if they take longer.
_AVERAGE_S = 0.08
_AVERAGE_PACKETS = 6.0
# A longer wait between two arrivals is an outage, which says nothing of the rate after it.
_MOST_SPAN_S = 0.05
# Neither packets that arrive in a bunch nor a false report can prove more than so many times the
# rate at which we sent.
_MOST_RISE = 4.0


class DeliveryMeter:
    """A moving average of the bits that arrived between beats, over the time that they took."""

    def __init__(self, packet_bits: float) -> None:
        self.rate_bps = 0.0
        self._packet_bits = packet_bits
        self._sent_bits = self._send_s = self._arrived_bits = self._arrive_s = 0.0

    def add(
        self,
        sent_bits: float,
        send_s: float,
        arrived_bits: float,
        arrive_s: float,
        known_bps: float,
        least_bps: float = 0.0,
    ) -> None:
        """Take what was sent between two beats, and what arrived.

        `known_bps` needs no proof, and the span counts as if it had delivered at least `least_bps`.
        """
        average_s = max(_AVERAGE_S, _AVERAGE_PACKETS * self._packet_bits / known_bps)
        arrive_s = min(arrive_s, max(_MOST_SPAN_S, send_s, average_s))
        if (least_bits := least_bps * arrive_s) > arrived_bits:
            sent_bits, arrived_bits = max(sent_bits, least_bits), least_bits
        kept = math.exp(-max(arrive_s, min(send_s, _MOST_SPAN_S) / 4) / average_s)
        self._sent_bits = kept * self._sent_bits + sent_bits
        self._send_s = kept * self._send_s + send_s
        self._arrived_bits = kept * self._arrived_bits + arrived_bits
        self._arrive_s = kept * self._arrive_s + arrive_s
        most_bps = max(_MOST_RISE * self._sent_bits / max(self._send_s, 1e-4), known_bps)
        arrived_bits = min(max(self._arrived_bits, 0.0), 1.25 * self._sent_bits)
        self.rate_bps = min(arrived_bits / max(self._arrive_s, 1e-4), most_bps)
