"""The control side of a source: when to probe, and what rate the echoes allow.

- Nothing is allowed before the first echo.
- Only an echo that is newer than the last one counts.
- While no echo comes the rate halves, again and again. The next echo restores it.
"""

import copy
import math

from ofcproto.averages import LatestMean
from ofcproto.laws import Algorithm, BestResponse, Demand, PathSample
from ofcproto.model.network import IPV4_OVERHEAD
from ofcproto.timers import TICK_S
from ofcproto.wire.packets import (
    FLOAT_MAX,
    MAX_LIFETIME_S,
    PROBE_HEADER_BYTES,
    Probe,
    Receipt,
    unpack,
)

# The share of a link that probes and echoes may take, if the algorithm keeps to the budget.
PROBE_SHARE = 0.018
CLOSING_PROBES = 6
ECHO_BYTES = PROBE_HEADER_BYTES + 9
# How often a flow that has sent its whole size asks whether it has arrived.
RECEIPT_GAP_S = 0.02

# Probes cost processor time too, so a link's flows together send no more than one in this time.
_LINK_GAP_S = 0.0007
_OPENING_GAP_S = 0.2
# For a flow that has nothing to send.
_IDLE_GAP_S = 1.0
_MIN_CLOSING_GAP_S = 0.1
_MIN_LIFETIME_S = 3.0
# With half of all probes lost, this many vanish in a row once in 250 times.
_TIMEOUT_PROBES = 8
_MIN_TIMEOUT_S = 0.25
_MAX_GAP_S = MAX_LIFETIME_S / _TIMEOUT_PROBES
_MAX_IN_FLIGHT = 4096

# Under a law that hurries, a source saves up unused probes. While each echo changes its rate by
# _FAST_CHANGE it spends them, and probes _HURRY times as often as its budget allows.
_FAST_CHANGE = 0.01
_HURRY = 5.0
_SAVINGS_PROBES = 16.0
# A split takes many echoes to settle, where a price takes few. So a path of a split flow divides
# its gap by the number of probes that it has saved, even below the law's limit. The gap stays above
# a time, and above a number of round trips, which leaves time for the last probe's echo.
_SPLIT_GAP_S, _SPLIT_GAP_TRIPS = 0.01, 1.2
# While its rate changes by less than _SLOW_CHANGE it saves. The three limits on its gap are then
# stretched: those from its budget, from the law, and from the number of flows on the link.
_SLOW_CHANGE = 0.0005
_BUDGET_STRETCH = 1.15
_LAW_STRETCH = 2.0
_LINK_STRETCH = 6.0
# When a revision allows this multiple of the declared rate, the next probe is sent at once.
_STALE_FACTOR = 2.0


class RateController:
    """Runs the source's law for one path."""

    def __init__(
        self,
        algorithm: Algorithm,
        demand: Demand,
        unit_bps: float,
        circuit: int,
        route_bytes: int,
        now: float,
        packet_size: int = 500,
    ) -> None:
        self.rate_bps = 0.0
        self.price: float | None = None
        """The path's, as the law hears or estimates it."""
        self.rtt_s: float | None = None
        """Smoothed."""
        self.last_rtt_s = 0.0
        self.bottleneck_bps = FLOAT_MAX
        self.share_bps = FLOAT_MAX
        """An equal share of the path's most crowded link."""
        self.heard_s = now
        self.asked_s = -math.inf
        """When the probe that was last answered left."""
        self.deadline_s = now
        self.min_gap_s = 0.0
        """Between probes, unless the flow wants far more than it has declared."""
        self.is_split = False
        """Whether the flow has other paths."""
        self.law = algorithm.source(demand)
        self._algorithm = algorithm
        self._unit_bps = unit_bps
        self._unit_pps = unit_bps / (8 * packet_size)
        self._reads_marks = algorithm.marks is not None
        self._receipt = Receipt(0, 0, 0, 0)
        self.min_rtt_s = math.inf
        self._heard_price = 0.0
        self._circuit = circuit
        self._exchange_bytes = PROBE_HEADER_BYTES + route_bytes + ECHO_BYTES + 2 * IPV4_OVERHEAD
        self._prices = LatestMean(window) if (window := algorithm.windows[1]) > 1 else None
        self._declared_bps = 0.0
        self._hints: tuple[float, ...] = ()
        self._tick_scale = algorithm.tick_scale
        self._gap_s = self._affordable_s = _OPENING_GAP_S * self._tick_scale
        self._savings = _SAVINGS_PROBES
        self._number = self._basis = 0
        self._sent: dict[int, tuple[float, float]] = {}
        """Of each probe in flight: when it left, and the flow's maximum rate then."""
        self._known_max_rate = 0.0
        self._probed_s = self._rate_set_s = now
        self._unanswered = 0
        self._echo: Probe | None = None
        self._revision: Probe | None = None

    @property
    def echo_timeout_s(self) -> float:
        """The longest silence that ordinary loss explains."""
        min_s = _MIN_TIMEOUT_S * self._tick_scale
        return max(_TIMEOUT_PROBES * self._gap_s, 2 * (self.rtt_s or 0.0), min_s)

    def silent_since_s(self, now: float) -> float:
        """The last echo's time, or later if the path was idle and nothing was asked of it."""
        asked_s = next(iter(self._sent.values()), (now,))[0]
        return max(self.heard_s, asked_s - self._gap_s)

    @property
    def closing_gap_s(self) -> float:
        return max(_MIN_CLOSING_GAP_S * self._tick_scale, (self.rtt_s or 0.0) / 2)

    def probe(self, now: float, closing: bool = False) -> Probe:
        """Make the next probe. Call it once `deadline_s` has come."""
        if self._unanswered >= _TIMEOUT_PROBES and now - self._rate_set_s >= self.echo_timeout_s:
            self.rate_bps /= 2
            self._declared_bps, self._hints, self._rate_set_s = self.rate_bps, (), now
            self._echo = None
        earned = (now - self._probed_s) / self._affordable_s
        self._savings = max(0.0, min(self._savings + earned, _SAVINGS_PROBES) - 1)
        self._unanswered += 1
        self._number = self._number % 0xFFFF + 1  # a basis of 0 means that nothing was heard
        self._sent[self._number], self._probed_s = (now, self.law.demand.max_rate), now
        if len(self._sent) > _MAX_IN_FLIGHT:
            del self._sent[next(iter(self._sent))]
        self.deadline_s = now + self._gap_s
        return Probe(
            self._circuit,
            rate_bps=0.0 if closing else self._declared_bps,
            closing=closing,
            number=self._number,
            basis=self._basis,
            lifetime_s=max(_MIN_LIFETIME_S * self._tick_scale, _TIMEOUT_PROBES * self._gap_s),
            hints=self._hints,
            revisable=self._algorithm.adapts,
        )

    def probe_within(self, gap_s: float) -> None:
        """Bring the next probe forward to `gap_s` after the last, or one round trip if longer."""
        self.deadline_s = min(self.deadline_s, self._probed_s + max(gap_s, self.rtt_s or 0.0))

    def on_echo(self, echo: Probe, now: float) -> bool:
        """Take an echo. Return False for one that is stale or was never asked for."""
        sent = self._sent
        if echo.number not in sent:
            return False
        counts = self._count(unpack(echo.body, Receipt)) if self._reads_marks else (0, 0, 0)
        while (oldest := next(iter(sent))) != echo.number:
            del sent[oldest]
        self.asked_s, self._known_max_rate = sent.pop(echo.number)
        self.last_rtt_s = rtt_s = now - self.asked_s
        self.min_rtt_s = min(self.min_rtt_s, rtt_s)
        first = self.rtt_s is None
        self.rtt_s = rtt_s if self.rtt_s is None else self.rtt_s + (rtt_s - self.rtt_s) / 4
        self._heard_price = self._prices.add(echo.price) if self._prices else echo.price
        self.bottleneck_bps, self._echo, self._revision = echo.bottleneck_bps, echo, None
        self.share_bps = echo.share_bps
        self._run_law(echo, now - self.heard_s, counts)
        self.heard_s = self._rate_set_s = now
        self._basis, self._unanswered = echo.number, 0
        if first:  # the links must learn of a new flow's rate at once
            self.deadline_s = now
        return True

    def on_revision(self, echo: Probe) -> None:
        """Take a revised copy of the latest echo. It changes what is sent, not what is declared."""
        if echo.number != self._basis or not self._algorithm.adapts:
            return
        law, unit = copy.copy(self.law), self._unit_bps
        # With no second link that is full, the daemon that revised it has allowed for a rise, up to
        # the maximum rate that it knew of.
        maximum = min(self._known_max_rate, FLOAT_MAX)
        declared = maximum if echo.congested <= 1 else echo.rate_bps / unit
        bottleneck = echo.bottleneck_bps / unit
        law.update(
            PathSample(echo.price, echo.congested, bottleneck, self.last_rtt_s, 0.0, declared, 0.0)
        )
        rate_bps = min(_finite(law.rate * unit), echo.bottleneck_bps if echo.limited else math.inf)
        if self._echo is None:  # a flow that is backing off goes on doing so
            self.rate_bps = min(self.rate_bps, rate_bps)
            return
        self.rate_bps, self._revision = rate_bps, echo
        if rate_bps > _STALE_FACTOR * self._declared_bps and not self._unanswered:
            hurried_s = self._probed_s + self._gap(0.0, self.rtt_s or 0.0)
            self.deadline_s = min(self.deadline_s, hurried_s)

    def _count(self, receipt: Receipt) -> tuple[int, int, int]:
        """The packets received, marked and lost since the last receipt."""
        last = self._receipt
        if receipt.first != last.first or receipt.received < last.received:  # a new sink
            last = Receipt(receipt.first, 0, 0, 0)
        # A packet that was given up for lost may yet arrive.
        lost = max(receipt.lost, last.lost)
        self._receipt = Receipt(receipt.first, receipt.received, lost, receipt.marked)
        received = receipt.received - last.received
        return received, min(max(receipt.marked - last.marked, 0), received), lost - last.lost

    def change_demand(self, demand: Demand) -> None:
        """Run the law on the latest echo again, unless the flow is backing off."""
        self.law.demand = demand
        if self._echo:
            deadline_s = self.deadline_s
            self._run_law(self._echo, 0.0, (0, 0, 0))
            self.deadline_s = min(self.deadline_s, deadline_s)
            if self._revision:
                self.on_revision(self._revision)

    def _run_law(self, echo: Probe, elapsed_s: float, counts: tuple[int, int, int]) -> None:
        law, unit, rtt_s = self.law, self._unit_bps, self.rtt_s or 0.0
        law.update(
            PathSample(
                self._heard_price,
                echo.congested,
                echo.bottleneck_bps / unit,
                rtt_s,
                elapsed_s,
                echo.rate_bps / unit,
                echo.load_percent / 100,
                self.min_rtt_s,
                self._unit_pps,
                *counts,
                self.last_rtt_s,
            )
        )
        self.price = self._heard_price if law.estimate is None else _finite(law.estimate)
        self.rate_bps = _finite(law.rate * unit)
        self._declared_bps = self.rate_bps if law.declared is None else _finite(law.declared * unit)
        if echo.limited:  # it declares somewhat more, so that its class's slice can grow
            limit_bps = echo.bottleneck_bps
            self.rate_bps = min(self.rate_bps, limit_bps)
            self._declared_bps = min(self._declared_bps, BestResponse.OVERSHOOT * limit_bps)
        self._hints = law.hints
        self._schedule_probe(echo, rtt_s)

    def _schedule_probe(self, echo: Probe, rtt_s: float) -> None:
        """Choose the time of the next probe."""
        # The budget follows the mean of the flow's rate and an equal share of the link. Over all
        # flows that sums to the capacity at most, and a flow with no rate can still probe.
        budget_bps = PROBE_SHARE * (min(self.rate_bps, echo.bottleneck_bps) + echo.share_bps) / 2
        link_gap_s = _LINK_GAP_S * self._tick_scale * echo.bottleneck_bps / echo.share_bps
        exchange_bits = 8 * (self._exchange_bytes + 4 * len(self._hints))
        self._affordable_s = max(exchange_bits / budget_bps, link_gap_s)
        self._gap_s = next_s = self._gap(self._affordable_s, rtt_s)
        if self._algorithm.hurries:
            # Savings grow no faster than the law probes, since a daemon polices the mean.
            if self.is_split:
                self._affordable_s = max(self._affordable_s, self._gap(0.0, 0.0))
            change = abs(self._declared_bps - echo.rate_bps) / (echo.rate_bps or 1.0)
            if change > _FAST_CHANGE and self._savings >= 1:
                next_s = self._hurried_gap(rtt_s)
            elif change < _SLOW_CHANGE and not echo.moving:
                min_s = max(_LAW_STRETCH * self._gap(0.0, rtt_s), _LINK_STRETCH * link_gap_s)
                self._gap_s = next_s = min(max(_BUDGET_STRETCH * next_s, min_s), _MAX_GAP_S)
        if self.min_gap_s > next_s and self._declared_bps <= _STALE_FACTOR * echo.rate_bps:
            self._gap_s = next_s = max(self._gap_s, self.min_gap_s)
        if not (self.law.demand.max_rate or echo.rate_bps):
            self._gap_s = next_s = max(self._gap_s, _IDLE_GAP_S * self._tick_scale)
        self.deadline_s = self._probed_s + min(next_s, echo.lifetime_s / 2)

    def _hurried_gap(self, rtt_s: float) -> float:
        if not self.is_split:
            return self._gap(self._affordable_s / _HURRY, rtt_s)
        gap_s = self._affordable_s / self._savings
        min_s = max(_SPLIT_GAP_S * self._tick_scale, _SPLIT_GAP_TRIPS * rtt_s)
        return min(self._gap(gap_s, rtt_s), max(gap_s, min_s))

    def _gap(self, affordable_s: float, rtt_s: float) -> float:
        gap_s = self._algorithm.probe_gap_s(affordable_s, rtt_s)
        return min(max(gap_s, TICK_S * self._tick_scale), _MAX_GAP_S)


def _finite(value: float) -> float:
    """A law that diverges may ask for anything, even NaN."""
    return min(value, FLOAT_MAX) if value > 0 else 0.0
