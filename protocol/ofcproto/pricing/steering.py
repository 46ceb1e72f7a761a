"""Makes a price follow a learnt capacity at once."""

import math
from collections.abc import Callable

from ofcproto.pricing.pricer import Pricer
from ofcproto.pricing.revision import Reviser

# Starved flows probe seldom, which must not slow their recovery.
_MOST_LOOP_S = 0.5
# An update visits every flow, so they are spaced by this much for each.
_GAP_PER_FLOW_S = 0.0005
_LEAST_GAP_S = 0.004
_LEAST_CHANGE = 0.005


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
    def loop_s(self) -> float:
        """How long the flows take to answer a new price."""
        updates_s = _GAP_PER_FLOW_S * self._pricer.flows * self._tick_scale
        return min(self._reviser.loop_s(self._pricer), _MOST_LOOP_S * self._tick_scale) + updates_s

    def assume(self, rate_bps: float, ceiling_bps: float) -> None:
        """Take a rate from the network file. The price follows at its next update."""
        pricer = self._pricer
        pricer.capacity_bps, pricer.usual_bps = rate_bps, 0.0
        pricer.is_learnt = rate_bps < ceiling_bps

    def steer(self, target_bps: float, usual_bps: float, ceiling_bps: float, now: float) -> None:
        """Price against `target_bps`. `usual_bps` is the capacity without any passing cut."""
        pricer = self._pricer
        pricer.capacity_bps, pricer.is_learnt = target_bps, target_bps < ceiling_bps
        pricer.usual_bps = usual_bps if pricer.is_learnt else 0.0
        has_changed = abs(target_bps - self._told_bps) > _LEAST_CHANGE * target_bps
        # In an outage no echo brings the sources a price that a probe has raised.
        has_changed = has_changed or (pricer.is_learnt and pricer.price > 2 * self._told_price)
        gap_s = max(_LEAST_GAP_S, _GAP_PER_FLOW_S * pricer.flows) * self._tick_scale
        if has_changed and pricer.flows and now - self._told_s >= gap_s:
            self._told_bps, self._told_s = target_bps, now
            self._update(now)
            self._told_price = pricer.price
            self._reviser.revise(pricer, now)
