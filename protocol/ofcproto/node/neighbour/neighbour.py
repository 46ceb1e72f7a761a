"""The daemon at the far end of a link: what comes from it, its moves, and the link's timers."""

import math
import random
from collections.abc import Callable, Sequence
from typing import ClassVar, Literal

from ofcproto.errors import quote
from ofcproto.events import CapacityShortfall, EventQueue
from ofcproto.model.network import Link, Network
from ofcproto.node.faults import FaultLog
from ofcproto.node.lines import SharedLine
from ofcproto.node.neighbour.outgoing import OutgoingLink
from ofcproto.peer.endpoint import Candidates, PeerEndpoint
from ofcproto.peer.health import LinkHealth
from ofcproto.peer.identity import Identity
from ofcproto.peer.load import IN_USE_S
from ofcproto.pricing.node_limits import NodeLimits
from ofcproto.pricing.revision import Reviser
from ofcproto.wire.escapes import RIDERS
from ofcproto.wire.reports import BEAT_BYTES, Condition
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train

# With the round trip, about how old the news in a beat is.
_BEAT_AGE_S = 0.03
# When another address becomes a candidate, a beat asks the old path for a report this soon.
_OLD_PATH_GAP_S = 0.05
# After an exception, so that a timer that keeps failing does not spin.
_RETRY_S = 0.1


class Neighbour(OutgoingLink):
    """Both directions of a link. `OutgoingLink` is the one that leaves this node."""

    is_local: ClassVar[Literal[False]] = False

    def __init__(
        self,
        network: Network,
        link: Link,
        address: PeerEndpoint,
        identity: Identity,
        events: EventQueue,
        faults: FaultLog,
        reviser: Reviser,
        rng: random.Random,
        touch: Callable[["Neighbour"], object],
        now: float,
    ) -> None:
        super().__init__(network, link, address, identity, faults, reviser, rng, touch, now)
        self.health = LinkHealth(
            link, address, identity, self.keepalive, self.path, self.peer, events
        )
        self.downlink: SharedLine | None = None
        """The line at this node that the neighbour's packets arrive by."""
        self.limits: NodeLimits | None = None
        """The node's, if a class has a maximum rate for all of its links together."""
        self._events = events
        self._retry_s = -math.inf
        self.configure(network, link, now)

    def carries(self, traffic_class: str) -> bool:
        """False if the link is down, out of quota, standing by, or replaced by a standby."""
        return self.peer.carries(traffic_class)

    @property
    def is_healthy(self) -> bool:
        return self.peer.is_healthy

    # Receiving

    def open(self, train: Train, sender: Endpoint, is_known: bool, now: float) -> Sequence[Train]:
        """Return what is authentic and new. `is_known` says that it came from its address."""
        identity = self.identity
        if not identity.session:
            if self.keepalive.is_down:
                self.address.on_heard(sender)
                self._follow_ip_version()
            return self.path.join(identity.open(train, sender, is_known, now), now)
        self._touch(self)
        had_session, had_candidate = identity.can_send, self.address.candidate
        opened = identity.open(train, sender, is_known, now)
        if not had_session and identity.can_send:
            self.keepalive.hurry(0.0)
        elif self.address.candidate and not had_candidate:
            self.keepalive.hurry(_OLD_PATH_GAP_S)
        return self.path.join(opened, now)

    def on_size_check(self, trace: bytes, now: float) -> bool:
        """False for a trace that is not one."""
        self._touch(self)
        limit = self.path.limit
        answers = self.path.on_trace(trace)
        for packet in answers or ():
            self._send_beat_or_report(packet, now)
        if self.path.limit != limit:
            self.set_capacity(self.line.rate)
            if (self.path.limit or math.inf) < (limit or math.inf):
                self._forget_capacity()  # it was learnt from losses that were not congestion
        return answers is not None

    def count_received(self, train: Train, now: float) -> None:
        length = len(train.data)
        self.keepalive.received_packets += length // train.size if length else 1
        self.keepalive.received_bytes += length
        if (line := self.downlink) and line.is_shown and self.load.is_in_use(now):
            line.carry(self.link.reverse_label, train, now)

    def on_data(self, now: float) -> None:
        """Note that data has come from the neighbour."""
        if now - self.load.data_s >= IN_USE_S:
            self.keepalive.hurry(0.0)
            self._touch(self)
        self.load.data_s = now

    def on_beat(self, beat: bytes, now: float) -> None:
        deadline_s = self.keepalive.deadline_s
        report = self.keepalive.answer(beat, now)
        if self.keepalive.deadline_s != deadline_s:
            self._touch(self)
        tail = beat[BEAT_BYTES:]
        if tail and (line := self.downlink) and (condition := Condition.decode(tail)):
            label, age_s = self.link.reverse_label, self.rtt_s + _BEAT_AGE_S
            line.hear(label, condition, age_s, now)
            report += line.congestion.shared_queue(label).encode()
        if RIDERS in self.peer.capabilities and self._rider.hold(report, now):
            self._touch(self)
        else:
            self._send_held_report(now)
            self._send_beat_or_report(report, now)
        self.peer.on_beat(beat[1], now)

    def _send_held_report(self, now: float) -> None:
        if report := self._rider.take():
            self._send_beat_or_report(report, now)

    # Its address

    def set_candidates(self, candidates: Candidates, now: float) -> None:
        if self.address.set_candidates(candidates):
            self._touch(self)
            self.identity.restart(now)
            self.peer.wake(now)
            self.path.check_again()
        self._follow_ip_version()

    def on_moved(self, before: Endpoint | None, now: float) -> None:
        """The neighbour is at another address. With a new port alone, the path is the same."""
        self.keepalive.hurry(0.0)
        self._follow_ip_version()
        if before and (current := self.address.current) and current[1] != before[1]:
            self.health.on_moved(now)
            if current[1][0] != before[1][0]:
                self.path.check_again()
                self._forget_capacity()

    def _follow_ip_version(self) -> None:
        if self._is_ipv6 != self.address.is_ipv6:
            self.set_capacity(self.line.rate)

    # Timers

    @property
    def deadline_s(self) -> float:
        deadline_s = min(self.pricer.deadline_s, self.keepalive.deadline_s, self.path.deadline_s)
        deadline_s = min(deadline_s, self.queue.pacer.deadline_s, self._rider.deadline_s)
        if self.emulator:
            deadline_s = min(deadline_s, self.emulator.deadline_s)
        if session := self.identity.session:
            deadline_s = min(deadline_s, session.deadline_s)
        return max(deadline_s, self._retry_s)

    def detach(self) -> None:
        """The link has left the file. A last packet for it must not start its timers again."""
        self._touch = lambda _: None

    def poll(self, now: float) -> None:
        try:
            self._run_timers(now)
        except Exception as error:
            self._faults.record(f"link {quote(self.link.label)}", error, now)
            self._retry_s = now + _RETRY_S

    def _run_timers(self, now: float) -> None:
        if now >= self.pricer.deadline_s:
            self._update_price(now)
        if now >= self.keepalive.deadline_s:
            self.beat(now)
        if now >= self._rider.deadline_s:
            self._send_held_report(now)
        if now >= self.queue.pacer.deadline_s:
            self.queue.pull(now)
        if self.emulator:
            for train in self.emulator.release(now):
                self._seal_and_send(train, now)
        # Handshakes are too rare to count against capacity, and pass no emulator.
        self.identity.poll(self.keepalive.is_down, now)
        for packet in self.path.poll(self.pricer.capacity_bps, now):
            self._send_beat_or_report(packet, now)
        self.health.report(now)
        if self.congestion and self.congestion.take_shortfall():
            self._events.add(
                CapacityShortfall(self.link.label, self.learnt_bps or 0, self.line.bps)
            )
