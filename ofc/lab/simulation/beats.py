"""Runs the daemon's own keep-alive and congestion controller over a fluid link."""

import heapq
import math
import random
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from ofc.lab.simulation.class_queues import ClassQueues
from ofcproto.congestion.link import LinkController
from ofcproto.egress.link import beyond, max_backlog_bytes
from ofcproto.errors import PacketError
from ofcproto.model.network import LineRate
from ofcproto.peer.keepalive import KeepAlive
from ofcproto.pricing.pricer import Pricer
from ofcproto.pricing.revision import Reviser
from ofcproto.pricing.steering import Steering
from ofcproto.timers import BURST_S
from ofcproto.wire.timing import IDLE_GAP_S

# While data waits at the daemon, the price follows it this often.
_HOLDING_STEP_S = 0.005


class Beats:
    """The beats, reports and window of one link direction. Fluid counts as whole packets.

    The controller is made for a tick of a millisecond. In a faster scenario it sees its times
    stretched to that tick, and its rates lowered to match. Callers use the scenario's own.
    """

    def __init__(
        self,
        line: LineRate,
        known: bool,
        pricer: Pricer,
        update: Callable[[float], None],
        scale: float,
        rng: random.Random,
    ) -> None:
        self.reviser = Reviser()
        self._scale = scale
        self._steering = Steering(pricer, self.reviser, update, scale)
        self._pricer = pricer
        self._congestion = LinkController(self._slowed(line), known)
        self.sent_bits = 0.0
        self.classes = ClassQueues(pricer)
        self.held_bits = 0.0
        """All the data that waits at the daemon."""
        self._near, self._far = KeepAlive(rng, 0.0), KeepAlive(rng, 0.0)
        self._packet_size = line.packet_size
        self._reports: list[tuple[float, bytes]] = []
        self.set_line(line, known)

    def _slowed(self, line: LineRate) -> LineRate:
        return replace(line, rate=replace(line.rate, value=line.rate.value * self._scale))

    def set_line(self, line: LineRate, known: bool) -> None:
        self._congestion.set_line(self._slowed(line), known)
        self._steering.assume(self._congestion.controller.rate_bps / self._scale, line.bps)

    @property
    def _normal_bits(self) -> float:
        """A pacer's burst clears by itself."""
        return BURST_S * self._scale * self._pricer.capacity_bps

    @property
    def excess_bits(self) -> dict[str, float]:
        """What each class must drain."""
        return beyond(self.classes.held_bits, self._normal_bits)

    def steer(self, now: float) -> None:
        congestion, scale = self._congestion, self._scale
        ceiling_bps = congestion.controller.ceiling_bps / scale
        stuck_bits = max(self.held_bits - self._normal_bits, 0.0)
        self._steering.steer(congestion.priced_bps / scale, ceiling_bps, stuck_bits, now)

    @property
    def learnt_bps(self) -> float:
        return self._congestion.controller.learnt_bps / self._scale

    @property
    def deadline_s(self) -> float:
        report_s = self._reports[0][0] if self._reports else math.inf
        return min(self._near.deadline_s * self._scale, report_s)

    def holding_s(self, inflow_bps: float) -> float:
        """How long until the data that waits should next change the price."""
        step_s = _HOLDING_STEP_S * self._scale
        if self.held_bits or inflow_bps > self.classes.pace_bps:
            return step_s
        sendable_bits = max(self._congestion.window.limit_bits - self.sent_bits, 0.0)
        return sendable_bits / inflow_bps + step_s if inflow_bps else math.inf

    def hurry(self) -> None:
        self._near.hurry(self._congestion.gap_s)

    def admit(self, bits: float, elapsed_s: float) -> tuple[float, float]:
        """Offer data to the window. Return how much is sent, and how much the daemon drops."""
        sendable_bits = max(self._congestion.window.limit_bits - self.sent_bits, 0.0)
        max_bits = 8 * max_backlog_bytes(self._pricer.capacity_bps)
        outcome = self.classes.admit(bits, elapsed_s, sendable_bits, max_bits)
        self.held_bits = sum(self.classes.held_bits.values())
        return outcome

    def on_report(self, is_priced: bool, now: float) -> bool:
        """Take a report, if one is due."""
        if not self._reports or self._reports[0][0] > now:
            return False
        # A report of a beat that was given up long ago is refused, as by a daemon.
        now /= self._scale
        with suppress(PacketError):
            if report := self._near.on_report(heapq.heappop(self._reports)[1], now):
                self._congestion.classes = self._pricer.classes
                is_app_limited = not (is_priced or self.held_bits)
                answer_s = self._steering.answer_s / self._scale
                self._congestion.on_report(report, self.sent_bits, is_app_limited, answer_s, now)
                self._near.quick_gap_s = self._congestion.quick_gap_s
        return True

    def send(self, is_loaded: bool, now: float) -> bytes:
        near = self._near
        near.sent_packets = int(self.sent_bits / 8 / self._packet_size)
        near.sent_bytes = near.sent_packets * self._packet_size
        # An idle link keeps a daemon's pace, so that a long pause costs little to simulate.
        gap_s = self._congestion.gap_s if is_loaded else IDLE_GAP_S / self._scale
        return near.beat(gap_s, now / self._scale)

    def try_burst(self, wait_s: Callable[[float], float], now: float) -> None:
        """A fluid has no bursts, so the time that one would take is worked out from `wait_s`."""
        controller, now = self._congestion.controller, now / self._scale
        if now >= controller.burst_due_s:
            spread_s = (wait_s(bits := controller.burst_bits) - wait_s(0.0)) / self._scale
            self._congestion.on_burst(bits, spread_s)
            controller.on_burst_sent(now)

    def answer(self, beat: bytes, passed_bits: float, arrives_s: float, returns_s: float) -> bytes:
        """`passed_bits` is all that arrives before the beat. A lost report never returns."""
        far = self._far
        far.received_packets = int(passed_bits / 8 / self._packet_size)
        far.received_bytes = far.received_packets * self._packet_size
        report = far.answer(beat, arrives_s / self._scale)
        if returns_s < math.inf:
            heapq.heappush(self._reports, (returns_s, report))
        return report
