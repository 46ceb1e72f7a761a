"""Turns a link's condition into a state, a sentence, and events at a bounded rate."""

import math

from ofcproto.errors import quote
from ofcproto.link.liveness import LivenessMonitor
from ofcproto.model.network import Link
from ofcproto.node.events import EventQueue, KeyMismatch, LinkDown, LinkUp
from ofcproto.node.neighbour.identity import Identity

# A link that flaps is reported this often at most. The last report is always the true state.
_REPORT_GAP_S = 5.0

_PROBLEMS = {
    "down": "node {far} does not answer {near}. "
    "Is ofcd running there, with the same addresses in its file?",
    "wrong_key": "wrong key: {near} cannot open the packets of {far}. Give both the same key file, "
    "and the same names for their nodes and link.",
    "no_key": "node {far} has no key, and {near} has one. Give both the same key_file.",
    "has_key": "node {far} has a key, and {near} has none. Give both the same key_file.",
}


class LinkHealth:
    """What an operator is told about one link."""

    def __init__(
        self, link: Link, identity: Identity, liveness: LivenessMonitor, events: EventQueue
    ) -> None:
        self._link = link
        self._identity = identity
        self._liveness = liveness
        self._events = events
        self._reported_down = False
        self._reported_s = -math.inf

    def state(self, now: float) -> str:
        """One of up, down, waiting, wrong_key, no_key and has_key."""
        if mismatch := self._identity.mismatch(self._liveness.heard_s, now):
            return mismatch
        if self._liveness.is_down:
            return "down"
        return "waiting" if self._liveness.rtt_s is None else "up"

    def problem(self, now: float) -> str:
        """What is wrong and what to do about it, or nothing."""
        text = _PROBLEMS.get(self.state(now), "")
        return text.format(far=quote(self._link.head), near=quote(self._link.tail))

    def report(self, now: float) -> None:
        """Add an event if there is news."""
        label, liveness = self._link.label, self._liveness
        if self._identity.mismatch(liveness.heard_s, now):
            self._events.add_limited(KeyMismatch(label, self.problem(now)), label, now)
        has_started = liveness.rtt_s is not None
        has_changed = liveness.is_down != self._reported_down
        if has_changed and has_started and now - self._reported_s >= _REPORT_GAP_S:
            self._reported_down, self._reported_s = liveness.is_down, now
            self._events.add(
                LinkDown(label, self.problem(now)) if liveness.is_down else LinkUp(label)
            )
