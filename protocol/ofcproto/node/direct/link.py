"""One direct link: its attempts to come up, and whether it is a better way than the relay."""

import math
from dataclasses import dataclass

from ofcproto.model.hops import Hops
from ofcproto.model.network import Link
from ofcproto.node.neighbour import Neighbour
from ofcproto.token_bucket import TokenBucket
from ofcproto.units import format_rate
from ofcproto.wire.escapes import Introduction
from ofcproto.wire.state_machine import Endpoint

# Flows move only to a link that has answered this recently. It counts as wanted for as long.
FRESH_S = 2.0
# They leave it when a beat is this late, which is before it counts as down. Moving costs little.
LATE_S = 0.3
# After the relay has failed, a worse direct link is used for this long.
_RELAY_FAILED_S = 10.0
# The wait after a failed attempt doubles between these.
_RETRY_GAPS_S = (1.0, 1800.0)
# The far node can start so many attempts in a row, and then one after each gap.
_OFFERS, _OFFER_GAP_S = 8, 30.0
# A link that has gone down is tried at its last address for this long, with no introduction.
_KEEP_S = 60.0
# A direct link is worse if its round trip exceeds the relay's by this factor and this margin.
_SLOWER, _SLOWER_S = 1.25, 0.02
# If it stays full for a trial's length, at under this share of the relay's capacity, the relay
# gets a trial too. If that bears it out, the direct link is left alone for a while.
_NARROWER, _TRIAL_S, _HOLD_S = 1 / 3, 5.0, 120.0
# Above this, it is as likely to be held back by a processor, which a relay would not help.
_WIDE_BPS = 20e6


@dataclass
class Attempt:
    """An introduction, and the handshakes that follow it."""

    number: int
    path: Hops
    ends_s: float
    due_s: float
    """When to repeat the offer, or, once there are `endpoints`, to dial them."""
    endpoints: list[Endpoint] | None = None
    met_s: float = math.inf
    """When the far node's addresses came."""


class DirectLink:
    """It outlives its neighbour, which exists only while there is an address to try."""

    def __init__(self, link: Link, is_listed: bool, now: float) -> None:
        self.link = link
        self.is_listed = is_listed
        """Whether the file has it. If so, flows take it as they do any link."""
        self.attempt: Attempt | None = None
        self.endpoints: tuple[Endpoint, ...] = ()
        self.path: Hops = ()
        """By which the two nodes were last introduced."""
        self.is_on_lan: bool | None = None
        """None until it is up."""
        self.problem = ""
        self.failures = 0
        self.offers = TokenBucket(1 / _OFFER_GAP_S, _OFFERS, now)
        self.retry_s = self.used_s = now
        self.wanted_s = self.relay_failed_s = -math.inf
        self._relay_rtt_s = self._relay_bps = 0.0
        self._rtt_s = self._trial_ends_s = math.inf
        self._wide_s = self._held_until_s = now

    @property
    def has_neighbour(self) -> bool:
        return bool(self.endpoints or (self.attempt and self.attempt.endpoints is not None))

    def is_wanted(self, now: float) -> bool:
        return self.is_listed or now - self.wanted_s < FRESH_S

    def is_needed(self, now: float) -> bool:
        """Whether it must be used however bad it is."""
        return now - self.relay_failed_s <= _RELAY_FAILED_S

    def meet(self, message: Introduction, path: Hops) -> None:
        self.path, self._rtt_s = path, math.inf
        self._relay_rtt_s, self._relay_bps = message.rtt_s, message.capacity_bps

    def end_attempt(self, problem: str, neighbour: Neighbour | None, now: float) -> None:
        """With no `problem`, the link is up."""
        first_s, longest_s = _RETRY_GAPS_S
        self.attempt, self.problem = None, problem
        self.retry_s = now + min(first_s * 2 ** min(self.failures, 32), longest_s)
        self.failures = self.failures + 1 if problem else 0
        current = neighbour and neighbour.address.current
        self.endpoints = (current,) if current else ()
        self.expire_address(neighbour, now)

    def expire_address(self, neighbour: Neighbour | None, now: float) -> None:
        if not neighbour or now - neighbour.keepalive.heard_s > _KEEP_S:
            self.endpoints, self.is_on_lan = (), None

    def judge(self, neighbour: Neighbour, relay: Neighbour | None, now: float) -> None:
        """Set `problem` to why a link that is up is worse than the relay, or to nothing."""
        self._rtt_s = min(self._rtt_s, neighbour.rtt_s)
        capacity_bps = neighbour.learnt_bps or neighbour.line.bps
        if relay and now >= self._trial_ends_s:
            self._trial_ends_s, self._relay_bps = math.inf, relay.load.load_bps
            is_better = self._relay_bps > 1.5 * capacity_bps
            self._held_until_s = now + _HOLD_S if is_better else now
        is_narrow = capacity_bps < min(_NARROWER * self._relay_bps, _WIDE_BPS)
        if now < self._held_until_s or not (is_narrow and neighbour.pricer.price):
            self._wide_s = now
        elif now - self._wide_s >= _TRIAL_S:
            self._trial_ends_s, self._held_until_s = now + _TRIAL_S, now + _HOLD_S
        if not neighbour.peer.is_healthy:
            self.problem = "it has lately been down, lossy or slow."
        elif self._rtt_s > _SLOWER * self._relay_rtt_s + _SLOWER_S:
            own_ms, relay_ms = self._rtt_s * 1e3, self._relay_rtt_s * 1e3
            self.problem = f"its round trip is {own_ms:.0f} ms, and the relay's {relay_ms:.0f} ms."
        elif now < self._held_until_s:
            self.problem = f"it carries only {format_rate(capacity_bps)}."
        else:
            self.problem = ""
