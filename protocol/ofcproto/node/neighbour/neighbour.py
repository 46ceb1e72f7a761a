"""One link that leaves this node, and the daemon at its far end.

A packet leaves through these parts in turn: the load meter and the pricer count it, the liveness
monitor numbers it, the emulator delays it if there is one, it is cut if the path is too narrow,
the identity seals it, and the address sends it.
"""

import math
import random
from collections.abc import Sequence
from typing import ClassVar, Literal

from ofcproto.control.pricer import Pricer
from ofcproto.errors import quote
from ofcproto.link.capacity_monitor import CapacityMonitor
from ofcproto.link.emulator import Emulator
from ofcproto.link.liveness import IDLE_GAP_S, LivenessMonitor
from ofcproto.model.network import AUTO_CAPACITY, Emulation, Link, Network
from ofcproto.node.events import CapacityShortfall, EventQueue
from ofcproto.node.faults import FaultLog
from ofcproto.node.neighbour.address import NeighbourAddress
from ofcproto.node.neighbour.health import LinkHealth
from ofcproto.node.neighbour.identity import Identity
from ofcproto.node.neighbour.load import LoadMeter
from ofcproto.node.neighbour.path_size import PathSize
from ofcproto.units import Rate
from ofcproto.wire.packets import Probe
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train, by_circuit

_IN_USE_GAP_S = 0.1
# Beats keep to this share of the slower direction, as long as one still goes every second.
_BEAT_BITS = 464
_BEAT_SHARE = 0.005
# With more links than this, idle ones get fewer beats.
_FEW_LINKS = 8
# After an exception, so that a timer that keeps failing does not spin.
_RETRY_S = 0.1


class Neighbour:
    """Joins the parts of one link, each of which keeps its own state."""

    is_local: ClassVar[Literal[False]] = False

    def __init__(
        self,
        network: Network,
        link: Link,
        address: NeighbourAddress,
        identity: Identity,
        events: EventQueue,
        faults: FaultLog,
        rng: random.Random,
        now: float,
    ) -> None:
        self.link = link
        self.address = address
        self.identity = identity
        self.pricer = Pricer(network, link, rng)
        self.liveness = LivenessMonitor(rng, now)
        self.path = PathSize(link, network.packet_size, self.liveness, rng)
        self.health = LinkHealth(link, address, identity, self.liveness, self.path, events)
        self.load = LoadMeter()
        self.line = network.line(link)
        self.capacity: CapacityMonitor | None = None
        """None unless the link adapts."""
        self.emulator: Emulator | None = None
        self._network = network
        self._events = events
        self._faults = faults
        self._rng = rng
        self._retry_s = -math.inf
        self.configure(network, link)

    # Sending

    def send_data(self, run: Train, now: float) -> None:
        self.on_data(now)
        if self.pricer.mark_probability:
            marked = [self.pricer.mark(part).data for part in by_circuit(run)]
            run = Train(b"".join(marked), run.size)
        bits = self._count(run, True, now)
        if self.capacity and self.capacity.limit_bps < math.inf:
            if not (packets := self.capacity.admit(bits, run.packets, now)):
                return
            run = Train(run.data[: packets * run.size], run.size)
        self._transmit(run, True, now)

    def send_control(self, packet: Train, now: float) -> None:
        self._count(packet, False, now)
        self._transmit(packet, False, now)

    def stamp(self, probe: Probe, now: float) -> None:
        """Add this link's price to a probe that is about to cross it."""
        if self.pricer.declare(probe, now):
            self._update_price(now)
        self.pricer.stamp(probe, now)

    def _count(self, train: Train, is_data: bool, now: float) -> float:
        packet_bits = self.line.cost_bits(train.size, is_data)
        bits = packet_bits * train.packets
        self.load.offered_bits += bits
        self.pricer.carry(bits, is_data, now)
        return packet_bits

    def _transmit(self, train: Train, is_data: bool, now: float) -> None:
        self.liveness.sent_packets += train.packets
        self.liveness.sent_bytes += len(train.data)
        if self.emulator:
            self.emulator.admit(train, is_data, now)
        else:
            self._seal_and_send(train, now)

    def _seal_and_send(self, train: Train, now: float) -> None:
        if sealed := self.identity.seal(self.path.fit(train), now):
            self.address.send(sealed)

    def _send_beat_or_report(self, packet: bytes, now: float) -> None:
        if not self.identity.can_send:
            return
        if self.load.is_in_use(now):
            self.send_control(Train.single(packet), now)
        else:  # not counted, so that an idle link's pricer can sleep
            self._transmit(Train.single(packet), False, now)

    # Receiving

    def open(self, run: Train, sender: Endpoint, is_known: bool, now: float) -> Sequence[Train]:
        """Return what is authentic and new. `is_known` says that it came from its address."""
        had_session = self.identity.can_send
        opened = self.identity.open(run, sender, is_known, now)
        if not had_session and self.identity.can_send:
            self.liveness.hurry(0.0)
        return self.path.join(opened)

    def on_moved(self, before: Endpoint | None, now: float) -> None:
        """The neighbour is at another address. With a new port alone, the path is the same."""
        self.liveness.hurry(0.0)
        if before and (current := self.address.current):
            self.health.on_moved(now)
            if current[1][0] != before[1][0]:
                self.path.check_again()
                self._forget_capacity()

    def _forget_capacity(self) -> None:
        if self.capacity:
            self.capacity = None
            self.configure(self._network, self.link)

    def on_size_check(self, trace: bytes, now: float) -> bool:
        """False for a trace that is not one."""
        limit = self.path.limit
        answers = self.path.on_trace(trace)
        for packet in answers or ():
            self._send_beat_or_report(packet, now)
        if self.path.limit != limit:
            self.set_capacity(self.line.rate)
            if (self.path.limit or math.inf) < (limit or math.inf):
                self._forget_capacity()  # it was learnt from losses that were not congestion
        return answers is not None

    def count_received(self, run: Train) -> None:
        self.liveness.received_packets += run.packets
        self.liveness.received_bytes += len(run.data)

    def on_data(self, now: float) -> None:
        """Note that data crosses the link, in either direction."""
        if not self.load.is_in_use(now):
            self.liveness.hurry(0.0)
        self.load.data_s = now

    def on_beat(self, beat: bytes, now: float) -> None:
        self._send_beat_or_report(self.liveness.answer(beat, now), now)

    def on_report(self, report: bytes, now: float) -> None:
        if (news := self.liveness.on_report(report, now)) and (capacity := self.capacity):
            capacity.update(news, self.pricer.loop_s)
            capacity.estimator.apply(self.pricer)

    # Timers

    @property
    def deadline_s(self) -> float:
        deadline_s = min(self.pricer.deadline_s, self.liveness.deadline_s, self.path.deadline_s)
        if self.emulator:
            deadline_s = min(deadline_s, self.emulator.deadline_s)
        if session := self.identity.session:
            deadline_s = min(deadline_s, session.deadline_s)
        return max(deadline_s, self._retry_s)

    def poll(self, now: float) -> None:
        try:
            self._run_timers(now)
        except Exception as error:
            self._faults.record(f"link {quote(self.link.label)}", error, now)
            self._retry_s = now + _RETRY_S

    def _run_timers(self, now: float) -> None:
        if now >= self.pricer.deadline_s:
            self._update_price(now)
        if now >= self.liveness.deadline_s:
            self._beat(now)
        if self.emulator:
            for train in self.emulator.release(now):
                self._seal_and_send(train, now)
        # Handshakes are too rare to count against capacity, and pass no emulator.
        self.identity.poll(self.liveness.is_down, now)
        for packet in self.path.poll(self.pricer.capacity_bps, now):
            self._send_beat_or_report(packet, now)
        self.health.report(now)
        if self.capacity and self.capacity.take_shortfall():
            self._events.add(
                CapacityShortfall(self.link.label, self.learnt_bps or 0, self.line.bps)
            )

    def _update_price(self, now: float) -> None:
        # A link that adapts must find its queue as it would a real one.
        emulator = None if self.capacity else self.emulator
        queue_bits = emulator.queue_s(now) * emulator.line.bps if emulator and emulator.line else 0
        try:
            self.pricer.update(now, queue_bits)
        except Exception as error:  # the link goes on at its last price
            self._faults.record(f"the law of link {quote(self.link.label)}", error, now)

    def _beat(self, now: float) -> None:
        if self.load.is_in_use(now):
            gap_s = self.capacity.gap_s if self.capacity else _IN_USE_GAP_S
        else:
            links = len(self._network.outgoing[self.link.tail])
            gap_s = IDLE_GAP_S * max(1.0, links / _FEW_LINKS)
        self._send_beat_or_report(self.liveness.beat(gap_s, now), now)
        if self.capacity and self.liveness.rtt_s is not None:
            self.capacity.estimator.wait(self.liveness.overdue_s - self.liveness.least_gap_s)
            self.capacity.estimator.apply(self.pricer)

    # Settings

    def configure(self, network: Network, link: Link) -> None:
        """Follow a changed file. The price, and the packets in flight, are kept."""
        self._network, self.link = network, link
        self.pricer.set_classes(network.class_tree)
        if not network.adapts(link):
            self.capacity = None
        elif self.capacity is None:
            self.capacity = CapacityMonitor(network.line(link), known=not link.is_auto)
        self.set_capacity(link.capacity)
        emulation = link.emulation
        limit = network.line(link, emulation.rate) if emulation.rate else None
        if self.emulator:
            self.emulator.change(emulation, limit)
        elif emulation != Emulation():
            self.emulator = Emulator(emulation, limit, self._rng)

    def set_capacity(self, capacity: Rate) -> None:
        network = self._network
        self.line = self.path.with_pieces(network.line(self.link, capacity))
        back = network.line(network.links[self.link.reverse_label])
        slower_bps = min(math.inf if way.rate.in_packets else way.bps for way in (self.line, back))
        self.liveness.least_gap_s = min(_BEAT_BITS / (_BEAT_SHARE * slower_bps), IDLE_GAP_S)
        if self.capacity:
            self.capacity.set_line(self.line, known=capacity != AUTO_CAPACITY)
        self.pricer.capacity_bps = (
            self.capacity.estimator.capacity_bps if self.capacity else self.line.bps
        )

    def set_emulated_rate(self, rate: Rate) -> None:
        if self.emulator:
            self.emulator.change(self.link.emulation, self._network.line(self.link, rate))

    def impair(self, delay_s: float, loss: float) -> None:
        """Change the emulated delay and loss."""
        self.emulator = self.emulator or Emulator(self.link.emulation, None, self._rng)
        self.emulator.impair(delay_s, loss)

    def rewind_trace(self, now: float) -> None:
        if self.emulator:
            self.emulator.rewind(now)

    # Figures for status, statistics and metrics

    @property
    def configured_bps(self) -> float | None:
        return None if self.line.rate == AUTO_CAPACITY else self.line.bps

    @property
    def learnt_bps(self) -> float | None:
        return self.capacity.estimator.learnt_bps if self.capacity else None

    @property
    def offered_bits(self) -> float:
        return self.load.offered_bits

    @property
    def dropped(self) -> int:
        emulated = self.emulator.dropped if self.emulator else 0
        return emulated + (self.capacity.shed if self.capacity else 0)

    def queue_s(self, now: float) -> float:
        """The emulated queue where there is one, else the virtual or the measured one."""
        if self.emulator and self.emulator.line:
            return self.emulator.queue_s(now)
        virtual_s = self.pricer.backlog_bits / self.pricer.capacity_bps
        return max(virtual_s, self.capacity.estimator.queue_s) if self.capacity else virtual_s
