"""A daemon's or a receiver's own processor, priced like one more link that its flows cross.

Its queue is how full the sockets' buffers get. That is what loses packets, and a process that is
merely woken late at a modest rate leaves them nearly empty.
"""

import math
import random
from contextlib import suppress

from ofcproto.congestion import constants as tuning
from ofcproto.congestion.controller import Controller
from ofcproto.congestion.sample import Sample
from ofcproto.errors import InputError
from ofcproto.laws import registry
from ofcproto.laws.auto import Auto
from ofcproto.laws.classes import ClassTree
from ofcproto.model.network import Control, Link, Network
from ofcproto.pricing.pricer import Pricer
from ofcproto.units import Rate
from ofcproto.wire.messages import Settings
from ofcproto.wire.packets import Probe


class CpuPricer:
    """Learns how many packets a second this process can handle, and prices that capacity."""

    def __init__(self, settings: Settings) -> None:
        self.review_s = -math.inf
        """When `review` is next worth calling."""
        self._bits = 8 * settings.packet_size
        self._controller = Controller(math.inf, self._bits, is_known=True, can_burst=False)
        self._controller.assume(tuning.INITIAL_PPS * self._bits)
        self._controller.floor_bps = tuning.INITIAL_PPS * self._bits / 100
        self._probes = self._priced_probes = 0
        self._reviewed = (-math.inf, 0)
        self._rate_bps = 0.0
        self._priced_until_s = -math.inf
        link = Link("", "", Rate(tuning.INITIAL_PPS, in_packets=True), overhead=0)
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

    @property
    def capacity_pps(self) -> float:
        return self.pricer.capacity_bps / self._bits

    def set_classes(self, tree: ClassTree) -> None:
        """A class's maximum is for each link, and the processor serves all of a node's links."""
        self.pricer.set_classes(tree.without_maximums())

    def review(self, packets: int, fill: float, now: float) -> None:
        """Take the count of data packets so far, and the fullest buffer since the last call."""
        (then, before), self._reviewed = self._reviewed, (now, packets)
        self.review_s, pricer = now + tuning.REVIEW_S, self.pricer
        self.poll(now)
        latest_bps = (packets - before) * self._bits / (now - then)
        # A stall says little about the rate, so it counts as no longer than any other review.
        weight = tuning.REVIEW_S / tuning.MEAN_S
        self._rate_bps += weight * (latest_bps - self._rate_bps)
        is_busy = self._rate_bps > tuning.LOW_SHARE * pricer.capacity_bps
        sample = Sample(
            elapsed_s=min(now - then, tuning.MEAN_S),
            delivered_bps=self._rate_bps,
            latest_bps=latest_bps,
            weight=weight,
            queue_s=fill * tuning.FULL_BUFFER_S,
            target_s=tuning.TARGET_FILL * tuning.FULL_BUFFER_S,
            loop_s=2 * (pricer.loop_s + tuning.REVIEW_S),
            is_app_limited=not (is_busy and pricer.price),
        )
        # A process that shares its core finds some packets waiting at any rate. So only a buffer
        # that is over its target shows the capacity.
        if sample.is_standing:
            sample = sample._replace(is_app_limited=fill <= tuning.TARGET_FILL)
        self._controller.update(sample, now)
        pricer.capacity_bps = self._controller.rate_bps
        if is_busy:
            self._priced_until_s = now + tuning.LINGER_S

    def stamp(self, probe: Probe, now: float) -> None:
        """A processor that is far from full is not priced, which halves the work for a probe."""
        pricer = self.pricer
        if pricer.price or probe.rate_bps > tuning.LOW_SHARE * pricer.capacity_bps:
            self._priced_until_s = now + tuning.LINGER_S
        if now < self._priced_until_s:
            if pricer.declare(probe, now):
                pricer.update(now)
            pricer.stamp(probe, now)
        self._probes += 1
        self._priced_probes += pricer.price > 0

    @property
    def has_limited(self) -> bool:
        """Whether it has held flows back for longer than finding its capacity takes."""
        return self._priced_probes > self._probes / 10

    def poll(self, now: float) -> None:
        if now >= self.pricer.deadline_s:
            self.pricer.update(now)
