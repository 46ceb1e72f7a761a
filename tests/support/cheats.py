"""Sources that break the rules."""

from ofcproto.client.source import Source
from ofcproto.wire.packets import ACK, Probe


class Greedy(Source):
    """Sends ten times its rate, and declares what it should have sent."""

    def _send_data(self, count):
        super()._send_data(10 * count)


class Declaring(Greedy):
    """Sends and declares ten times its rate, as a flow that takes no notice of prices."""

    factor = 10

    def _send_probe(self, now):
        probe = self.controller.probe(now)
        probe.next_sequence, probe.hints = self.sent, ()
        probe.rate_bps *= self.factor
        self._send(probe.encode())


class Denying(Declaring):
    """Sends five times the path's capacity, and declares nothing."""

    factor = 0

    def _follow_governor(self, now):
        if self.controller.price is not None:
            self._pacer.set_rate(self.controller.bottleneck_bps / self._packet_bits / 2, now)


class Smuggling(Source):
    """Sends its rate, and nine times as much again disguised as acknowledgements and probes."""

    def _send_data(self, count):
        super()._send_data(count)
        for _ in range(count):
            self._send(Probe(self.request.circuit, number=1).encode())
            for _ in range(3):
                self._send(bytes([ACK, 0]) + self.request.circuit.to_bytes(4) + bytes(1394))
