"""The control side of one outgoing link: gather the load, run the law, stamp the price.

A probe may be lost, late or repeated: only a newer one replaces a flow's declaration, and a
declaration that is not renewed expires.
"""

import math
import random

from ofcproto.averages import LatestMean
from ofcproto.control.marking import Marker, with_marks
from ofcproto.laws import Declaration, LinkSample
from ofcproto.model.network import Link, Network
from ofcproto.wire.packets import FLOAT_MAX, MARK, Probe
from ofcproto.wire.trains import Train

# Probes come too seldom to be measured over one short interval.
_CONTROL_SMOOTHING_S = 0.5
# More than the probes that a flow has in flight.
_STAMPS_KEPT = 64
# A probe that repeats its flow's rate counts for little towards an early update.
_UNCHANGED = 1e-4
_UNCHANGED_NEWS = 0.125
# Prices can shift between links while their sum stays put, so sources are told when one moves.
_MOVING = 0.003
_LOOP_REFRESH_S = 0.25


class _Member(Declaration):
    __slots__ = ("expires_s", "marker", "number", "rates", "stamps")

    def __init__(self, number: int, window: int) -> None:
        super().__init__()
        self.number = number
        self.expires_s = 0.0
        self.marker: Marker | None = None
        self.rates = LatestMean(window) if window > 1 else None
        self.stamps: list[tuple[int, float, float, float]] = []
        """Of each probe that the source may yet base a rate on: its number, the price that it
        came with, the price that was added, and the time."""


class Pricer:
    def __init__(self, network: Network, link: Link, rng: random.Random) -> None:
        self.capacity_bps = network.line(link).bps
        self.price = 0.0
        self.mark_probability = 0.0
        """Zero unless the law marks packets."""
        self.backlog_bits = 0.0
        """The virtual queue."""
        self.deadline_s = math.inf
        """Infinite while the link is idle and free, so that an idle daemon sleeps."""
        self.updates = 0
        self.missed_updates = 0
        self._algorithm = network.control.algorithm
        self._law = self._algorithm.link()
        self._unit_bps = network.unit_bps
        self._unit_pps = network.unit_bps / (8 * network.packet_size)
        self._marks = self._algorithm.marks
        self._noise = link.emulation.noise
        self._rng = rng
        self._members: dict[int, _Member] = {}
        self._closed: dict[int, float] = {}
        """Kept until they expire, so that a late probe cannot revive a flow."""
        self._first_expiry_s = math.inf
        self._probes_to_update = 0.0
        self._load_percent = 0
        self._updated_s = self._loop_s = 0.0
        self._loop_taken_s = -math.inf
        self._data_bits = self._control_bits = self._control_bps = 0.0

    @property
    def flows(self) -> int:
        return len(self._members)

    @property
    def loop_s(self) -> float:
        """The flows' mean loop delay by rate, as of at most a quarter of a second ago."""
        if not 0 <= self._updated_s - self._loop_taken_s < _LOOP_REFRESH_S:
            flows = self._members.values()
            total = sum([flow.rate for flow in flows])
            self._loop_s = (
                sum([flow.rate * flow.loop_s for flow in flows]) / total if total else 0.0
            )
            self._loop_taken_s = self._updated_s
        return self._loop_s

    def carry(self, bits: float, is_data: bool, now: float) -> None:
        """Count traffic that is offered to the link."""
        if self.deadline_s == math.inf:
            self._wake(now)
        if is_data:
            self._data_bits += bits
        else:
            self._control_bits += bits

    def mark(self, run: Train) -> Train:
        """Mark the law's share of a run of data. Call it only while `mark_probability` is set."""
        if run.data[1] & MARK:
            return run
        return with_marks(run, self.count_marks(run.circuit, run.packets))

    def count_marks(self, circuit: int, unmarked: int) -> int:
        """How many of a flow's next unmarked packets to mark."""
        member = self._members.get(circuit)
        marker = (member and member.marker) or Marker(self._marks == "even", self._rng)
        if member:
            member.marker = marker
        return marker.count(unmarked, self.mark_probability)

    def _wake(self, now: float) -> None:
        self._updated_s = now
        self.deadline_s = now + self._algorithm.link_interval_s(1)
        self._probes_to_update = self._algorithm.update_after(1)

    def declare(self, probe: Probe, now: float) -> bool:
        """Note what a probe declares. Return whether to update before it is stamped."""
        if self.deadline_s == math.inf:
            self._wake(now)
        expires_s = now + probe.lifetime_s
        if expires_s < self._first_expiry_s:
            self._first_expiry_s = expires_s
        member, news = self._members.get(probe.circuit), 1.0
        if probe.closing or (member is None and probe.circuit in self._closed):
            self._members.pop(probe.circuit, None)
            self._closed[probe.circuit] = expires_s
        elif member is None or 0 < (probe.number - member.number) & 0xFFFF < 0x8000:
            if member is None:
                member = self._members[probe.circuit] = _Member(0, self._algorithm.windows[0])
            rate = probe.rate_bps / self._unit_bps
            if member.expires_s and abs(rate - member.rate) <= _UNCHANGED * rate:
                news = _UNCHANGED_NEWS
            member.rate = member.rates.add(rate) if member.rates else rate
            member.number, member.expires_s, member.hints = probe.number, expires_s, probe.hints
            stamps, basis = member.stamps, probe.basis
            for index, (number, upstream, price, stamped_s) in enumerate(stamps):
                if number == basis:
                    member.seen_price, member.loop_s = price, now - stamped_s
                    member.upstream_rise = probe.price - upstream
                    del stamps[:index]
                    break
            else:
                member.seen_price, member.upstream_rise = self.price, 0.0
        self._probes_to_update -= news
        return self._probes_to_update <= 0

    def stamp(self, probe: Probe, now: float) -> None:
        """Add this link to what a probe has gathered."""
        price, capacity_bps = self.price, self.capacity_bps
        if member := self._members.get(probe.circuit):
            if len(member.stamps) > _STAMPS_KEPT:
                del member.stamps[1]
            member.stamps.append((probe.number, probe.price, price, now))
            if abs(price - member.seen_price) > _MOVING * price:
                probe.moving = True
            if (share_bps := capacity_bps / len(self._members)) < probe.share_bps:
                probe.share_bps = share_bps
        if price:
            probe.price += price
            probe.congested += 1
        if capacity_bps < probe.bottleneck_bps:
            probe.bottleneck_bps = capacity_bps
        if self._load_percent > probe.load_percent:
            probe.load_percent = self._load_percent

    def update(self, now: float, queue_bits: float = 0.0) -> None:
        """Run the law. Call it once `deadline_s` has come, or when `declare` says so."""
        algorithm, unit, capacity_bps = self._algorithm, self._unit_bps, self.capacity_bps
        if now >= self._first_expiry_s:
            self._expire(now)
        flows = self._members.values()
        elapsed_s = now - self._updated_s
        offered_bits = self._data_bits + self._control_bits
        backlog_bits = max(0.0, self.backlog_bits + offered_bits - capacity_bps * elapsed_s)
        self.backlog_bits = min(backlog_bits, algorithm.max_backlog_s * capacity_bps)
        window_s = max(elapsed_s, _CONTROL_SMOOTHING_S)
        self._control_bps += (self._control_bits - self._control_bps * elapsed_s) / window_s
        if algorithm.measures_load and elapsed_s > 0:
            load = offered_bits / elapsed_s / unit
        else:
            load = sum([flow.rate for flow in flows]) + self._control_bps / unit
        if self._noise:
            load = max(0.0, load + self._rng.gauss(0, self._noise) * capacity_bps / unit)
        self._load_percent = round(min(100 * load * unit / capacity_bps, 255))
        backlog = max(self.backlog_bits, queue_bits) / unit
        sample = LinkSample(load, capacity_bps / unit, backlog, elapsed_s, flows, self._unit_pps)
        self._law.update(sample)
        # A law that diverges must not put NaN or a negative price on the wire.
        self.price = min(self._law.price, FLOAT_MAX) if self._law.price > 0 else 0.0
        if self._marks:
            self.mark_probability = algorithm.mark_probability(self.price)

        self.updates += 1
        self._updated_s = now
        self._data_bits = self._control_bits = 0.0
        self._probes_to_update = algorithm.update_after(len(flows))
        if flows or self._closed or offered_bits or self.price or self.backlog_bits:
            self._schedule(now)
        else:
            self.deadline_s, self._control_bps = math.inf, 0.0

    def _expire(self, now: float) -> None:
        self._members = {k: flow for k, flow in self._members.items() if flow.expires_s > now}
        self._closed = {k: expires_s for k, expires_s in self._closed.items() if expires_s > now}
        expiries_s = [flow.expires_s for flow in self._members.values()]
        self._first_expiry_s = min([math.inf, *expiries_s, *self._closed.values()])

    def _schedule(self, now: float) -> None:
        """Keep to the grid, but after a stall leave enough of an interval to measure."""
        interval_s = self._algorithm.link_interval_s(len(self._members))
        if now < self.deadline_s:
            self.deadline_s = now + interval_s
            return
        missed = int((now - self.deadline_s) / interval_s + 0.5)
        self.missed_updates += missed
        self.deadline_s += (missed + 1) * interval_s
