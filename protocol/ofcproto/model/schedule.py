"""A mahimahi trace: the moments at which a link may deliver 1,500 bytes, repeated for ever."""

import zlib
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from ofcproto.units import Rate

CHANCE_BITS = 1500 * 8


@dataclass(frozen=True)
class Schedule:
    """A trace's delivery opportunities, numbered from zero and continuing through its repeats."""

    name: str
    times_ms: Sequence[int] = field(hash=False, repr=False)
    """Sorted. The last time is the trace's period, and is above zero."""
    speed: float = 1.0

    @cached_property
    def mean(self) -> Rate:
        return Rate(CHANCE_BITS * len(self.times_ms) / self.times_ms[-1] * 1e3 * self.speed)

    def chances_before(self, time_s: float) -> int:
        # Round, so that 0.3 s equals the trace's 300 ms despite floating point.
        repeats, rest_ms = divmod(round(time_s * self.speed * 1e3, 6), self.times_ms[-1])
        if repeats and not rest_ms:
            repeats, rest_ms = repeats - 1, self.times_ms[-1]
        return int(repeats) * len(self.times_ms) + bisect_left(self.times_ms, rest_ms)

    def time_of(self, opportunity: int) -> float:
        repeats, index = divmod(opportunity, len(self.times_ms))
        return (repeats * self.times_ms[-1] + self.times_ms[index]) / 1e3 / self.speed

    def share(self, start_s: float, end_s: float) -> float:
        """The rate from just after `start_s` to `end_s`, as a share of the mean rate."""
        first, last = (self.chances_before(t + 1e-6 / self.speed) for t in (start_s, end_s))
        return (last - first) * CHANCE_BITS / (end_s - start_s) / self.mean.value

    @cached_property
    def text(self) -> bytes:
        return "".join(f"{time_ms}\n" for time_ms in self.times_ms).encode()

    @property
    def file_name(self) -> str:
        """The name under which the trace is saved beside a generated network file."""
        return f"{zlib.crc32(self.text):08x}.trace"
