"""Filler is the data that a source sends: packets of zeros, which the sink only counts."""

from collections.abc import Iterator

from ofcproto.averages import TimeMean
from ofcproto.wire import trains
from ofcproto.wire.packets import MIN_DATA_BYTES, Receipt
from ofcproto.wire.trains import Train


class FillerPath:
    """Makes a source's packets for one path, and keeps the sink's counts of them."""

    def __init__(self, circuit: int, packet_size: int) -> None:
        self.sent = self.received = self.lost = 0
        self.credit = 0.0
        """Its share of the packets that the source may send, less those that it has sent."""
        self.allowed_bps, self.price = TimeMean(), TimeMean()
        self.closed = False
        self.missing = 0
        """Packets that left before the last echoed probe but had not arrived. Some may be late."""
        self._received_earlier = 0
        """Packets received by sinks that have since been restarted."""
        self._sink_first = 0
        self._template = trains.data_packet(circuit, 0, bytes(packet_size - MIN_DATA_BYTES))

    def fill(self, count: int) -> Iterator[Train]:
        longest = trains.longest(len(self._template))
        while count:
            length = min(count, longest)
            yield trains.repeat(self._template, self.sent, length)
            self.sent += length
            count -= length

    def count(self, receipt: Receipt, next_sequence: int) -> None:
        """`next_sequence` is that of the probe which the receipt answers."""
        if receipt.first != self._sink_first:
            self._sink_first, self._received_earlier = receipt.first, self.received
        before = self.sent - (self.sent - receipt.first) % (1 << 32)
        self.received = min(
            self.sent, max(self.received, self._received_earlier + receipt.received)
        )
        in_flight = (self.sent - next_sequence) % (1 << 32)
        self.missing = max(0, self.sent - in_flight - self.received)
        lost = max(0, before - self._received_earlier) + receipt.lost
        self.lost = min(lost, self.sent - self.received)
