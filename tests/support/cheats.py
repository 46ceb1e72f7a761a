"""Sources that break the rules."""

from msgspec import structs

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

    def _update_rate(self, now):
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


class _Hoarder(Source):
    """Tries to be granted a huge rate for a moment, and then sends twenty times its own."""

    def _send_data(self, count):
        super()._send_data(20 * count)

    def _register(self, **changes):
        self._send(structs.replace(self.request, **changes).encode())


class FalseResumer(_Hoarder):
    """Claims in its first probe that it was running before the daemon started."""

    def start(self, algorithm, demand, now):
        super().start(algorithm, demand, now)
        self._send(Probe(self.request.circuit, rate_bps=1e15, basis=1).encode())


class BrieflyBoundless(_Hoarder):
    """Registers a huge maximum rate while the link has no price yet."""

    def start(self, algorithm, demand, now):
        super().start(algorithm, demand, now)
        self._register(max_rate_bps=1e15)


class Fickle(FalseResumer):
    """Keeps changing its registration, since each change lets a flow keep its old rate."""

    def _send_data(self, count):
        super()._send_data(count)
        self._register(max_rate_bps=1e14 + self.sent)
