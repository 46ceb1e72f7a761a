"""What the two ends of a link tell each other beside beats, and whether the link is to be used.

- A link is healthy while it is up, and neither end finds its direction poor.
- A standby carries data only in place of the other links to its neighbour: while they are down or
  out of quota, or while they are poor and it is healthy.
- An unused link goes quiet: one end sends a beat now and then, to keep a NAT's mapping open.
"""

import math
from collections.abc import Callable

from ofcproto.errors import PacketError
from ofcproto.model.network import Link, Network
from ofcproto.peer.capabilities import Capabilities
from ofcproto.peer.keepalive import KeepAlive
from ofcproto.peer.load import LoadMeter
from ofcproto.peer.quality import LinkQuality, Loss
from ofcproto.peer.usage import Usage
from ofcproto.wire import escapes
from ofcproto.wire.escapes import ANNOUNCED, BUNDLES, HELLO, QUIET, SUMMARY, Hello, Summary
from ofcproto.wire.packets import IS_QUIET, OPENS_BUNDLES, WANTS_HELLO, unpack
from ofcproto.wire.reports import Report
from ofcproto.wire.timing import IDLE_GAP_S, IN_USE_GAP_S, QUIET_AFTER_S, QUIET_GAPS_S

# The beats between two summaries. They are also at least a second apart, unless there is news.
_SUMMARY_BEATS = 10


class Peer:
    """The daemon at the far end of one link."""

    def __init__(
        self,
        keepalive: KeepAlive,
        load: LoadMeter,
        usage: Usage,
        send: Callable[[bytes, float], None],
        touch: Callable[[], object],
        now: float,
    ) -> None:
        """`touch` is called when the keep-alive's deadline may have moved."""
        self.capabilities = Capabilities()
        self.quality = LinkQuality()
        self.usage = usage
        self.far = Summary()
        """The neighbour's latest."""
        self.own_version = ""
        self.parallel: list[Peer] = []
        """The other links to the same node."""
        self.handlers: dict[int, Callable[[bytes, float], None]] = {
            HELLO: self._on_hello,
            SUMMARY: self._on_summary,
        }
        """What takes a packet of each subtype of the escape."""
        self._keepalive = keepalive
        self._load = load
        self._send = send
        self._touch = touch
        self._woken_s = now
        self._is_quiet = self._was_down = False
        self._capacity_bps: float | None = None
        self._told: tuple[int, ...] = ()
        self._summary_s = -math.inf
        self._beats_left = 0

    def configure(self, network: Network, link: Link, now: float) -> None:
        self.link, self._lineage = link, network.class_tree.lineage
        if link.quota != self.usage.quota:
            self.usage.set_quota(link.quota)
            self.wake(now)

    # Whether to use the link

    @property
    def is_healthy(self) -> bool:
        return not (self._keepalive.is_down or self.quality.is_poor or self.far.is_poor)

    def answers_elsewhere(self, now: float) -> bool:
        """Whether a parallel link works, and has been heard since this one fell silent."""
        silent_s = now - self._keepalive.overdue_s(now)
        return any(x.is_healthy and x._keepalive.heard_s > silent_s for x in self.parallel)

    def can_afford(self, traffic_class: str) -> bool:
        if not self.usage.is_reserved:
            return True
        return not self.usage.is_spent and "high" in self._lineage.get(traffic_class, ())

    def carries(self, traffic_class: str) -> bool:
        if self._keepalive.is_down or not self.can_afford(traffic_class):
            return False
        if self.link.standby:
            return self._is_needed(traffic_class)
        return self.is_healthy or not any(
            each.link.standby and each.is_healthy and each.carries(traffic_class)
            for each in self.parallel
        )

    def _is_needed(self, traffic_class: str) -> bool:
        others = (x for x in self.parallel if not (x.link.standby or x._keepalive.is_down))
        usable = (each for each in others if each.can_afford(traffic_class))
        return not any(each.is_healthy or not self.is_healthy for each in usable)

    def refusal(self, traffic_class: str, is_pinned: bool = False) -> str:
        """The code of the notice that a flow over this link gets, or nothing.

        A flow whose user has named its one path is held back only by an outage or the quota.
        """
        if self._keepalive.is_down or not self.can_afford(traffic_class):
            return "down"
        if is_pinned or not self.parallel:
            return ""
        if not self.carries(traffic_class):
            return "standby" if self.link.standby else "down"
        better = (each.is_healthy and each.carries(traffic_class) for each in self.parallel)
        return "poor" if not self.is_healthy and any(better) else ""

    @property
    def standing(self) -> tuple[bool, ...]:
        """All that `carries` depends on, for this link and those parallel to it."""
        return self._keepalive.is_down, self.is_healthy, self.usage.is_reserved, self.usage.is_spent

    # The pace of beats

    def wake(self, now: float) -> None:
        """Traffic is about to come, or the path may have changed, so test a quiet link at once."""
        self._woken_s = now
        if self._is_quiet:
            self._is_quiet = False
            self._keepalive.hurry(0.0)
            self._touch()

    def test(self, now: float) -> None:
        """Send a beat at once, even if the link is not quiet."""
        self.wake(now)
        self._keepalive.hurry(0.0)
        self._touch()

    def beat(self, gap_s: float, is_keyed: bool, capacity_bps: float | None, now: float) -> bytes:
        """Make a beat. `gap_s` is the pace that the link's traffic needs."""
        keepalive, usage = self._keepalive, self.usage
        keepalive.is_rationed = usage.is_spent
        used_s = max(self._woken_s, self._load.data_s)
        self._is_quiet = (
            QUIET in self.capabilities
            and not keepalive.is_down
            and (now - used_s >= QUIET_AFTER_S or usage.level > 1)
        )
        if self._is_quiet:
            gap_s = max(gap_s, QUIET_GAPS_S[self.link.tail > self.link.head])
        elif self.parallel and not (self.is_healthy or keepalive.is_down):
            # With its traffic gone, only beats can show that the link has healed.
            gap_s = min(gap_s, IN_USE_GAP_S)
        if self._load.is_in_use(now):
            self._test_parallel_links(now)
        self._capacity_bps = capacity_bps
        self._summarise_if_due(now)
        flags = OPENS_BUNDLES if is_keyed else 0
        flags |= WANTS_HELLO if self.capabilities.version is None else 0
        beat = keepalive.beat(gap_s, now, flags | (IS_QUIET if self._is_quiet else 0))
        self._was_down = keepalive.is_down
        return beat

    def _test_parallel_links(self, now: float) -> None:
        """Keep awake those that may have to take over from this one, or take back from it."""
        is_failing = self.quality.is_failing or not self.is_healthy
        for each in self.parallel:
            is_awaited = not (each.link.standby or each.is_healthy)
            if (is_failing or is_awaited) and not each.usage.is_spent:
                each.wake(now)

    def on_beat(self, flags: int, now: float) -> None:
        """Call it once the beat has been answered."""
        self.capabilities.note(BUNDLES, bool(flags & OPENS_BUNDLES))
        if flags & WANTS_HELLO:
            self._send(escapes.encode(HELLO, Hello(self.own_version, ANNOUNCED)), now)
            if self.usage.quota:  # the neighbour may have lost its count
                self._summarise(now)
        if self._is_quiet:
            if flags & IS_QUIET:
                self._keepalive.postpone(now)
                self._summarise_if_due(now)
            else:  # the neighbour has traffic, has lost touch, or has restarted
                self._keepalive.hurry(IDLE_GAP_S)
            self._touch()

    def on_report(self, report: Report, now: float) -> None:
        if report.is_first:
            self.capabilities.take_hello(None)
            self.quality, self.far, self._told = LinkQuality(), Summary(), ()
            self.usage.far_level = 0
        if report.is_first or self._was_down:
            self.wake(now)
        self.quality.on_report(report, self._was_down and not report.is_first, now)
        self._was_down = False

    # Escapes

    def on_escape(self, packet: bytes, now: float) -> None:
        if len(packet) < 2:
            raise PacketError
        if (handle := self.handlers.get(packet[1])) is None:
            raise PacketError("unknown_subtype")
        handle(packet, now)

    def _on_hello(self, packet: bytes, now: float) -> None:
        self.capabilities.take_hello(unpack(packet[2:], Hello))

    def _summarise_if_due(self, now: float) -> None:
        self._beats_left -= 1
        is_news = self._told != (self.quality.is_poor, self.usage.level)
        is_due = is_news or (self._beats_left <= 0 and now - self._summary_s >= 1)
        if is_due and self.capabilities.version is not None and not self._keepalive.is_down:
            self._summarise(now)

    def _summarise(self, now: float) -> None:
        usage, quality = self.usage, self.quality
        self._told = quality.is_poor, usage.level
        self._summary_s, self._beats_left = now, _SUMMARY_BEATS
        sent, received = usage.counts if usage.period else (0, 0)
        summary = Summary(
            packets=quality.loss.packets,
            lost=quality.loss.lost,
            is_poor=quality.is_poor,
            capacity_bps=self._capacity_bps,
            period=max(usage.period[0], 0) if usage.period else None,
            sent=sent,
            received=received,
            level=usage.level,
        )
        self._send(escapes.encode(SUMMARY, summary), now)

    def _on_summary(self, packet: bytes, now: float) -> None:
        far: Summary = unpack(packet[2:], Summary)
        self.far = far
        self.usage.far_level = far.level
        if self.usage.period and far.period == self.usage.period[0]:
            self.usage.raise_counts(far.received, far.sent)

    @property
    def receive_loss(self) -> Loss:
        return Loss(self.far.packets, self.far.lost)
