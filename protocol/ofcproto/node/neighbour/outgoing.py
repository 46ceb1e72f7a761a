"""One link that leaves this node: a packet's way out, and the rate and the price of that way.

A packet leaves through these parts in turn: the load meter and the pricer count it, it waits in the
link's queue until the window and the pacer let it go, the keep-alive numbers it, any emulator
delays it, it is fragmented if the path is too narrow, it is sealed, and it is sent.
"""

import dataclasses
import math
import random
from collections import deque
from collections.abc import Callable
from typing import Any, Self

from ofcproto.congestion.constants import MAX_BEAT_GAP_S, MIN_BEAT_GAP_S
from ofcproto.congestion.link import LinkController
from ofcproto.congestion.slow_start import SlowStart
from ofcproto.egress.emulator import Emulator
from ofcproto.egress.line import LineQueue
from ofcproto.egress.link import LinkQueue
from ofcproto.errors import quote
from ofcproto.laws.auto import HEADROOM
from ofcproto.model.network import AUTO_CAPACITY, IPV6_OVERHEAD, Emulation, LineRate, Link, Network
from ofcproto.node.faults import FaultLog
from ofcproto.node.lines import SharedLine
from ofcproto.peer.bundling import BundleLimit
from ofcproto.peer.endpoint import PeerEndpoint
from ofcproto.peer.identity import Identity
from ofcproto.peer.keepalive import KeepAlive
from ofcproto.peer.load import IN_USE_S, LoadMeter
from ofcproto.peer.path_mtu import SAFE_BYTES, PathMtu
from ofcproto.peer.peer import Peer
from ofcproto.peer.riders import Rider
from ofcproto.pricing.pricer import Pricer
from ofcproto.pricing.revision import Reviser
from ofcproto.pricing.steering import Steering
from ofcproto.units import Rate
from ofcproto.wire import bundles
from ofcproto.wire.escapes import BUNDLES, JUMBOS
from ofcproto.wire.packets import ACK, PROBE, TRACE, Probe
from ofcproto.wire.reports import REPORT_BYTES, SharedQueue
from ofcproto.wire.timing import IDLE_GAP_S, IN_USE_GAP_S
from ofcproto.wire.trains import Train, Unfragmented, by_circuit

# The reports of these beats share the neighbour's link with its data.
_RECEIVING_GAP_S = 0.3
# Beats keep to this share of the slower direction, as long as one still goes every second.
_BEAT_BITS = 464
_BEAT_SHARE = 0.005
# With more links than this, idle ones get fewer beats.
_FEW_LINKS = 8
# A longer train is part of a bulk transfer, which repairs its own losses.
_RECENT_BYTES = 3000


class OutgoingLink:
    """Sends to a neighbour, at the rate that the reports of its beats allow."""

    def __init__(
        self,
        network: Network,
        link: Link,
        address: PeerEndpoint,
        identity: Identity,
        faults: FaultLog,
        reviser: Reviser,
        rng: random.Random,
        touch: Callable[[Self], object],
        now: float,
    ) -> None:
        """`touch` is called whenever the deadline may have moved. Data that passes straight through
        does not move it."""
        self._touch: Callable[[Any], object] = touch
        self.link = link
        self.address = address
        self.identity = identity
        self.pricer = Pricer(network, link, rng)
        self.queue = LinkQueue(self, self.pricer)
        self.keepalive = KeepAlive(rng, now)
        self.load = LoadMeter()
        self.peer = peer = Peer(
            self.keepalive, self.load, address.usage, self._send_beat_or_report, self.touch, now
        )
        self.path = PathMtu(
            link, network.packet_size, self.keepalive, peer.capabilities, rng, identity.counters
        )
        self.bundling = BundleLimit()
        self.line = network.line(link)
        self.congestion: LinkController | None = None
        """None unless the link adapts."""
        self.uplink: SharedLine | None = None
        self.emulator: Emulator | None = None
        self.recent: deque[tuple[float, Train]] | None = None
        """On a direct link: the short trains of data that it has lately sent, and when."""
        self._network = network
        self._faults = faults
        self._steering = Steering(self.pricer, reviser, self._update_price)
        self._rng = rng
        self._rider = Rider()
        self._is_ipv6 = False

    def touch(self) -> None:
        self._touch(self)

    # Sending

    def send_data(self, train: Train, now: float) -> None:
        """Take data from a client or from another neighbour."""
        if self.peer.usage.is_reserved and not (train := self._affordable(train)).data:
            return
        if self.pricer.mark_probability:
            marked = [self.pricer.mark(part).data for part in by_circuit(train)]
            train = Train(b"".join(marked), train.size)
        self._count_data(train, now)
        self.queue.push(train, now)
        if self.queue.backlog.size and self.congestion:
            self._steer(self.congestion, now)

    def _affordable(self, train: Train) -> Train:
        class_of, can_afford = self.pricer.class_of, self.peer.can_afford
        kept = b"".join(x.data for x in by_circuit(train) if can_afford(class_of(x.circuit)))
        self.identity.counters["quota"] += (len(train.data) - len(kept)) // train.size
        return Train(kept, train.size)

    def transmit_data(self, train: Train, is_counted: bool, now: float) -> None:
        """Send data whose turn has come. A flow that is pulled counts as load only then."""
        if self.peer.usage.is_spent:
            self.identity.counters["quota"] += train.packets
            return
        if not is_counted:
            self._count_data(train, now)
        if self.congestion and self._slow_start.limit_bits:
            self._hurry_in_slow_start(self.congestion, is_counted)
        if self.recent is not None and len(train.data) <= _RECENT_BYTES:
            self.recent.append((now, train))
        if len(train.data) == train.size <= min(self.line.packet_size, SAFE_BYTES) // 2:
            train = self._rider.add_to(train, now)
        self._transmit(train, True, now)

    def send_control(self, packet: Train, now: float, traffic_class: str = "") -> None:
        """Control packets never wait. One that belongs to a flow counts against its class."""
        if self.peer.usage.is_spent and (traffic_class or packet.kind in (PROBE, ACK, TRACE)):
            self.identity.counters["quota"] += packet.packets
            return
        self._touch(self)
        bits = self._count(packet, False, now)
        self.queue.charge(traffic_class, bits, now)
        for each in (self, self.uplink):
            if each:
                each.pricer.charge(traffic_class, bits)
        self._transmit(packet, False, now)

    def _send_beat_or_report(self, packet: bytes, now: float) -> None:
        if not self.identity.can_send:
            return
        if self.load.is_in_use(now):
            self.send_control(Train.single(packet), now)
        else:  # not counted, so that an idle link's pricer can sleep
            self._transmit(Train.single(packet), False, now)

    def _count_data(self, train: Train, now: float) -> None:
        if now - self.load.sent_s >= IN_USE_S:
            self.keepalive.hurry(0.0)
            self._touch(self)
        self.load.data_s = self.load.sent_s = now
        self._count(train, True, now)

    def _count(self, train: Train, is_data: bool, now: float) -> float:
        if self.pricer.deadline_s == math.inf:
            self._touch(self)
        data, size = train
        bits = self.line.cost_bits(size, is_data) * (len(data) // size)
        self.load.offered_bits += bits
        self.pricer.carry(bits, is_data, now)
        if self.uplink and self.uplink.is_shown:
            self.uplink.carry(self.link.label, train, now)
        return bits

    def _transmit(self, train: Train, is_data: bool, now: float) -> None:
        length = len(train.data)
        self.keepalive.sent_packets += length // train.size
        self.keepalive.sent_bytes += length
        if self.emulator or self.identity.session:
            self._touch(self)
        if self.emulator:
            self.emulator.admit(train, is_data, now)
        else:
            self._seal_and_send(train, now)

    def _seal_and_send(self, train: Train, now: float) -> None:
        if train.size > SAFE_BYTES:
            train = self.path.fit(train)
        if not (session := self.identity.session):
            self.address.send(train)
        elif sealed := session.seal(train, now, self.bundling.packets):
            self.address.send(Unfragmented(*sealed) if type(train) is Unfragmented else sealed)

    def takes_jumbo(self, packets: int) -> bool:
        """Whether so many may be sealed as one, and nothing on the way needs to tell them apart."""
        is_whole = not (self.path.limit or self.emulator or self.peer.usage.is_reserved)
        is_bundle = bundles.MIN_PACKETS <= packets <= self.bundling.packets
        return is_bundle and is_whole and bool(self.congestion) and JUMBOS in self.peer.capabilities

    @property
    def sent_bits(self) -> float:
        assert self.congestion
        return self.congestion.bits(self.keepalive.sent_packets, self.keepalive.sent_bytes)

    @property
    def uplink_queue(self) -> LineQueue | None:
        line = self.uplink
        return line.queue if line and line.is_shown and line.covers(self.link.label) else None

    @property
    def is_untried(self) -> bool:
        """Whether a pulled flow may send at once, since the link has never been full."""
        is_starting = self.congestion and self._slow_start.limit_bits and not self.uplink_queue
        # A rate may have been declared since the link began to learn.
        is_open = is_starting and self.line.rate == AUTO_CAPACITY
        return bool(is_open and self.sent_bits < self._slow_start.limit_bits)

    # Learning the rate

    def beat(self, now: float) -> None:
        outgoing, condition = self._network.outgoing, b""
        if self.keepalive.is_down and not self.identity.session:
            self.address.try_next()
        if self.congestion and (self.queue.tree or self.pricer.price):
            # A link that holds its flows back needs reports to recover, however little it sends.
            self.load.data_s = self.load.sent_s = now
        if not self.load.is_in_use(now):
            gap_s = IDLE_GAP_S * max(1.0, len(outgoing[self.link.tail]) / _FEW_LINKS)
        elif not self.load.is_sending(now):
            gap_s = _RECEIVING_GAP_S
        elif congestion := self.congestion:
            gap_s = self._beat_gap_s(congestion)
            self._slow_start.on_beat(self.sent_bits)
            if len(outgoing[self.link.head]) > 1:  # the neighbour's links may share its downlink
                condition = congestion.condition.encode()
        else:
            gap_s = IN_USE_GAP_S
        beat = self.peer.beat(gap_s, bool(self.identity.session), self.learnt_bps, now)
        self._send_beat_or_report(beat + condition, now)

    def _hurry_in_slow_start(self, congestion: LinkController, is_paced: bool) -> None:
        """The window counts on the usual gap, and TCP's rate changes too quickly even for that."""
        if self._slow_start.is_beat_due(self.sent_bits):
            self.keepalive.hurry(congestion.gap_s if is_paced else MIN_BEAT_GAP_S)
            self._touch(self)

    def _beat_gap_s(self, congestion: LinkController) -> float:
        """Light traffic on a link that has never been full has no use for frequent reports."""
        if self._slow_start.limit_bits and not (self.pricer.price or self.queue.tree):
            return max(congestion.gap_s, MAX_BEAT_GAP_S)
        return congestion.gap_s

    def on_report(self, packet: bytes, now: float) -> None:
        self._touch(self)
        report = self.keepalive.on_report(packet, now)
        if report:
            self.peer.on_report(report, now)
            self.bundling.on_report(report, BUNDLES in self.peer.capabilities)
        if not (report and (congestion := self.congestion)):
            return
        label = self.link.label
        congestion.shared = [SharedQueue.decode(packet[REPORT_BYTES:])]
        if line := self.uplink:
            congestion.shared.append(line.congestion.shared_queue(label))
        congestion.classes = self.pricer.classes
        is_app_limited = self.queue.take_is_app_limited()
        congestion.on_report(report, self.sent_bits, is_app_limited, self._steering.answer_s, now)
        self._slow_start.on_report(congestion.bits(*report.sent[1:]), now)
        is_sending = self.load.is_sending(now)
        # An idle link has no queue for beats to add to, and its learnt rate may be out of date.
        self.keepalive.quick_gap_s = congestion.quick_gap_s if is_sending else 0.0
        self._steer(congestion, now)
        if is_sending:  # the window counts on the next beat leaving within the gap
            self.keepalive.hurry(self._beat_gap_s(congestion))
            if line:
                line.hear(label, congestion.condition, congestion.loop_s, now)
        self.queue.pull(now)

    def _steer(self, congestion: LinkController, now: float) -> None:
        # A link that shares a line leaves the queue to that line.
        rate_bps = math.inf if any(map(any, congestion.shared)) else congestion.controller.rate_bps
        self.queue.pacer.max_bps = rate_bps / (1 - HEADROOM)
        self._steering.steer(congestion.priced_bps, self.line.bps, self.queue.stuck_bits, now)

    def _start_learning(self, line: LineRate, sent_bits: float) -> None:
        self.congestion = LinkController(line, not self.link.is_auto, sent_bits)
        self._slow_start = SlowStart(self.congestion, sent_bits)

    def _forget_capacity(self) -> None:
        if self.congestion:
            self._start_learning(self.line, self.sent_bits)
            self.set_capacity(self.line.rate)

    # Pricing

    def stamp(self, probe: Probe, now: float) -> None:
        """Add this link's price to a probe that is about to cross it."""
        self._touch(self)
        self.peer.wake(now)
        if self.pricer.declare(probe, now):
            self._update_price(now)
        self.pricer.stamp(probe, now)

    def _update_price(self, now: float) -> None:
        # A link that adapts must find its queue as it would a real one.
        emulator = None if self.congestion else self.emulator
        queue_bits = emulator.queue_s(now) * emulator.line.bps if emulator and emulator.line else 0
        try:
            self.pricer.update(now, queue_bits, self.queue.excess_bits)
        except Exception as error:  # the link goes on at its last price
            self._faults.record(f"the law of link {quote(self.link.label)}", error, now)

    # Settings

    def configure(self, network: Network, link: Link, now: float) -> None:
        """Follow a changed file. The price, and the packets in flight, are kept."""
        self._network, self.link = network, link
        self.pricer.configure(network, link)
        self.peer.configure(network, link, now)
        if not network.adapts(link):
            self.congestion = None
        elif self.congestion is None:
            self._start_learning(network.line(link), 0.0)
        self.set_capacity(link.capacity)
        emulation = link.emulation
        limit = network.line(link, emulation.rate) if emulation.rate else None
        if self.emulator:
            self.emulator.change(emulation, limit)
        elif emulation != Emulation():
            self.emulator = Emulator(emulation, limit, self._rng)
        self.queue.pull(now)

    def set_capacity(self, capacity: Rate) -> None:
        self._touch(self)
        network, link, self._is_ipv6 = self._network, self.link, self.address.is_ipv6
        if self._is_ipv6 and link.overhead is None:
            link = dataclasses.replace(link, overhead=IPV6_OVERHEAD)
        self.line = self.path.with_fragments(line := network.line(link, capacity))
        self.peer.usage.overhead = line.overhead
        back = network.line(network.links[self.link.reverse_label])
        slower_bps = min(math.inf if way.rate.in_packets else way.bps for way in (self.line, back))
        self.keepalive.min_gap_s = min(_BEAT_BITS / (_BEAT_SHARE * slower_bps), IDLE_GAP_S)
        rate_bps, self.queue.pacer.max_bps = self.line.bps, math.inf
        if congestion := self.congestion:
            congestion.set_line(self.line, capacity != AUTO_CAPACITY)
            congestion.min_gap_s, rate_bps = (
                self.keepalive.min_gap_s,
                congestion.controller.rate_bps,
            )
        self._steering.assume(rate_bps, self.line.bps)

    def set_emulated_rate(self, rate: Rate) -> None:
        self._touch(self)
        if self.emulator:
            self.emulator.change(self.link.emulation, self._network.line(self.link, rate))

    def impair(self, delay_s: float, loss: float) -> None:
        """Change the emulated delay and loss."""
        self._touch(self)
        self.emulator = self.emulator or Emulator(self.link.emulation, None, self._rng)
        self.emulator.impair(delay_s, loss)

    def rewind_trace(self, now: float) -> None:
        self._touch(self)
        if self.emulator:
            self.emulator.rewind(now)

    # Figures for status, statistics and metrics

    @property
    def rtt_s(self) -> float:
        return self.keepalive.rtt_s or 0.0

    @property
    def configured_bps(self) -> float | None:
        return None if self.line.rate == AUTO_CAPACITY else self.line.bps

    @property
    def learnt_bps(self) -> float | None:
        return self.congestion.controller.learnt_bps if self.congestion else None

    @property
    def dropped(self) -> int:
        emulated = self.emulator.dropped if self.emulator else 0
        return emulated + self.queue.backlog.dropped

    def queue_s(self, now: float) -> float:
        """The wait at the daemon, and in the emulated, the measured or the virtual queue."""
        held_s = 8 * self.queue.backlog.size / (self.learnt_bps or self.pricer.capacity_bps)
        if self.emulator and self.emulator.line:
            return held_s + self.emulator.queue_s(now)
        measured_s = self.congestion.delay.queue_s if self.congestion else 0.0
        return max(self.pricer.backlog_bits / self.pricer.capacity_bps, held_s + measured_s)
