"""A link whose data is a fluid, so that its cost does not grow with its speed."""

import dataclasses
import math
import random
from collections import defaultdict

from ofc.lab.scenarios.timing import HOP_S
from ofc.lab.simulation.beats import Beats
from ofc.lab.simulation.traced import TracedQueue
from ofcproto.model.network import AUTO_CAPACITY, Link, Network
from ofcproto.model.scenario import CapacityEvent, Impairment
from ofcproto.pricing.pricer import Pricer
from ofcproto.pricing.revision import Reviser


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
        tick_scale = network.control.algorithm.tick_scale
        self._hop_s = HOP_S * tick_scale
        is_line = link.label in network.shared_lines
        self.delay_s = 0.0 if is_line else emulation.delay_s + self._hop_s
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
        self.queue_bits = self._lost_bits = 0.0
        self._lost_controls = 0
        self._uncounted_bits = rng.random() * self._packet_bits
        self._time_s = 0.0
        self._traced = None
        if emulation.trace:
            self._traced = TracedQueue(emulation.trace, self._limit_bps, emulation.queue_s)
        self.has_queue = self._limit is not None
        self.is_traced = self._traced is not None
        self.queue_delays: defaultdict[float, float] = defaultdict(float)
        """For each queueing delay in milliseconds, the data bits that met it."""
        self._window_data_bits = self._window_surviving_bits = self._window_control_bits = 0.0
        self.window_lost_bits = 0.0
        """Of the data that has left the daemon since `end_window`."""
        self.reverse = self
        self._adapts = network.adapts(link)
        # A link with no emulated rate, loss or jitter has nothing to estimate, so it skips the
        # beats to save time.
        self._beats = None
        self.reviser: Reviser | None = None
        if self._adapts and not self.is_plain:
            self._beats = Beats(
                self._line, not link.is_auto, self.pricer, self._update_price, tick_scale, rng
            )
            self.reviser = self._beats.reviser
        self.classes = self._beats.classes if self._beats and self.has_queue else None
        """None if no data ever waits at the daemon."""
        self._entering_bps = 0.0
        """What the window lets into the link's queue."""

    @property
    def deadline_s(self) -> float:
        """When the link next has something to do. An idle link's beats can wait."""
        beats = self._beats
        if not (beats and (self.inflow_bps or beats.held_bits)):
            return self.pricer.deadline_s
        holding_s = beats.holding_s(self.inflow_bps) if self.has_queue else math.inf
        beat_s = max(beats.deadline_s, self._time_s)
        return min(self.pricer.deadline_s, beat_s, self._time_s + holding_s)

    @property
    def _held_bits(self) -> float:
        return self._beats.held_bits if self._beats else 0.0

    @property
    def learnt_bps(self) -> float:
        if self._beats:
            return self._beats.learnt_bps
        return self._line.bps if self._adapts else math.nan

    @property
    def dropped_bits(self) -> float:
        """Drops, with each control packet counted at full size, because a daemon counts packets."""
        return self._lost_bits + self._lost_controls * self._packet_bits

    @property
    def _buffer_bits(self) -> float:
        return self._traced.max_bits if self._traced else self._emulation.queue_s * self._limit_bps

    @property
    def passing(self) -> float:
        """The share of data that is not lost at random."""
        return 1 - self._emulation.loss

    def has_spare_capacity(self, extra_bps: float = 0.0) -> bool:
        """Whether nothing waits, and nothing would with `extra_bps` more inflow."""
        return not self.backlog_bits and self.inflow_bps + extra_bps <= self._limit_bps

    @property
    def backlog_bits(self) -> float:
        return self.queue_bits + self._held_bits

    def end_window(self, now: float, waited: bool = True) -> tuple[float, float]:
        """Of what joined the queue since the last call: the data that will arrive, and all bits."""
        self.advance(now)
        # Rounding can take a sum below zero. The rest is then taken from the next windows.
        data_bits, control_bits = max(self._window_data_bits, 0.0), self._window_control_bits
        surviving_bits = max(self._window_surviving_bits, 0.0)
        self._window_data_bits -= data_bits
        self._window_surviving_bits -= surviving_bits
        self._window_control_bits = self.window_lost_bits = 0.0
        if surviving_bits:
            wait_s = self.queue_s() if waited else 0.0
            self.queue_delays[float(f"{wait_s * 1e3:.3g}")] += surviving_bits
        return surviving_bits, data_bits + control_bits

    def impair(self, change: Impairment, now: float) -> None:
        self.advance(now)
        self._emulation = dataclasses.replace(
            self._emulation, delay_s=change.delay_s, loss=change.loss
        )
        self.delay_s = change.delay_s + self._hop_s

    def change(self, event: CapacityEvent, now: float) -> None:
        line = self._network.line(self._link, event.capacity)
        if event.emulated:
            self.advance(now)
            self._limit, self._limit_bps = line, line.bps
        else:
            self._line, self.pricer.capacity_bps = line, line.bps
            if self._beats:
                self._beats.set_line(line, known=event.capacity != AUTO_CAPACITY)

    def advance(self, now: float) -> None:
        """Bring the queue and counters up to `now`. Call it before `inflow_bps` changes."""
        if not (beats := self._beats):
            self._flow(now)
            return
        if self.inflow_bps:
            beats.hurry()
        while (due_s := max(beats.deadline_s, self._time_s)) <= now:
            self._flow(due_s)
            if not beats.on_report(self.pricer.price > 0, due_s):
                self._beat(beats, due_s)
            elif self.inflow_bps:
                beats.hurry()
        self._flow(now)
        beats.steer(now)

    def _beat(self, beats: Beats, now: float) -> None:
        is_loaded = bool(self.inflow_bps or beats.held_bits)
        beat = beats.send(is_loaded, now)
        passed_bits = self.offered_bits - self._lost_bits - beats.held_bits
        there_s, arrives = self.fate()
        if is_loaded:
            self.carry_control(len(beat), now)
        if arrives:
            back_s, returns = self.reverse.fate()
            returns_s = now + there_s + back_s if returns else math.inf
            report = beats.answer(beat, passed_bits, now + there_s, returns_s)
            if self.inflow_bps and self.reverse.inflow_bps:
                self.reverse.carry_control(len(report), now)
        if is_loaded:
            beats.try_burst(self._wait_s, now)

    def _flow(self, now: float) -> None:
        elapsed_s, self._time_s = now - self._time_s, now
        bits = self.inflow_bps * elapsed_s
        self.offered_bits += bits
        self._uncounted_bits += bits
        if self.is_plain or elapsed_s <= 0:
            return
        dropped_bits = 0.0
        if beats := self._beats:
            if self.has_queue:
                bits, dropped_bits = beats.admit(bits, elapsed_s)
            beats.sent_bits += bits
        self._entering_bps = bits / elapsed_s
        overflow_bits = 0.0
        if self._traced:
            overflow_bits = self._traced.advance(now, self._entering_bps)
            self.queue_bits = self._traced.bits
        elif self._limit:
            queue_bits = max(0.0, self.queue_bits + bits - self._limit_bps * elapsed_s)
            # Only arriving data is dropped, never what is already queued.
            self.queue_bits = min(queue_bits, max(self._buffer_bits, queue_bits - bits))
            overflow_bits = queue_bits - self.queue_bits
        self._window_data_bits += bits - overflow_bits
        self._window_surviving_bits += (bits - overflow_bits) * self.passing
        lost_bits = overflow_bits + self._emulation.loss * (bits - overflow_bits)
        self.window_lost_bits += lost_bits
        self._lost_bits += dropped_bits + lost_bits

    def update_price(self, now: float) -> None:
        self.advance(now)
        self._update_price(now)

    def _update_price(self, now: float) -> None:
        # A daemon counts whole packets, which is noise on a slow link.
        rest_bits = self._uncounted_bits % self._packet_bits
        if self._uncounted_bits > rest_bits:
            self.pricer.carry(self._uncounted_bits - rest_bits, True, now)
        self._uncounted_bits = rest_bits
        # A link whose capacity is estimated is not told its queue: it must infer it, as on a real
        # network.
        excess_bits = self._beats.excess_bits if self._beats and self.classes else None
        self.pricer.update(now, 0.0 if self._adapts else self.queue_bits, excess_bits)

    def carry_control(self, size: int, now: float) -> None:
        bits = self._line.cost_bits(size, False)
        self.offered_bits += bits
        if self._beats:
            self._beats.sent_bits += bits
        self.pricer.carry(bits, False, now)
        if self._limit and 0 < self.queue_bits <= self._buffer_bits:
            self.queue_bits += (bits := self._limit.cost_bits(size, False))
            self._window_control_bits += bits
            if self._traced:
                self._traced.bits += bits

    def _wait_s(self, extra_bits: float) -> float:
        """How long the link needs for its queue and `extra_bits` more."""
        if self._traced:
            return self._traced.wait_s(extra_bits)
        return (self.queue_bits + extra_bits) / self._limit_bps

    def queue_s(self) -> float:
        """The wait of data that is offered now, at the daemon and in the link's queue."""
        if self._limit:
            return self._wait_s(self._held_bits) if self.backlog_bits else 0.0
        return self.pricer.backlog_bits / self.pricer.capacity_bps

    def cross(self, now: float, is_packet: bool = True) -> tuple[float, bool]:
        """For a link that is not plain: a control packet's delay, and whether it arrives."""
        self.advance(now)
        return self.fate(is_packet)

    def fate(self, is_packet: bool = True) -> tuple[float, bool]:
        emulation, rng = self._emulation, self._rng
        wait_s = self.queue_bits / self._limit_bps
        admitted = 1.0
        entering_bps = self._entering_bps if self._beats else self.inflow_bps
        if traced := self._traced:
            wait_s = traced.wait_s()
            if traced.is_full:
                admitted = min(traced.served_bps / max(entering_bps, 1e-9 * self._limit_bps), 1.0)
        elif entering_bps > self._limit_bps and wait_s >= emulation.queue_s * 0.999:
            admitted = self._limit_bps / entering_bps
        delay_s = max(self._hop_s, self.delay_s + emulation.jitter_s * rng.uniform(-1, 1))
        self.loss = 1 - admitted * self.passing
        survives = rng.random() < admitted * (1 - emulation.loss)
        self._lost_controls += is_packet and not survives
        return wait_s + delay_s, survives
