"""A daemon's or a receiver's own processor, priced like one more link that its flows cross.

Its capacity is found from how full the sockets' buffers get. That is what loses packets, and a
process that is merely woken late at a modest rate leaves them nearly empty.
"""

import math
import random
from contextlib import suppress

from ofcproto.errors import InputError
from ofcproto.laws import registry
from ofcproto.laws.auto import Auto
from ofcproto.laws.classes import ClassTree
from ofcproto.model.network import Control, Link, Network
from ofcproto.pricing.pricer import Pricer
from ofcproto.units import Rate
from ofcproto.wire.messages import Settings
from ofcproto.wire.packets import Probe

_REVIEW_S = 0.025
# The first estimate of the processor's capacity. Few hosts are slower.
_FIRST_PPS = 200_000.0
_LEAST_PPS = 2000.0
# A buffer is crowded above this share. The rest is room for the next time the process is delayed.
_CROWDED = 0.3
_STANDING_REVIEWS = 3
_CUT = 0.95
_OVERFLOW_CUT = 0.8
# The estimate grows by this share each loop delay. After a cut, the share itself rises by as
# much again every _BOLDER_LOOPS.
_GROWTH = 0.01
_MOST_GROWTH = 0.2
_BOLDER_LOOPS = 8
# An estimate below this share of the best recent rate was probably cut by a passing disturbance,
# so it grows faster.
_RECOVERED = 0.85
_RECOVERY = 0.06
_MEMORY_S = 5.0
# The estimate is raised only while this share of it is in use.
_IN_USE = 0.7
# Below this share of its capacity the processor is not priced, which halves the work for a probe.
_NEAR = 0.5
_LINGER_S = 3.0
# The processor has limited its flows if this share of their probes met a price. Fewer do while
# the capacity is first being found.
_LIMITING_SHARE = 0.1


class CpuPricer:
    """Estimates how many packets a second this process can handle, and prices that capacity."""

    def __init__(self, settings: Settings) -> None:
        self.review_s = -math.inf
        """When `review` is next worth calling."""
        self.capacity_pps = _FIRST_PPS
        self._bits = 8 * settings.packet_size
        self._crowded = self._probes = self._priced_probes = 0
        self._reviewed = (-math.inf, 0)
        self._rate_pps = self._best_pps = self._fill = 0.0
        self._cut_s = self._priced_until_s = -math.inf
        link = Link("", "", Rate(_FIRST_PPS, in_packets=True), overhead=0)
        control = Control(settings.algorithm, Auto(), Rate(settings.unit_bps))
        self.pricer = Pricer(Network({}, {}, control, settings.packet_size), link, random.Random(0))

    @classmethod
    def under(cls, settings: Settings) -> "CpuPricer | None":
        """None under a law with fixed capacities, so that the papers' laws stay as published."""
        if ":" in settings.algorithm:  # a user's own module, which a client may not import
            return None
        with suppress(InputError, TypeError):  # a law of another version
            if registry.find(settings.algorithm)(**settings.parameters).adapts:
                return cls(settings)
        return None

    def set_classes(self, tree: ClassTree) -> None:
        """A class's maximum is for each link, and the processor serves all of a node's links."""
        self.pricer.set_classes(tree.without_maximums())

    def review(self, packets: int, fill: float, now: float) -> None:
        """Take the count of data packets so far, and the fullest buffer since the last call."""
        (then, before), self._reviewed = self._reviewed, (now, packets)
        self.review_s = now + _REVIEW_S
        self.poll(now)
        self._rate_pps += ((packets - before) / (now - then) - self._rate_pps) / 2
        self._best_pps = max(self._best_pps * math.exp((then - now) / _MEMORY_S), self._rate_pps)
        loop_s = max(2 * self.pricer.loop_s, _REVIEW_S)
        self._crowded = self._crowded + 1 if fill > _CROWDED else 0
        is_draining, self._fill = fill < self._fill, fill
        if self._crowded and not is_draining and now >= self._cut_s + 1.5 * loop_s:
            self._cut(fill, now)
        elif not self._crowded and self._is_too_low():
            growth = min(_GROWTH * (1 + (now - self._cut_s) / loop_s / _BOLDER_LOOPS), _MOST_GROWTH)
            if self.capacity_pps < _RECOVERED * self._best_pps and fill < _CROWDED / 2:
                growth = max(growth, _RECOVERY)
            self.capacity_pps *= 1 + growth * (1 - fill) * min(now - then, loop_s) / loop_s
        self.pricer.capacity_bps = self.capacity_pps * self._bits
        if self._rate_pps > _NEAR * self.capacity_pps:
            self._priced_until_s = now + _LINGER_S

    def _cut(self, fill: float, now: float) -> None:
        """A buffer that was full only once is a stall, which says little about the rate."""
        capacity_pps = self.capacity_pps
        if self._crowded >= _STANDING_REVIEWS:
            capacity_pps = min(max(self._rate_pps, capacity_pps / 2), capacity_pps)
        self.capacity_pps = max(capacity_pps * (_CUT if fill < 1 else _OVERFLOW_CUT), _LEAST_PPS)
        self._cut_s = now

    def _is_too_low(self) -> bool:
        in_use = self.pricer.price > 0 and self._rate_pps > _IN_USE * self.capacity_pps
        return in_use or (self.capacity_pps < _FIRST_PPS and not self.pricer.price)

    def stamp(self, probe: Probe, now: float) -> None:
        pricer = self.pricer
        if pricer.price or probe.rate_bps > _NEAR * pricer.capacity_bps:
            self._priced_until_s = now + _LINGER_S
        if now < self._priced_until_s:
            if pricer.declare(probe, now):
                pricer.update(now)
            pricer.stamp(probe, now)
        self._probes += 1
        self._priced_probes += pricer.price > 0

    @property
    def has_limited(self) -> bool:
        """Whether it has held flows back for a good part of their time."""
        return self._priced_probes > _LIMITING_SHARE * self._probes

    def poll(self, now: float) -> None:
        if now >= self.pricer.deadline_s:
            self.pricer.update(now)
