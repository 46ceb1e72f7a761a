"""Finds the queue that several links share, and the rate of the line that it stands in front of.

The queue that all of the links show is the line's. If they do not really share it, little is lost:
the line holds flows back only while every one of its links is full.
"""

import math
import struct
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from ofcproto.errors import PacketError
from ofcproto.link.capacity import STANDING, CapacityEstimator, Observation
from ofcproto.link.delay import LEAST_ALLOWANCE_S

_UPDATE_S = 0.01
# A link that has not been measured for this long is no longer in use.
_STALE_S = 1.2
# A link belongs to a line that the file does not name if, over about this time, its queue has
# mostly been like another's. With no queue anywhere, that is forgotten more slowly.
_AGREE_S = 0.7
_FORGET_S = 4.0
_ALIKE = 0.25
_JOINS, _LEAVES = 0.6, 0.35
# The line's links leave it this much queue beyond its allowance, so that it acts before they do.
_LEAD_S = 0.004

_CONDITION = struct.Struct("!HHf?")
_TIME = struct.Struct("!H")
_TIME_UNIT_S = 0.0001
_MOST_ALLOWANCE_S = 0.2


def _units(time_s: float) -> int:
    return min(round(time_s / _TIME_UNIT_S), 0xFFFF)


def _are_alike(first_s: float, second_s: float) -> bool:
    return abs(first_s - second_s) < _ALIKE * max(first_s, second_s) + LEAST_ALLOWANCE_S


class Condition(NamedTuple):
    """What a link's sender knows of it. Beats carry this for the receiver to compare."""

    queue_s: float
    allowance_s: float
    rate_bps: float
    """What it delivers, or beside a rival what it claims."""
    has_rival: bool

    def encode(self) -> bytes:
        return _CONDITION.pack(_units(self.queue_s), _units(self.allowance_s), *self[2:])

    @classmethod
    def decode(cls, body: bytes) -> "Condition | None":
        if len(body) < _CONDITION.size:
            return None
        queue, allowance, rate_bps, has_rival = _CONDITION.unpack_from(body)
        if not 0 <= rate_bps < math.inf:
            raise PacketError("bad_report")
        allowance_s = min(max(allowance * _TIME_UNIT_S, LEAST_ALLOWANCE_S), _MOST_ALLOWANCE_S)
        return cls(queue * _TIME_UNIT_S, allowance_s, rate_bps, has_rival)


def encode_shared_queue(queue_s: float) -> bytes:
    """What a report says of the queue that the receiver's downlink is allowed."""
    return _TIME.pack(_units(queue_s)) if queue_s else b""


def decode_shared_queue(body: bytes) -> float:
    units: int = _TIME.unpack_from(body)[0] if len(body) >= _TIME.size else 0
    return min(units * _TIME_UNIT_S, _MOST_ALLOWANCE_S)


@dataclass(slots=True)
class _Candidate:
    condition: Condition
    loop_s: float
    heard_s: float
    agreement: float = 0.0


class LineMonitor:
    """Learns one uplink or downlink. It stands aside unless two or more of its links are in use."""

    def __init__(self, ceiling_bps: float, packet_bits: float, is_declared: bool) -> None:
        self.estimator = CapacityEstimator(ceiling_bps, packet_bits)
        self.members: frozenset[Hashable] = frozenset()
        """The links that are now taken to share it: none, or at least two."""
        self.queue_s = 0.0
        self.allowed_queue_s = 0.0
        """How much queue its members leave to the line."""
        self.is_declared = is_declared
        self._candidates: dict[Hashable, _Candidate] = {}
        self._updated_s = -math.inf

    def hear(self, link: Hashable, condition: Condition, loop_s: float, now: float) -> None:
        """Take the news of a link that is in use. `loop_s` is how old such news is."""
        candidate = self._candidates.setdefault(link, _Candidate(condition, loop_s, now))
        candidate.condition, candidate.loop_s, candidate.heard_s = condition, loop_s, now

    def update(self, is_wanted: bool, loop_s: float, now: float) -> bool:
        """Return whether it was time for an update."""
        if (elapsed_s := now - self._updated_s) < _UPDATE_S:
            return False
        self._updated_s, was_on = now, bool(self.members)
        self._choose_members(min(elapsed_s, _AGREE_S / 4), now)
        estimator = self.estimator
        if not self.members:
            self.queue_s = self.allowed_queue_s = 0.0
            estimator.assume(estimator.ceiling_bps)
            return True
        members = [self._candidates[link] for link in self.members]
        conditions = [member.condition for member in members]
        self.queue_s = min(each.queue_s for each in conditions)
        allowance_s = min(each.allowance_s for each in conditions)
        self.allowed_queue_s = allowance_s + _LEAD_S
        claims_bps = [each.rate_bps for each in conditions if each.has_rival]
        delivered_bps = sum(each.rate_bps for each in conditions)
        if claims_bps and (self.queue_s > allowance_s or len(claims_bps) == len(conditions)):
            # Each link claims its share of the whole line, which they may have only once.
            estimator.assume(max(claims_bps))
            return True
        if self.queue_s > STANDING * allowance_s and not (was_on or self.is_declared):
            estimator.assume(delivered_bps)
        loop_s += max(member.loop_s for member in members)
        # A line that has a queue and no price is far above its real rate.
        is_wanted = is_wanted or self.queue_s > self.allowed_queue_s
        # A line is not told what has been sent since, so it must act more slowly than a link.
        seen = Observation(delivered_bps, self.queue_s, allowance_s, 2 * loop_s, is_wanted)
        estimator.update(seen, elapsed_s)
        return True

    def _choose_members(self, elapsed_s: float, now: float) -> None:
        self._candidates = candidates = {
            link: each for link, each in self._candidates.items() if now - each.heard_s < _STALE_S
        }
        conditions = [each.condition for each in candidates.values()]
        is_queued = any(each.queue_s > 2 * STANDING * each.allowance_s for each in conditions)
        members = []
        for link, each in candidates.items():
            agrees = is_queued and each.condition.queue_s > STANDING * each.condition.allowance_s
            agrees = agrees and any(
                other is not each.condition and _are_alike(other.queue_s, each.condition.queue_s)
                for other in conditions
            )
            memory_s = _AGREE_S if is_queued else _FORGET_S
            each.agreement += (agrees - each.agreement) * elapsed_s / memory_s
            if self.is_declared or each.agreement > (_LEAVES if link in self.members else _JOINS):
                members.append(link)
        self.members = frozenset(members if len(members) > 1 else ())
