"""How far a simulated flow with a size has got, as its source and its sink see it."""

import math

# The fluid ignores tiny changes of rate, so its totals are only this exact.
_TOLERANCE = 1e-4


class _Integral:
    """The bits that a rate which changes in steps has carried."""

    __slots__ = ("_bits", "_since_s", "rate_bps")

    def __init__(self) -> None:
        self.rate_bps = self._bits = self._since_s = 0.0

    def bits(self, now: float) -> float:
        return self._bits + self.rate_bps * (now - self._since_s)

    def set(self, rate_bps: float, now: float) -> None:
        self._bits, self._since_s, self.rate_bps = self.bits(now), now, rate_bps

    def time_of_s(self, bits: float) -> float:
        """When the total would reach `bits` at the present rate."""
        return self._since_s + (bits - self._bits) / self.rate_bps if self.rate_bps else math.inf


class Transfer:
    """A source sends its size and then waits. It sends again whatever a receipt says was lost."""

    def __init__(self, size_bits: float, packet_bits: float) -> None:
        self.sent, self.lost = _Integral(), _Integral()
        self.is_waiting = False
        self.timer_s = math.inf
        """When the event that will look for the end of the data is due."""
        self.end_s: float | None = None
        """When the whole size had arrived."""
        self._received = _Integral()
        self._size_bits = self._quota_bits = size_bits
        self._slack_bits = max(0.1 * packet_bits, _TOLERANCE * size_bits)

    @property
    def runs_out_s(self) -> float:
        return self.sent.time_of_s(self._quota_bits)

    def receive(self, rate_bps: float, now: float) -> None:
        self._check(now)
        self._received.set(rate_bps, now)

    def receipt(self, now: float) -> tuple[float, bool]:
        """What the sink reports: the bits lost, and whether all have arrived."""
        self._check(now)
        return self.lost.bits(now), self.end_s is not None

    def on_loss(self, lost_bits: float, now: float) -> bool:
        """Take a receipt's count of loss. Return whether a waiting source has data again."""
        self._quota_bits = max(self._quota_bits, self._size_bits + lost_bits)
        resumes = self.is_waiting and self._quota_bits - self.sent.bits(now) > self._slack_bits / 2
        self.is_waiting &= not resumes
        return resumes

    def _check(self, now: float) -> None:
        if self.end_s is None and self._received.bits(now) >= self._size_bits - self._slack_bits:
            self.end_s = min(now, self._received.time_of_s(self._size_bits))
