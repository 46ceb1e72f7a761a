"""The control side of one outgoing link: gather the load, run the law, stamp the price.

A probe may be lost, late or repeated: only a newer one replaces a flow's declaration, and a
declaration that is not renewed expires.

While the link carries a class other than the default one, it has a price for each class.
"""

import math
import random
from collections import defaultdict
from collections.abc import Mapping

from ofcproto.laws import LinkSample
from ofcproto.laws.base import combine
from ofcproto.laws.classes import DEFAULT_CLASS
from ofcproto.laws.slices import SlicedLink, control_rate
from ofcproto.model.network import EVERYONE, Link, Network
from ofcproto.pricing.marking import Marker, with_marks
from ofcproto.pricing.noise import Noise
from ofcproto.pricing.shares import LinkFlow, Shares
from ofcproto.wire.holds import Cause, Resource, hold_code
from ofcproto.wire.packets import FLOAT_MAX, MARK, Probe
from ofcproto.wire.trains import Train

# More than the probes that a flow has in flight.
STAMPS_KEPT = 64
# A probe that repeats its flow's rate counts for little towards an early update.
_UNCHANGED = 1e-4
_UNCHANGED_WEIGHT = 0.125
# Prices can shift between links while their sum stays put, so sources are told when one moves.
_MOVING = 0.003
_LOOP_REFRESH_S = 0.25
# A class's price is not corrected by the other classes' probes, so an update does not wait for
# those once the class's load has moved by this share of the most that it could be.
_CLASS_SHIFT = 0.05
# An update visits every class, so beyond this many, one update serves the news of several.
_FEW_CLASSES = 8
# Sources space their probes by the link's flows, which they count as bottleneck / share. A class's
# limit lowers the bottleneck and so that count. With the share taken from at most this
# capacity, their probe budget spaces the probes as widely instead.
_PROBED_BPS = 2.4e8
# Updates that a stall has put off are made up, unless they are this many intervals late. The price
# would then move too fast for too long.
_MADE_UP_INTERVALS = 3.0


def _percent(fullness: float) -> int:
    return round(min(100 * fullness, 255))


def _resource_of(link: Link) -> Resource:
    if link.head == link.tail == EVERYONE:
        return Resource.NODE
    if link.head == EVERYONE:
        return Resource.NAMED_UPLINK if link.name else Resource.UPLINK
    if link.tail == EVERYONE:
        return Resource.NAMED_DOWNLINK if link.name else Resource.DOWNLINK
    return Resource.LINK if link.tail else Resource.PROCESSOR


class Pricer(Shares):
    """Holds one link's price. Daemons and the simulator both use it."""

    def __init__(self, network: Network, link: Link, rng: random.Random) -> None:
        super().__init__(network, link)
        self.is_learnt = False
        """Whether the capacity now follows measurements, and so changes between probes."""
        self.drain_s = 0.0
        """With a learnt capacity, the time in which to clear a backlog."""
        self.mark_probability = 0.0
        """Zero unless the law marks packets."""
        self.backlog_bits = 0.0
        """The virtual queue."""
        self.deadline_s = math.inf
        """Infinite while the link is idle and free, so that an idle daemon sleeps."""
        self._due_s = math.inf
        """The time of the next update, had none been late."""
        self.updates = 0
        self.missed_updates = 0
        self._control, self._algorithm = link.control, network.algorithm_at(link)
        self._law = self._algorithm.link()
        self._unit_pps = network.unit_bps / (8 * network.packet_size)
        self._marks = self._algorithm.marks
        self._noise = Noise.of(network, link)
        self._along_path = self._algorithm.along_path
        self._rng = rng
        self._closed: dict[int, tuple[int, float]] = {}
        """By circuit: the number of its closing probe, and when to forget it. A late probe must
        not revive the flow."""
        self._first_expiry_s = math.inf
        self._probes_to_update = 0.0
        self._load_percent = 0
        self._is_scheduled = False
        self._updated_s = self._loop_s = 0.0
        self._loop_taken_s = -math.inf
        self._data_bits = self._control_bits = self._control_bps = 0.0
        self._resource = _resource_of(link)
        self._shifts: dict[str, tuple[float, int]] = {}
        """How far each class's declared load has moved since the last update, and in how many
        probes."""

    def configure(self, network: Network, link: Link) -> None:
        """Follow a changed file. A law with new parameters goes on from the old one's price."""
        self._noise = Noise.of(network, link)
        if link.control != self._control:
            self._control, self._algorithm = link.control, network.algorithm_at(link)
            self._law = self._algorithm.link()
            self.start_from(self.price)
        self.set_classes(network.class_tree)

    @property
    def loop_s(self) -> float:
        """How long flows take to answer a price: the mean by rate, refreshed every 0.25 s."""
        if not 0 <= self._updated_s - self._loop_taken_s < _LOOP_REFRESH_S:
            flows = self._flows.values()
            total = sum([flow.rate for flow in flows])
            self._loop_s = (
                sum([flow.rate * flow.loop_s for flow in flows]) / total if total else 0.0
            )
            self._loop_taken_s = self._updated_s
        return self._loop_s

    def _by_class(self) -> dict[str, list[LinkFlow]]:
        classes = defaultdict(list)
        for flow in self._flows.values():
            classes[flow.traffic_class].append(flow)
        return classes

    def start_from(self, price: float) -> None:
        """Set the price that the law starts from."""
        self._law.price = self.price = price
        if self._marks:
            self.mark_probability = self._algorithm.mark_probability(price)

    def carry(self, bits: float, is_data: bool, now: float) -> None:
        """Count traffic that is offered to the link."""
        if self.deadline_s == math.inf:
            self._wake(now)
        if is_data:
            self._data_bits += bits
        else:
            self._control_bits += bits

    def charge(self, name: str, bits: float) -> None:
        """Say that control traffic, which `carry` has counted, belongs to a class."""
        if self._sliced and (part := self._sliced.slices.get(name)):
            part.control_sent += bits / self._unit_bps

    def mark(self, train: Train) -> Train:
        """Mark the law's share of a train of data. Call it only while `mark_probability` is set."""
        if train.data[1] & MARK:
            return train
        return with_marks(train, self.count_marks(train.circuit, train.packets))

    def count_marks(self, circuit: int, unmarked: int) -> int:
        """How many of a flow's next unmarked packets to mark."""
        flow = self._flows.get(circuit)
        marker = (flow and flow.marker) or Marker(self._marks == "even", self._rng)
        if flow:
            flow.marker = marker
        return marker.count(unmarked, self.mark_probability)

    def _wake(self, now: float) -> None:
        self._updated_s = now
        self.deadline_s = self._due_s = now + self._algorithm.link_interval_s(1)
        self._probes_to_update = self._algorithm.update_after(1)

    def declare(self, probe: Probe, now: float) -> bool:
        """Note what a probe declares. Return whether to update before it is stamped."""
        if self.deadline_s == math.inf:
            self._wake(now)
        expires_s = now + probe.lifetime_s
        if expires_s < self._first_expiry_s:
            self._first_expiry_s = expires_s
        flow, weight = self._flows.get(probe.circuit), 1.0
        closed = None if flow else self._closed.get(probe.circuit)
        if closed and not probe.reopens(closed[0]):
            self._closed[probe.circuit] = closed[0], expires_s
        elif probe.closing:
            if self._flows.pop(probe.circuit, None) and flow and self._sliced:
                self._shift(flow.traffic_class, -flow.rate)
            self._closed[probe.circuit] = probe.number, expires_s
        elif flow is None or 0 < (probe.number - flow.number) & 0xFFFF < 0x8000:
            if flow is None:
                flow = self._flows[probe.circuit] = LinkFlow(0, self._algorithm.windows[0])
            rate = probe.rate_bps / self._unit_bps
            if flow.expires_s and abs(rate - flow.rate) <= _UNCHANGED * rate:
                weight = _UNCHANGED_WEIGHT
            if self._sliced or self._default_is_capped or probe.traffic_class != DEFAULT_CLASS:
                self._classify(flow, probe.traffic_class, rate)
            flow.rate = flow.rates.add(rate) if flow.rates else rate
            flow.number, flow.expires_s, flow.hints = probe.number, expires_s, probe.hints
            stamps, basis = flow.stamps, probe.basis
            for index, (number, upstream, price, stamped_s) in enumerate(stamps):
                if number == basis:
                    flow.seen_price, flow.loop_s = price, now - stamped_s
                    flow.upstream_rise = probe.price - upstream
                    del stamps[:index]
                    break
            else:
                flow.seen_price, flow.upstream_rise = self.price, 0.0
        self._probes_to_update -= weight
        return self._probes_to_update <= 0

    def _classify(self, flow: LinkFlow, name: str, rate: float) -> None:
        """Note a flow's class and its new rate. A class that is new here is priced early."""
        self._sliced = self._sliced or SlicedLink(self._tree)
        name = name if name in self._tree.rules else DEFAULT_CLASS
        if name not in self._sliced.slices:
            self._hasten()
        self._shift(name, rate - flow.rate if name == flow.traffic_class else rate)
        flow.traffic_class = name

    def _shift(self, name: str, change: float) -> None:
        shift, probes = self._shifts.get(name, (0.0, 0))
        self._shifts[name] = shift, probes = shift + change, probes + 1
        part = self._sliced.slices.get(name) if self._sliced else None
        maximum = min(self.capacity_bps / self._unit_bps, self._tree.ceiling(name))
        is_due = not part or probes >= self._algorithm.update_after(part.flows)
        if is_due and abs(shift) > _CLASS_SHIFT * maximum:
            self._hasten()

    def _hasten(self) -> None:
        """Update at once for a class's news, unless there are many classes."""
        if self.classes > _FEW_CLASSES:
            probes = self._algorithm.update_after(self.flows)
            self._probes_to_update -= probes * _FEW_CLASSES / self.classes
        else:
            self._probes_to_update = 0.0

    def stamp(self, probe: Probe, now: float) -> None:
        """Add this link's price to a probe, and note its capacity and load there."""
        price, capacity_bps = self.price, self.capacity_bps
        load_percent = self._load_percent
        if flow := self._flows.get(probe.circuit):
            crowd = len(self._flows)
            if sliced := self._sliced:
                crowd = min(crowd, sliced.crowd(flow.traffic_class))
                price = sliced.price_of(flow.traffic_class)
                limit_bps = self.limit_of(probe.circuit)
                capacity_bps = min(capacity_bps, max(limit_bps, _PROBED_BPS))
                probe.bottleneck_bps = min(probe.bottleneck_bps, limit_bps)
                probe.limited = True
                if self._is_scheduled:  # another class's overload stays in that class's queue
                    load_percent = min(load_percent, _percent(sliced.fullness(flow.traffic_class)))
                if hold := self._class_hold(sliced, flow.traffic_class):
                    probe.hold = max(probe.hold or hold, hold)
            elif price and (probe.hold is None or price > probe.hold[0]):
                probe.hold = price, self._resource
            if len(flow.stamps) > STAMPS_KEPT:
                del flow.stamps[1]
            flow.stamps.append((probe.number, probe.price, price, now))
            if abs(price - flow.seen_price) > _MOVING * price:
                probe.moving = True
            if (share_bps := capacity_bps / crowd) < probe.share_bps:
                probe.share_bps = share_bps
        if price:
            probe.price = combine(self._along_path, probe.price, price)
            probe.congested += 1
        if capacity_bps < probe.bottleneck_bps:
            probe.bottleneck_bps = capacity_bps
        if load_percent > probe.load_percent:
            probe.load_percent = load_percent

    def _class_hold(self, sliced: SlicedLink, name: str) -> tuple[float, int] | None:
        """How hard and why this link holds a class back, if it does."""
        part = sliced.slices.get(name)
        if part is None or not (price := part.law.price if part.flow_limit is None else math.inf):
            return None
        if part.capped_by:
            levels = self._tree.lineage[name].index(part.capped_by)
            return price, hold_code(self._resource, Cause.CAPPED, levels)
        return price, hold_code(self._resource, Cause.SHARED if sliced.sending > 1 else Cause.FULL)

    def update(
        self, now: float, queue_bits: float = 0.0, held_bits: Mapping[str, float] | None = None
    ) -> None:
        """Run the law. Call it once `deadline_s` has come, or when `declare` says so.

        Where the daemon schedules the classes, `held_bits` is what each has waiting.
        If the law raises an exception, the price stays and the next update is still scheduled.
        """
        if now >= self._first_expiry_s:
            self._expire(now)
        self._is_scheduled = held_bits is not None
        self._shares.clear()
        held = {name: bits / self._unit_bps for name, bits in (held_bits or {}).items()}
        sample = self._sample(now - self._updated_s, queue_bits)
        was_used = bool(self._data_bits or self._control_bits)
        self.updates += 1
        self._updated_s = now
        self._data_bits = self._control_bits = 0.0
        self._probes_to_update = self._algorithm.update_after(len(self._flows))
        try:
            price = self._run_law(sample, held)
            # A law that diverges must not put NaN or a negative price on the wire.
            self.price = min(float(price), FLOAT_MAX) if price > 0 else 0.0
            if self._marks:
                self.mark_probability = self._algorithm.mark_probability(self.price)
        finally:
            if self._flows or self._closed or was_used or self.price or self.backlog_bits:
                self._schedule(now)
            else:
                self.deadline_s, self._control_bps = math.inf, 0.0

    def _run_law(self, sample: LinkSample, held: Mapping[str, float]) -> float:
        if self._sliced:
            self._shifts.clear()
            classes = self._by_class()
            if any(name != DEFAULT_CLASS or self._default_is_capped for name in classes):
                self._sliced.update(sample, classes, held)
                return self._sliced.price
            self._sliced = None
        sample.backlog = max(sample.backlog, sum(held.values()))
        self._law.update(sample)
        return self._law.price

    def _sample(self, elapsed_s: float, queue_bits: float) -> LinkSample:
        """Sum up the time since the last update."""
        algorithm, unit, capacity_bps = self._algorithm, self._unit_bps, self.capacity_bps
        flows = self._flows.values()
        offered_bits = self._data_bits + self._control_bits
        backlog_bits = max(0.0, self.backlog_bits + offered_bits - capacity_bps * elapsed_s)
        # A learnt capacity already allows for the real queue, which must not be drained twice.
        max_s = 0.0 if self.is_learnt else algorithm.max_backlog_s
        self.backlog_bits = min(backlog_bits, max_s * capacity_bps)
        tick_scale = algorithm.tick_scale
        self._control_bps = control_rate(
            self._control_bps, self._control_bits, elapsed_s, tick_scale
        )
        if algorithm.measures_load and elapsed_s > 0:
            load = offered_bits / elapsed_s / unit
        else:
            self._declared = sum([flow.rate for flow in flows])
            load = self._declared + self._control_bps / unit
        if self._noise:
            load = max(0.0, load + self._noise.draw(capacity_bps, len(flows), self._rng) / unit)
        self._load_percent = _percent(load * unit / capacity_bps)
        # Where classes are scheduled, the excess waits in their own queues, which they drain.
        is_held = self._is_scheduled and self.classes > 1
        backlog = max(0.0 if is_held else self.backlog_bits, queue_bits) / unit
        return LinkSample(
            load,
            capacity_bps / unit,
            backlog,
            elapsed_s,
            flows,
            self._unit_pps,
            self.is_learnt,
            tick_scale,
            self.drain_s if self.is_learnt else 0.0,
        )

    def _expire(self, now: float) -> None:
        self._flows = {k: flow for k, flow in self._flows.items() if flow.expires_s > now}
        self._closed = {k: closed for k, closed in self._closed.items() if closed[1] > now}
        expiries_s = [flow.expires_s for flow in self._flows.values()]
        expiries_s += [expires_s for _, expires_s in self._closed.values()]
        self._first_expiry_s = min(expiries_s, default=math.inf)

    def _schedule(self, now: float) -> None:
        """Keep updates evenly spaced, and at least half an interval apart after a stall.

        A law takes a step for each update, so those that a short stall has put off are made up. Not
        so for a measured load, which half an interval after a stall is mostly the senders' bursts.
        """
        interval_s = self._algorithm.link_interval_s(len(self._flows))
        if now < self.deadline_s:
            self.deadline_s = self._due_s = now + interval_s
            return
        behind = (now - self._due_s) / interval_s
        is_made_up = behind < _MADE_UP_INTERVALS and not self._algorithm.measures_load
        missed = 0 if is_made_up else int(behind + 0.5)
        self.missed_updates += missed
        self._due_s += (missed + 1) * interval_s
        self.deadline_s = max(self._due_s, now + interval_s / 2)
