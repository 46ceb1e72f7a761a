"""Finds the queue that several links share, and the rate of the line that it stands in front of.

The queue that all of the links show is the line's. If they do not really share it, little is lost:
the line holds flows back only while every one of its links is full.

A link whose queue has been like another's leaves all of it to the line. On a radio the two differ
from moment to moment, and a link that yielded to the difference would upset the weights.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass

from ofcproto.congestion import constants as tuning
from ofcproto.congestion.controller import Controller
from ofcproto.congestion.sample import Sample
from ofcproto.wire.reports import Condition, SharedQueue

# A line reports this as its queue to a link whose queue is all the line's. It fits in a report.
WHOLE_QUEUE_S = 6.0


def _are_alike(first_s: float, second_s: float) -> bool:
    return abs(first_s - second_s) < tuning.ALIKE * max(first_s, second_s) + tuning.MIN_TARGET_S


@dataclass(slots=True)
class _Candidate:
    condition: Condition
    loop_s: float
    heard_s: float
    agreement: float = 0.0
    """The share of the time for which its queue has been like another link's."""
    agrees: bool = False


class LineController:
    """Learns one uplink or downlink. It stands aside unless two or more of its links are in use."""

    def __init__(self, ceiling_bps: float, packet_bits: float) -> None:
        self.controller = Controller(
            ceiling_bps, packet_bits, is_known=True, can_burst=False, min_gain=tuning.MIN_LINE_GAIN
        )
        self.members: frozenset[Hashable] = frozenset()
        """The links that are now taken to share it: none, or at least two."""
        self.queue_s = self.target_s = 0.0
        self.is_declared = False
        self._candidates: dict[Hashable, _Candidate] = {}
        self._updated_s = -math.inf

    def shared_queue(self, link: Hashable) -> SharedQueue:
        """What a link should leave to the line. Beside cross traffic, that is the whole queue."""
        if link not in self.members:
            return SharedQueue()
        allowed_s = max(self.target_s, self.queue_s if self.controller.floor_bps else 0.0)
        measured_s = WHOLE_QUEUE_S if self._candidates[link].agrees else self.queue_s
        return SharedQueue(allowed_s + tuning.MIN_TARGET_S, measured_s)

    def hear(self, link: Hashable, condition: Condition, loop_s: float, now: float) -> None:
        """Take the news of a link that is in use. `loop_s` is how old such news is."""
        candidate = self._candidates.setdefault(link, _Candidate(condition, loop_s, now))
        candidate.condition, candidate.loop_s, candidate.heard_s = condition, loop_s, now

    def update(self, is_app_limited: bool, answer_s: float, now: float) -> bool:
        """Return whether it was time for an update."""
        if (elapsed_s := now - self._updated_s) < tuning.MIN_BEAT_GAP_S:
            return False
        self._updated_s, was_shared = now, bool(self.members)
        # One report after a silence must not decide whether links agree.
        self._choose_members(min(elapsed_s, tuning.AGREEMENT_S / 4), now)
        controller = self.controller
        if not self.members:
            self.queue_s = self.target_s = controller.floor_bps = 0.0
            controller.assume(controller.ceiling_bps)
            return True
        members = [self._candidates[link] for link in self.members]
        conditions = [member.condition for member in members]
        self.queue_s = min(each.queue_s for each in conditions)
        if all(member.agrees for member in members):  # then the latest news is the best
            self.queue_s = max(members, key=lambda member: member.heard_s).condition.queue_s
        self.target_s = min(each.target_s for each in conditions)
        delivered_bps = sum(each.delivered_bps for each in conditions)
        # Each link claims a share of the whole line, which they may have only once.
        controller.floor_bps = max(each.claim_bps for each in conditions)
        sample = Sample(
            elapsed_s=elapsed_s,
            delivered_bps=delivered_bps,
            latest_bps=delivered_bps,
            weight=1.0,
            queue_s=self.queue_s,
            target_s=self.target_s,
            loop_s=answer_s + max(member.loop_s for member in members),
            # A line that has a long queue and holds nobody back is far above its real rate.
            is_app_limited=is_app_limited and self.queue_s < 2 * self.target_s,
        )
        if sample.is_standing and not (was_shared or self.is_declared):
            controller.assume(delivered_bps)
        controller.update(sample, now)
        return True

    def _choose_members(self, elapsed_s: float, now: float) -> None:
        # A link is dropped once it is out of use. A long queue delays its news too.
        self._candidates = candidates = {
            link: each
            for link, each in self._candidates.items()
            if now - each.heard_s < 2 * tuning.AGREEMENT_S + each.condition.queue_s
        }
        conditions = [each.condition for each in candidates.values()]
        is_queued = any(each.queue_s > 2 * tuning.STANDING * each.target_s for each in conditions)
        # With no queue anywhere there is no evidence, so agreement is forgotten slowly.
        weight = elapsed_s / (tuning.AGREEMENT_S if is_queued else tuning.MEMORY_S / 2)
        members = []
        for link, each in candidates.items():
            own = each.condition
            is_alike = is_queued and own.queue_s > tuning.STANDING * own.target_s
            is_alike = is_alike and any(
                other is not own and _are_alike(other.queue_s, own.queue_s) for other in conditions
            )
            each.agreement += weight * (float(is_alike) - each.agreement)
            # It takes more to join than to stay.
            each.agrees = each.agreement > (1 if each.agrees else 2) / 3
            if self.is_declared or each.agrees:
                members.append(link)
        self.members = frozenset(members if len(members) > 1 else ())
