"""Updates a price as soon as the learnt rate or the backlog changes, between probes."""

import math
from collections.abc import Callable

from ofcproto.pricing.pricer import Pricer
from ofcproto.pricing.revision import MIN_CHANGE, Reviser

# Starved flows probe seldom, which must not slow their recovery.
_MAX_ANSWER_S = 0.5
# An update visits every flow, so the gap between updates grows with the flows, counting at least 8.
_GAP_PER_FLOW_S = 0.0005
# Revisions reach sources at once, so a backlog is drained faster than `auto` usually does: over
# three times the sources' response time, but no faster than this.
_DRAIN_S = 0.025


class Steering:
    """Sets one pricer's capacity, updates its price, and has the sources told."""

    def __init__(
        self,
        pricer: Pricer,
        reviser: Reviser,
        update: Callable[[float], None],
        tick_scale: float = 1.0,
    ) -> None:
        self._pricer = pricer
        self._tick_scale = tick_scale
        self._reviser = reviser
        self._update = update
        self._told_bps = pricer.capacity_bps
        self._told_s = -math.inf
        self._told_price = 0.0

    @property
    def answer_s(self) -> float:
        """How long the flows take to answer a new price."""
        pricer, scale = self._pricer, self._tick_scale
        updates_s = _GAP_PER_FLOW_S * pricer.flows * scale
        return min(self._reviser.loop_s(pricer), _MAX_ANSWER_S * scale) + updates_s

    def assume(self, rate_bps: float, ceiling_bps: float) -> None:
        """Take a rate from the network file. The price follows at its next update."""
        self._pricer.capacity_bps, self._pricer.is_learnt = rate_bps, rate_bps < ceiling_bps

    def steer(self, rate_bps: float, ceiling_bps: float, stuck_bits: float, now: float) -> None:
        """Price against a learnt rate, while `stuck_bits` wait for a closed window."""
        pricer, scale = self._pricer, self._tick_scale
        pricer.capacity_bps = rate_bps
        pricer.is_learnt = rate_bps < ceiling_bps or stuck_bits > 0
        packets_s = 16 * pricer.packet_size / rate_bps
        pricer.drain_s = max(_DRAIN_S * scale, packets_s, 3 * self.answer_s)
        target_bps = max(rate_bps - stuck_bits / pricer.drain_s, 0.0)
        has_changed = abs(target_bps - self._told_bps) > MIN_CHANGE / 2 * target_bps
        # In an outage no echo brings the sources a price that a probe has raised.
        has_changed = has_changed or (pricer.is_learnt and pricer.price > 2 * self._told_price)
        gap_s = _GAP_PER_FLOW_S * max(pricer.flows, 8) * scale
        if has_changed and pricer.flows and now - self._told_s >= gap_s:
            self._told_bps, self._told_s = target_bps, now
            self._update(now)
            self._told_price = pricer.price
            self._reviser.revise(pricer, now)
