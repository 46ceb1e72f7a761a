"""One outgoing link of a daemon."""

import math
import random
from typing import TYPE_CHECKING

from ofcproto.control.pricer import Pricer
from ofcproto.errors import quote
from ofcproto.link.capacity_monitor import CapacityMonitor
from ofcproto.link.emulator import Emulator
from ofcproto.link.liveness import IDLE_GAP_S, LivenessMonitor
from ofcproto.model.network import AUTO_CAPACITY, Emulation, Link, Network
from ofcproto.units import Rate
from ofcproto.wire.packets import Probe
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train, by_circuit

if TYPE_CHECKING:
    from ofcproto.crypto.handshake import Seal

# A link is loaded for this long after data has crossed it either way.
_LOADED_S = 1.0
_LOADED_GAP_S = 0.1
# Beats keep to this share of the slower direction, as long as one still goes every second.
_BEAT_BITS = 464
_BEAT_SHARE = 0.005
# With more links than this, idle ones are watched less often.
_WATCHED_LINKS = 8
# A neighbour with a key repeats its handshake more often than this.
_KEYED_S = 5.0

_COMPLAINTS = {
    "down": "node {far} does not answer {near}. "
    "Is ofcd running there, with the same addresses in its file?",
    "wrong_key": "wrong key: {near} cannot open the packets of {far}. Give both the same key file, "
    "and the same names for their nodes and link.",
    "no_key": "node {far} has no key, and {near} has one. Give both the same key_file.",
    "has_key": "node {far} has a key, and {near} has none. Give both the same key_file.",
}


class Neighbour:
    def __init__(
        self,
        network: Network,
        link: Link,
        peer: Endpoint,
        outbox: list[tuple[Endpoint, Train]],
        rng: random.Random,
        now: float,
    ) -> None:
        self.link = link
        self.peer = peer
        self.line = network.line(link)
        self.pricer = Pricer(network, link, rng)
        self.offered_bits = 0.0
        self.load_bps = 0.0
        """Over the time between the last two calls of `measure`."""
        self.liveness = LivenessMonitor(rng, now)
        self.gauge: CapacityMonitor | None = None
        """None unless the link adapts."""
        self.offered_key_s = -math.inf
        """When the neighbour last began a handshake, while this node has no key."""
        self.seal: Seal | None = None
        self._network = network
        self._outbox = outbox
        self._rng = rng
        self._measured = (0.0, -math.inf)
        self._emulator: Emulator | None = None
        self._loaded_s = -math.inf
        self.reconfigure(network, link, peer)

    def _emulate(self) -> None:
        emulation = self.link.emulation
        limit = self._network.line(self.link, emulation.rate) if emulation.rate else None
        if self._emulator:
            self._emulator.change(emulation, limit)
        elif emulation != Emulation():
            self._emulator = Emulator(emulation, limit, self._rng)

    def reconfigure(self, network: Network, link: Link, peer: Endpoint) -> None:
        """Follow a changed file. The price, and the packets in flight, are kept."""
        self._network, self.link, self.peer = network, link, peer
        if not network.adapts(link):
            self.gauge = None
        elif self.gauge is None:
            self.gauge = CapacityMonitor(network.line(link), known=not link.is_auto)
        self.set_capacity(link.capacity)
        self._emulate()

    @property
    def deadline_s(self) -> float:
        deadline_s = min(self.pricer.deadline_s, self.liveness.deadline_s)
        if self._emulator:
            deadline_s = min(deadline_s, self._emulator.deadline_s)
        return min(deadline_s, self.seal.deadline_s) if self.seal else deadline_s

    @property
    def dropped(self) -> int:
        emulated = self._emulator.dropped if self._emulator else 0
        return emulated + (self.gauge.shed if self.gauge else 0)

    def state(self, now: float) -> str:
        """What is known of the neighbour: up, down, waiting, wrong_key, no_key or has_key."""
        if trouble := self.seal.trouble if self.seal else self._keyed_alone(now):
            return trouble
        if self.liveness.is_down:
            return "down"
        return "waiting" if self.liveness.rtt_s is None else "up"

    def _keyed_alone(self, now: float) -> str:
        return "has_key" if self.liveness.heard_s < self.offered_key_s > now - _KEYED_S else ""

    def complaint(self, now: float) -> str:
        """What is wrong with the neighbour, in words, or nothing."""
        if (text := _COMPLAINTS.get(self.state(now))) is None:
            return ""
        return text.format(far=quote(self.link.head), near=quote(self.link.tail))

    @property
    def learnt_bps(self) -> float | None:
        return self.gauge.estimator.learnt_bps if self.gauge else None

    @property
    def configured_bps(self) -> float | None:
        return None if self.line.rate == AUTO_CAPACITY else self.line.bps

    def queue_s(self, now: float) -> float:
        """The emulated queue where there is one, else the virtual or the measured one."""
        if self._emulator and self._emulator.line:
            return self._emulator.queue_s(now)
        virtual_s = self.pricer.backlog_bits / self.pricer.capacity_bps
        return max(virtual_s, self.gauge.estimator.queue_s) if self.gauge else virtual_s

    def set_capacity(self, capacity: Rate) -> None:
        network = self._network
        self.line = network.line(self.link, capacity)
        back = network.line(network.links[self.link.reverse_label])
        slower_bps = min(math.inf if way.rate.in_packets else way.bps for way in (self.line, back))
        self.liveness.least_gap_s = min(_BEAT_BITS / (_BEAT_SHARE * slower_bps), IDLE_GAP_S)
        if self.gauge:
            self.gauge.set_line(self.line, known=capacity != AUTO_CAPACITY)
        self.pricer.capacity_bps = (
            self.gauge.estimator.capacity_bps if self.gauge else self.line.bps
        )

    def set_emulated_rate(self, rate: Rate) -> None:
        if self._emulator:
            self._emulator.change(self.link.emulation, self._network.line(self.link, rate))

    def rewind_trace(self, now: float) -> None:
        if self._emulator:
            self._emulator.rewind(now)

    def measure(self, now: float) -> None:
        bits, then = self._measured
        self.load_bps = (self.offered_bits - bits) / (now - then)
        self._measured = (self.offered_bits, now)

    def load(self, now: float) -> None:
        """Note that data has crossed the link."""
        if now - self._loaded_s > _LOADED_S:
            self.liveness.hurry(0.0)
        self._loaded_s = now

    def send(self, train: Train, is_data: bool, now: float, counts: bool = True) -> None:
        if is_data:
            self.load(now)
            if self.pricer.mark_probability:
                marked = [self.pricer.mark(run).data for run in by_circuit(train)]
                train = Train(b"".join(marked), train.size)
        packets, liveness = train.packets, self.liveness
        if counts:
            bits = self.line.cost_bits(train.size, is_data)
            self.offered_bits += bits * packets
            self.pricer.carry(bits * packets, is_data, now)
            if is_data and self.gauge and self.gauge.limit_bps < math.inf:
                if not (packets := self.gauge.admit(bits, packets, now)):
                    return
                train = Train(train.data[: packets * train.size], train.size)
        liveness.sent_packets += packets
        liveness.sent_bytes += len(train.data)
        if self._emulator:
            self._emulator.admit(train, is_data, now)
        elif self.seal:
            self._emit(train, now)
        else:
            self._outbox.append((self.peer, train))

    def _send_own(self, packet: bytes, now: float) -> None:
        """On an idle link it is not counted, so that the pricer can sleep."""
        if self.seal is None or self.seal.key:
            self.send(Train.single(packet), False, now, now - self._loaded_s < _LOADED_S)

    def _beat(self, now: float) -> None:
        if now - self._loaded_s < _LOADED_S:
            gap_s = self.gauge.gap_s if self.gauge else _LOADED_GAP_S
        else:
            links = len(self._network.outgoing[self.link.tail])
            gap_s = IDLE_GAP_S * max(1.0, links / _WATCHED_LINKS)
        self._send_own(self.liveness.beat(gap_s, now), now)
        if self.gauge and self.liveness.rtt_s is not None:
            self.gauge.estimator.wait(self.liveness.overdue_s - self.liveness.least_gap_s)
            self.gauge.estimator.apply(self.pricer)

    def answer(self, beat: bytes, now: float) -> None:
        self._send_own(self.liveness.answer(beat, now), now)

    def on_report(self, report: bytes, now: float) -> None:
        if (news := self.liveness.on_report(report, now)) and (gauge := self.gauge):
            gauge.update(news, self.pricer.loop_s)
            gauge.estimator.apply(self.pricer)

    def _emit(self, train: Train, now: float) -> None:
        if leaving := self.seal.seal(train, now) if self.seal else train:
            self._outbox.append((self.peer, leaving))

    def send_handshakes(self) -> None:
        """They are too rare to count against capacity, and pass no emulator."""
        if self.seal and self.seal.outbox:
            self._outbox += [(self.peer, Train.single(packet)) for packet in self.seal.outbox]
            self.seal.outbox.clear()

    def stamp(self, probe: Probe, now: float) -> None:
        if self.pricer.declare(probe, now):
            self._update(now)
        self.pricer.stamp(probe, now)

    def poll(self, now: float) -> None:
        if now >= self.pricer.deadline_s:
            self._update(now)
        if now >= self.liveness.deadline_s:
            self._beat(now)
        if self._emulator:
            for train in self._emulator.release(now):
                self._emit(train, now)
        if self.seal and now >= self.seal.deadline_s:
            self.seal.poll(now)
            self.send_handshakes()

    def _update(self, now: float) -> None:
        # A link that adapts must find its queue as it would a real one.
        emulator = None if self.gauge else self._emulator
        queue_bits = emulator.queue_s(now) * emulator.line.bps if emulator and emulator.line else 0
        self.pricer.update(now, queue_bits)
