"""The most that an honest source could be sending on one path, given the echoes that it has had."""

import math
from collections import deque
from typing import NamedTuple

from ofcproto.laws import Algorithm, Demand
from ofcproto.laws.base import BestResponse
from ofcproto.wire.packets import Probe, serial_gap

# An old price still counts this long after a newer echo, which the client needs time to read.
_READING_S = 0.1
# Revisions come so often that a cheat could otherwise pick the best of many.
_REVISED_READING_S = 0.01
_MAX_QUOTES = 16
_MAX_GRANTS = 4
# While no echo comes the allowed rate keeps halving, later than an honest source's rate does.
_MIN_TIMEOUT_S = 3.0
_TIMEOUT_GAPS = 10
# For an upper bound on the gap between an honest source's probes: the least share of a link that
# probes take, the size of a probe and its echo, and the longest wait for each other flow there.
_PROBE_SHARE = 0.008
EXCHANGE_BYTES = 200
_WAIT_PER_FLOW_S = 0.005


class _Quote(NamedTuple):
    time_s: float
    price: float
    bottleneck_bps: float
    limit_bps: float


class _Grant(NamedTuple):
    rate_bps: float
    until_s: float


def best_response_bps(
    demand: Demand, price: float, bottleneck_bps: float, unit_bps: float
) -> float:
    rate_bps = demand.rate_at(price) * unit_bps
    if demand.max_rate < math.inf:
        return rate_bps
    return min(rate_bps, max(BestResponse.OVERSHOOT * bottleneck_bps, demand.min_rate * unit_bps))


class AllowedRate:
    """Remembers recent echoes, and takes the most generous of them."""

    def __init__(self, algorithm: Algorithm, unit_bps: float, route_bytes: int) -> None:
        self.echo: Probe | None = None
        """The latest."""
        self.revised_s = -math.inf
        """When an echo was last revised."""
        self.timeout_s = _MIN_TIMEOUT_S
        self.limit_bps = math.inf
        """The most that the flow's class leaves it, whatever it declares."""
        self._echoed_s = -math.inf
        self._algorithm = algorithm
        self._unit_bps = unit_bps
        self._route_bytes = route_bytes
        self._quotes: list[_Quote] = []
        self._unrevised: deque[Probe] = deque(maxlen=2)
        self._lowest_price = self._widest_bps = 0.0
        self._grants: list[_Grant] = []

    def on_echo(self, echo: Probe, now: float) -> bool:
        """Return whether the echo is newer than the last, or a revision of it."""
        lead = serial_gap(echo.number, self.echo.number, 16) if self.echo else 1
        if lead < 0 or (lead == 0 and not echo.revised):
            return False
        quotes = self._quotes
        if echo.revised:
            self.revised_s = now
        else:
            self.echo, self._echoed_s = echo, now
            self._unrevised.append(echo)
        limit_bps = echo.bottleneck_bps if echo.limited else math.inf
        quotes.append(_Quote(now, echo.price, echo.bottleneck_bps, limit_bps))
        averaged = self._algorithm.windows[1]
        reading_s = _REVISED_READING_S if echo.revised else _READING_S
        while len(quotes) > averaged and quotes[averaged].time_s < now - reading_s:
            del quotes[0]
        del quotes[: -averaged - _MAX_QUOTES]
        _, prices, bottlenecks_bps, limits_bps = zip(*quotes, strict=True)
        self._lowest_price, self._widest_bps = min(prices), max(bottlenecks_bps)
        self.limit_bps = max(limits_bps)
        self._grants = [
            _Grant(rate_bps, min(until_s, now + _READING_S))
            for rate_bps, until_s in self._grants
            if now < until_s
        ]
        exchange_bits = 8 * (EXCHANGE_BYTES + self._route_bytes)
        spacing_bits = max(exchange_bits / _PROBE_SHARE, _WAIT_PER_FLOW_S * echo.bottleneck_bps)
        gap_s = self._algorithm.probe_gap_s(spacing_bits / echo.share_bps, 0.0)
        self.timeout_s = max(_MIN_TIMEOUT_S, min(_TIMEOUT_GAPS * gap_s, echo.lifetime_s))
        return True

    def priced_bps(self, demand: Demand, now: float) -> float:
        """What the price allows on this path."""
        if not (trust := self._trust(now)):
            return 0.0
        return trust * best_response_bps(
            demand, self._lowest_price, self._widest_bps, self._unit_bps
        )

    def declarable_bps(self, demand: Demand, now: float) -> float:
        """A source declares from its last echo, however much that has been revised since."""
        rates_bps = (
            best_response_bps(demand, echo.price, echo.bottleneck_bps, self._unit_bps)
            for echo in self._unrevised
        )
        return self._trust(now) * max(rates_bps, default=0.0)

    def demanded_bps(self, demand: Demand, now: float) -> float:
        """What the whole flow may send at this path's price, over however many paths."""
        trust = self._trust(now)
        return trust * demand.rate_at(self._lowest_price) * self._unit_bps if trust else 0.0

    def _trust(self, now: float) -> float:
        if not self._quotes:
            return 0.0
        return math.pow(0.5, (now - self._echoed_s) // self.timeout_s)

    def grant(self, rate_bps: float, until_s: float) -> None:
        """Allow a rate whatever the price, until that time or just after the next echo."""
        self._grants = [*self._grants[1 - _MAX_GRANTS :], _Grant(rate_bps, until_s)]

    def grant_old_rate(self, old: Demand, now: float) -> None:
        """A source whose demand has changed may keep its old rate until its next echo.

        The grant comes from the price and not from an earlier grant, so none can be renewed.
        """
        if self._quotes:
            self.grant(self.priced_bps(old, now), self._echoed_s + self.timeout_s)

    def granted_bps(self, now: float) -> float:
        return max((rate_bps for rate_bps, until_s in self._grants if now < until_s), default=0.0)

    def next_change_s(self, now: float) -> float:
        """When the allowed rate next falls, if no echo comes."""
        times_s = [until_s for _, until_s in self._grants if now < until_s]
        if self._quotes:
            times_s.append(now + self.timeout_s - (now - self._echoed_s) % self.timeout_s)
        return min(times_s, default=math.inf)
