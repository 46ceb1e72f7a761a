"""Turns a link's condition into a state, a sentence, and events at a bounded rate."""

import math

from ofcproto.errors import quote
from ofcproto.events import (
    EventQueue,
    KeyMismatch,
    LinkDown,
    LinkMoved,
    LinkTrouble,
    LinkUp,
    NodeClash,
)
from ofcproto.model.network import Link
from ofcproto.model.quota import format_day
from ofcproto.peer.endpoint import PeerEndpoint
from ofcproto.peer.identity import Identity
from ofcproto.peer.keepalive import KeepAlive
from ofcproto.peer.path_mtu import PathMtu
from ofcproto.peer.peer import Peer
from ofcproto.units import format_size
from ofcproto.wire.packets import SEAL_BYTES

# A link that flaps is reported this often at most. The last report is always the true state.
_REPORT_GAP_S = 5.0

_PROBLEMS = {
    "down": "node {far} does not answer {near}. "
    "Is ofcd running there, with the same addresses and keys in its file?",
    "wrong_key": "wrong key: {near} cannot open the packets of {far}. Give both the same keys, "
    "and the same names for their nodes and link.",
    "no_key": "node {far} has no key, and {near} has one. Give both the same key_file.",
    "has_key": "node {far} has a key, and {near} has none. Give both the same key_file.",
    "wrong_packet_size": "node {far} has packet_size {far_size}, and {near} has {size}, so no flow "
    "can pass between them. Give both the same file, and restart the one that changes.",
    "too_large": "{limit} Node {far} is too old to take them in pieces, so they are lost. "
    "Upgrade it, or set packet_size = {fitting}.",
}
_NOT_DIALLED = (
    "node {far} has no address, and is not dialling {near}. Is ofcd running there, and is the "
    "port of {near} open?"
)
_LINE_DEAD = (
    "node {far} answers {near} on another link, but not on this one. Check its line, its "
    "addresses and any firewall on it."
)
_LAPSED = (
    "the session of {near} and {far} has ended, because no handshake got through to renew it. "
    "Does something on the path drop those packets?"
)
_CLASH = (
    "two hosts run as node {far}, at {addresses}, and take the link from each other. Was its "
    "folder copied? Stop one of them, and add it to the network under a name of its own."
)
_FRAGMENTED = "{limit} They go in pieces, which is slower.{advice}"
# Loss is mentioned only above both this share and this count, since less is not worth attention.
_NOTABLE_LOSS = 0.02
_NOTABLE_PACKETS = 5


class LinkHealth:
    """What an operator is told about one link."""

    def __init__(
        self,
        link: Link,
        address: PeerEndpoint,
        identity: Identity,
        keepalive: KeepAlive,
        path: PathMtu,
        peer: Peer,
        events: EventQueue,
    ) -> None:
        self._link = link
        self._address = address
        self._identity = identity
        self._keepalive = keepalive
        self._path = path
        self._peer = peer
        self._events = events
        self._reported_down = False
        self._reported_s = self._trouble_s = -math.inf
        self._reported_trouble: object = None

    def state(self, now: float) -> str:
        """One word, which docs/guide/monitoring.md explains."""
        keepalive, path = self._keepalive, self._path
        if self._identity.clash(now):
            return "clash"
        if mismatch := self._identity.mismatch(keepalive.heard_s, now):
            return mismatch
        if keepalive.is_down:
            return "down"
        if keepalive.rtt_s is None:
            return "waiting"
        if path.far_packet_size not in (None, path.packet_size):
            return "wrong_packet_size"
        is_lost = path.found and path.found < path.packet_size and not path.can_fragment
        return "too_large" if is_lost else "up"

    @property
    def path_bytes(self) -> int | None:
        """The largest UDP payload that the path carries, if that is less than the link needs."""
        found = self._path.found
        return found + SEAL_BYTES if found and self._identity.session else found

    def problem(self, now: float) -> str:
        """Why the link carries no flows and what to do about it, or nothing."""
        state, candidates = self.state(now), self._address.candidates
        if state in ("down", "waiting") and candidates.problem:
            return candidates.problem
        if state == "clash":
            addresses = " and ".join(self._identity.clash(now))
            return _CLASH.format(far=quote(self._link.head), addresses=addresses)
        if state == "down" and self._identity.has_lapsed:
            return self._fill(_LAPSED)
        if state == "up" and self._peer.usage.is_spent:
            return self._quota_remark()
        if state == "down" and self._peer.answers_elsewhere(now):
            return self._fill(_LINE_DEAD)
        is_awaited = state == "down" and not candidates.endpoints
        return self._fill(_NOT_DIALLED if is_awaited else _PROBLEMS.get(state, ""))

    def remark(self, now: float) -> str:
        """The problem, or else what makes a working link slower."""
        is_fragmenting = self._path.found and self._path.can_fragment
        remarks = (
            self._quota_remark(),
            self._loss_remark(),
            self._fill(_FRAGMENTED if is_fragmenting else ""),
        )
        shown = [problem] if (problem := self.problem(now)) else remarks
        return " ".join(filter(None, [*shown, self._peer.usage.trouble]))

    def _quota_remark(self) -> str:
        usage = self._peer.usage
        if usage.far_level > usage.level:
            far = quote(self._link.head)
            return f"by the count of node {far}, the link's quota is nearly or wholly spent."
        if not (usage.quota and usage.level):
            return ""
        quota = f"its quota of {format_size(usage.quota.size)} a {usage.quota.per}"
        until = f" until {format_day(usage.period[1])}" if usage.period else ""
        if usage.is_spent:
            return f"the link has spent {quota}, so it carries no flows{until}. Wait, or raise it."
        return f'the link has used 90% of {quota}, so it carries only the class "high"{until}.'

    def _loss_remark(self) -> str:
        peer, far, near = self._peer, quote(self._link.head), quote(self._link.tail)
        ways = (peer.quality.loss, near, far), (peer.receive_loss, far, near)
        losses = " and ".join(
            f"{loss.share:.0%} of its packets from {tail} to {head}"
            for loss, tail, head in ways
            if loss.share >= _NOTABLE_LOSS and loss.lost >= _NOTABLE_PACKETS
        )
        if self._is_replaced:
            cause = f"loses {losses}" if losses else "has lately been down, lossy or slow"
            return f"the link {cause}, so its standby carries its flows until it has healed."
        return losses and f"the link loses {losses}. Check its line or its signal."

    @property
    def _is_replaced(self) -> bool:
        peer = self._peer
        is_usable = not (self._keepalive.is_down or peer.link.standby) and peer.can_afford("high")
        return is_usable and not peer.carries("high")

    def _fill(self, text: str) -> str:
        if not text:
            return ""
        path, far, near = self._path, quote(self._link.head), quote(self._link.tail)
        is_data_fragmented = path.found and path.found < path.packet_size
        advice = f" With packet_size = {path.found}, data would fit." if is_data_fragmented else ""
        return text.format(
            far=far,
            near=near,
            size=path.packet_size,
            far_size=path.far_packet_size,
            fitting=path.found,
            limit=f"the path from {near} to {far} drops packets of over {self.path_bytes} bytes.",
            advice=advice,
        )

    def on_moved(self, now: float) -> None:
        if session := self._identity.session:
            session.runs.on_moved(self._address.current, now)
        label = self._link.label
        self._events.add_limited(LinkMoved(label, str(self._address)), label, now)

    def report(self, now: float) -> None:
        """Add an event if there is news."""
        label, keepalive = self._link.label, self._keepalive
        if self._identity.is_in_doubt(now):  # on a quiet link, it would seem to come and go
            self._peer.wake(now)
        if self._identity.clash(now):
            self._events.add_limited(NodeClash(label, self.problem(now)), label, now)
        elif self._identity.mismatch(keepalive.heard_s, now):
            self._events.add_limited(KeyMismatch(label, self.problem(now)), label, now)
        has_started = keepalive.rtt_s is not None
        has_changed = keepalive.is_down != self._reported_down
        if has_changed and has_started and now - self._reported_s >= _REPORT_GAP_S:
            self._reported_down, self._reported_s = keepalive.is_down, now
            self._events.add(
                LinkDown(label, self.problem(now)) if keepalive.is_down else LinkUp(label)
            )
        self._report_trouble(now)

    def _report_trouble(self, now: float) -> None:
        """Report each change in what keeps the link from being reached or from carrying data."""
        path, missing = self._path, self._address.candidates.problem
        other_size = path.far_packet_size if path.far_packet_size != path.packet_size else None
        usage = self._peer.usage
        is_unused = usage.level, usage.is_spent, self._is_replaced
        trouble = (missing, other_size, path.found, *is_unused)
        if trouble != self._reported_trouble and now - self._trouble_s >= _REPORT_GAP_S:
            self._reported_trouble = trouble
            if any(trouble) and (text := missing or self.remark(now)):
                self._trouble_s = now
                self._events.add(LinkTrouble(self._link.label, text))
