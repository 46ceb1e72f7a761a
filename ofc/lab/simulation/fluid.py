"""A link whose data is a fluid, so that its cost does not grow with its speed."""

import dataclasses
import math
import random
from collections import defaultdict

from ofc.lab.simulation.beats import Beats
from ofc.lab.simulation.traced import TracedQueue
from ofcproto.control.pricer import Pricer
from ofcproto.model.network import AUTO_CAPACITY, Link, Network
from ofcproto.model.scenario import CapacityEvent, Impairment

# What a daemon takes to forward a packet.
_HOP_S = 100e-6


class FluidLink:
    """One direction of a link: the daemon's pricer, and the emulated rate, loss and delay.

    A shared line is one too, with no delay and nothing emulated.
    """

    def __init__(self, network: Network, link: Link, rng: random.Random, changes: bool) -> None:
        """`changes` says whether an event will change the link's delay or loss."""
        emulation = link.emulation
        self.pricer = Pricer(network, link, rng)
        self.timer_s = math.inf
        """When the event that will update the price is due."""
        self.delay_s = 0.0 if link.label in network.shared_lines else emulation.delay_s + _HOP_S
        self.inflow_bps = 0.0
        self.offered_bits = 0.0
        self.loss = emulation.loss
        """The share of data that was being lost when a control packet last crossed."""
        self.is_plain = not (emulation.rate or emulation.loss or emulation.jitter_s or changes)
        self._network, self._link, self._emulation, self._rng = network, link, emulation, rng
        self._line = network.line(link)
        self._limit = network.line(link, emulation.rate) if emulation.rate else None
        self._limit_bps = self._limit.bps if self._limit else math.inf
        self._packet_bits = 8.0 * network.packet_size
        self._queue_bits = self._shed_bits = self._lost_bits = 0.0
        self._lost_controls = 0
        self._uncounted_bits = rng.random() * self._packet_bits
        self._time_s = 0.0
        self._traced = None
        if emulation.trace:
            self._traced = TracedQueue(emulation.trace, self._limit_bps, emulation.queue_s)
        self.has_queue = self._limit is not None
        self.queue_delays: defaultdict[float, float] = defaultdict(float)
        """For each queueing delay in milliseconds, the data bits that waited so long."""
        self._window_data_bits = self._window_surviving_bits = self._window_control_bits = 0.0
        self.reverse = self
        self._adapts = network.adapts(link)
        # A link with no emulated rate, loss or jitter has nothing to estimate, so it skips the
        # beats to save time.
        self._beats = None
        if self._adapts and not self.is_plain:
            self._beats = Beats(self._line, not link.is_auto, rng)
            self.pricer.capacity_bps = self._beats.monitor.estimator.capacity_bps

    @property
    def learnt_bps(self) -> float:
        if self._beats:
            return self._beats.monitor.estimator.learnt_bps
        return self._line.bps if self._adapts else math.nan

    @property
    def dropped_bits(self) -> float:
        """Drops, with each control packet counted at full size, because a daemon counts packets."""
        return self._lost_bits + self._lost_controls * self._packet_bits

    @property
    def _entering_bps(self) -> float:
        """A daemon sheds data while it sees the link's buffer overflow."""
        return (
            min(self.inflow_bps, self._beats.monitor.limit_bps) if self._beats else self.inflow_bps
        )

    @property
    def _buffer_bits(self) -> float:
        return self._traced.most_bits if self._traced else self._emulation.queue_s * self._limit_bps

    @property
    def passing(self) -> float:
        """The share of data that is now neither shed nor lost at random."""
        entering_bps = self._entering_bps
        unshed = entering_bps / self.inflow_bps if entering_bps < self.inflow_bps else 1.0
        return unshed * (1 - self._emulation.loss)

    @property
    def backlog_bits(self) -> float:
        return self._queue_bits

    def end_window(self, now: float) -> tuple[float, float]:
        """Of what joined the queue since the last call: the data that will arrive, and all bits."""
        self.advance(now)
        data_bits, control_bits = self._window_data_bits, self._window_control_bits
        surviving_bits = self._window_surviving_bits
        self._window_data_bits = self._window_surviving_bits = self._window_control_bits = 0.0
        if surviving_bits:
            self.queue_delays[float(f"{self.queue_s() * 1e3:.3g}")] += surviving_bits
        return surviving_bits, data_bits + control_bits

    def impair(self, change: Impairment, now: float) -> None:
        self.advance(now)
        self._emulation = dataclasses.replace(
            self._emulation, delay_s=change.delay_s, loss=change.loss
        )
        self.delay_s = change.delay_s + _HOP_S

    def change(self, event: CapacityEvent, now: float) -> None:
        line = self._network.line(self._link, event.capacity)
        if event.emulated:
            self.advance(now)
            self._limit, self._limit_bps = line, line.bps
        else:
            self._line, self.pricer.capacity_bps = line, line.bps
            if self._beats:
                self._beats.monitor.set_line(line, known=event.capacity != AUTO_CAPACITY)
                self.pricer.capacity_bps = self._beats.monitor.estimator.capacity_bps

    def advance(self, now: float) -> None:
        """Bring the queue and counters up to `now`. Call it before `inflow_bps` changes."""
        if beats := self._beats:
            if self.inflow_bps:
                beats.hurry()
            # Beats need no events of their own, since they act only through the next price.
            while (due_s := max(beats.deadline_s, self._time_s)) <= now:
                self._flow(due_s)
                if not beats.on_report(self.pricer.loop_s, due_s):
                    self._beat(beats, due_s)
                beats.monitor.estimator.apply(self.pricer)
        self._flow(now)

    def _beat(self, beats: Beats, now: float) -> None:
        beat = beats.send(self.offered_bits - self._shed_bits, bool(self.inflow_bps), now)
        passed_bits = self.offered_bits - self._lost_bits
        there_s, arrives = self._fate()
        if self.inflow_bps:
            self.carry_control(len(beat), now)
        if arrives:
            back_s, returns = self.reverse._fate()
            returns_s = now + there_s + back_s if returns else math.inf
            report = beats.answer(beat, passed_bits, now + there_s, returns_s)
            if self.inflow_bps and self.reverse.inflow_bps:
                self.reverse.carry_control(len(report), now)

    def _flow(self, now: float) -> None:
        elapsed_s, self._time_s = now - self._time_s, now
        bits = self.inflow_bps * elapsed_s
        self.offered_bits += bits
        self._uncounted_bits += bits
        if self.is_plain:
            return
        entering_bps = self._entering_bps
        shed_bits, bits = bits - entering_bps * elapsed_s, entering_bps * elapsed_s
        self._shed_bits += shed_bits
        overflow_bits = 0.0
        if self._traced:
            overflow_bits = self._traced.advance(now, entering_bps)
            self._queue_bits = self._traced.bits
        elif self._limit:
            queue_bits = max(0.0, self._queue_bits + bits - self._limit_bps * elapsed_s)
            # Only arriving data is dropped, never what is already queued.
            self._queue_bits = min(queue_bits, max(self._buffer_bits, queue_bits - bits))
            overflow_bits = queue_bits - self._queue_bits
        self._window_data_bits += (queued_bits := max(bits - overflow_bits, 0.0))
        self._window_surviving_bits += queued_bits * (1 - self._emulation.loss)
        self._lost_bits += shed_bits + overflow_bits + self._emulation.loss * (bits - overflow_bits)

    def update_price(self, now: float) -> None:
        self.advance(now)
        # A daemon counts whole packets, which is noise on a slow link.
        rest_bits = self._uncounted_bits % self._packet_bits
        if self._uncounted_bits > rest_bits:
            self.pricer.carry(self._uncounted_bits - rest_bits, True, now)
        self._uncounted_bits = rest_bits
        # A link whose capacity is estimated is not told its queue: it must infer it, as on a real
        # network.
        self.pricer.update(now, 0.0 if self._adapts else self._queue_bits)

    def carry_control(self, size: int, now: float) -> None:
        bits = self._line.cost_bits(size, False)
        self.offered_bits += bits
        self.pricer.carry(bits, False, now)
        if self._limit and 0 < self._queue_bits <= self._buffer_bits:
            self._queue_bits += (bits := self._limit.cost_bits(size, False))
            self._window_control_bits += bits
            if self._traced:
                self._traced.bits += bits

    def queue_s(self) -> float:
        if self._traced:
            return self._traced.wait_s() if self._queue_bits else 0.0
        if self._limit:
            return self._queue_bits / self._limit_bps
        return self.pricer.backlog_bits / self.pricer.capacity_bps

    def cross(self, now: float, is_packet: bool = True) -> tuple[float, bool]:
        """For a link that is not plain: a control packet's delay, and whether it arrives."""
        self.advance(now)
        return self._fate(is_packet)

    def _fate(self, is_packet: bool = True) -> tuple[float, bool]:
        emulation, rng = self._emulation, self._rng
        wait_s = self._queue_bits / self._limit_bps
        admitted = 1.0
        entering_bps = self._entering_bps
        if traced := self._traced:
            wait_s = traced.wait_s()
            if traced.is_full:
                admitted = min(traced.served_bps / max(entering_bps, 1e-9 * self._limit_bps), 1.0)
        elif entering_bps > self._limit_bps and wait_s >= emulation.queue_s * 0.999:
            admitted = self._limit_bps / entering_bps
        delay_s = max(_HOP_S, self.delay_s + emulation.jitter_s * rng.uniform(-1, 1))
        self.loss = 1 - admitted * self.passing
        survives = rng.random() < admitted * (1 - emulation.loss)
        self._lost_controls += is_packet and not survives
        return wait_s + delay_s, survives
