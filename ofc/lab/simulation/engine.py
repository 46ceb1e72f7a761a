"""The event loop that runs the daemon's pricers and the client's rate controllers.

Probes and echoes are events that cross each link in turn. Data is a fluid, known by its rate. A
release is an event that carries a path's latest rate down the path. Every probe is one, and a rate
that changes between probes gets a release of its own.

Over a link with an emulated rate, loss or jitter, data parts from the release, which may be delayed
or lost by itself. A link with a queue passes on what each path delivered in the last short window.
"""

import dataclasses
import heapq
import itertools
import math
import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ofc.lab.simulation.cost import queue_windows_s
from ofc.lab.simulation.flow_queue import FlowQueue
from ofc.lab.simulation.fluid import FluidLink
from ofc.lab.simulation.packet_counter import PacketCounter
from ofc.lab.totals import QueueDelays
from ofc.lab.traces import LOST_COLUMN, SWING_COLUMN, Series, Traces
from ofcproto.averages import TimeMean
from ofcproto.control.multipath import MultipathController
from ofcproto.control.rate_controller import CLOSING_PROBES, ECHO_BYTES, RateController
from ofcproto.model.network import Network, route_body
from ofcproto.model.scenario import CapacityEvent, Flow, Scenario, WeightEvent
from ofcproto.wire.packets import PROBE_HEADER_BYTES, Probe

# A rate change waits for the next probe if it is below this share, or the probe is due this soon.
_SIGNIFICANT_CHANGE = 0.002
_SOON_S = 0.004
_NEGLIGIBLE = 1e-5


class _RateMeter:
    """Averages the allowed rate, price and received rate of a flow or a path over each sample."""

    def __init__(self) -> None:
        self.allowed, self.price, self.received = TimeMean(), TimeMean(), TimeMean()
        self.received.set(0.0, 0.0)
        self.lost = TimeMean()
        self.lost.set(0.0, 0.0)

    def record(self, series: Series, row: int, sample: int, is_active: bool, now: float) -> None:
        received_bps, lost_bps = self.received.take(now), self.lost.take(now)
        if is_active:
            series["allowed_bps"][row, sample] = self.allowed.take(now) or 0.0
            series["received_bps"][row, sample] = received_bps
            series[LOST_COLUMN][row, sample] = lost_bps
            series["price"][row, sample] = self.price.take(now)


class _FlowState:
    """One simulated flow: its controller, its paths and its measurements."""

    def __init__(self, flow: Flow, links: dict[str, FluidLink], circuits: Iterator[int]) -> None:
        self.flow, self.preference = flow, flow.preference
        self.multipath: MultipathController
        self.meter = _RateMeter()
        self.is_split = len(flow.paths) > 1
        self.senders = [_PathState(self, n, next(circuits), links) for n in range(len(flow.paths))]


class _PathState:
    """One path of a simulated flow, from the source to the sink."""

    def __init__(
        self, source: _FlowState, lane: int, circuit: int, links: dict[str, FluidLink]
    ) -> None:
        self.source, self.lane, self.circuit = source, lane, circuit
        path = source.flow.paths[lane]
        self.out = [links[link.label] for link in path]
        self.back = [links[link.reverse_label] for link in reversed(path)]
        self.back_is_plain = all(link.is_plain for link in self.back)
        self.back_s = sum(link.delay_s for link in self.back)
        self.route_bytes = len(route_body(path, 1, source.flow.name))
        self.controller: RateController
        self.rate_bps = 0.0
        self.counter: PacketCounter | None = None
        self.running = False
        self.timer_s = math.inf
        self.released_bps = 0.0
        self.releases = 0
        self.rates_bps = [0.0] * len(self.out)
        """This path's rate into each of its links."""
        self.passed_bps = [0.0] * len(self.out)
        self.lost_bps = [0.0] * len(self.out)
        """This path's rate out of each emulated link, and the rate that it loses there."""
        self.meter = _RateMeter() if source.is_split else source.meter


class _QueueState:
    """The data in one rate-limited link's queue, by path and hop."""

    def __init__(self, window_s: float) -> None:
        self.window_s = window_s
        self.data: FlowQueue[tuple[_PathState, int]] = FlowQueue()
        self.leaving: dict[tuple[_PathState, int], tuple[float, float]] = {}
        """The bits that were delivered and lost in the last window."""
        self.is_running = False


class Engine:
    """Holds the simulated links and flows, and runs their events in time order."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.traces = Traces.of(scenario)
        self.now = 0.0
        self._network: Network = scenario.network
        self._rng = random.Random(seed)
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = itertools.count()
        self._links = {
            label: FluidLink(self._network, link, self._rng)
            for label, link in self._network.links.items()
        }
        for label, link in self._network.links.items():
            self._links[label].reverse = self._links[link.reverse_label]
        self._queues = {
            self._links[label]: _QueueState(window_s)
            for label, window_s in queue_windows_s(scenario).items()
        }
        circuits = itertools.count()
        self._flows = {
            flow.name: _FlowState(flow, self._links, circuits) for flow in scenario.flows
        }
        self._totals = np.zeros((len(self._links), 2))
        self._sampled = 0
        for event in scenario.events:
            self._at(event.at_s, self._apply, event)
        for source in self._flows.values():
            # No two hosts act at the very same instant.
            start_s = source.flow.start_s + self._rng.uniform(0, 1e-3)
            self._at(min(start_s, source.flow.stop_s), self._start, source)
            self._at(source.flow.stop_s, self._stop, source)

    @property
    def queue_delays(self) -> QueueDelays:
        return {label: link.queue_delays for label, link in self._links.items()}

    def _at(self, time_s: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._events, (time_s, next(self._order), action, arguments))

    def run_sample(self) -> None:
        """Run to the end of the next sample, and record it."""
        end_s = float(self.traces.times_s[self._sampled])
        events, pop = self._events, heapq.heappop
        last_s = end_s - 1e-9
        while events and events[0][0] < last_s:
            self.now, _, action, arguments = pop(events)
            action(*arguments)
        self._record(end_s)
        self._sampled += 1

    def _apply(self, event: CapacityEvent | WeightEvent) -> None:
        if isinstance(event, CapacityEvent):
            self._links[event.link].change(event, self.now)
            return
        source = self._flows[event.flow]
        source.preference = dataclasses.replace(source.preference, weight=event.weight)
        if source.senders[0].running:
            source.multipath.change_demand(source.preference.demand(self._network.unit_bps))
            self._apply_rates(source)

    def _start(self, source: _FlowState) -> None:
        network, algorithm = self._network, self._network.control.algorithm
        demand = source.preference.demand(network.unit_bps)
        source.multipath = MultipathController(
            algorithm, demand, network.unit_bps, network.packet_size
        )
        for sender in source.senders:
            source.multipath.add(sender.circuit, sender.route_bytes, self.now)
            sender.controller = source.multipath.controllers[sender.lane]
            # A flow with a choice of paths takes their losses into account.
            if algorithm.marks or (source.is_split and not all(k.is_plain for k in sender.out)):
                sender.counter = PacketCounter(sender.circuit, network.packet_size, self._rng)
            sender.running, sender.timer_s = True, self.now
        for sender in source.senders:
            self._probe(sender, self.now)

    def _stop(self, source: _FlowState) -> None:
        for meter in (source.meter, *(sender.meter for sender in source.senders)):
            meter.allowed.set(None, self.now)
            meter.price.set(None, self.now)
        for sender in source.senders:
            sender.running, sender.rate_bps = False, 0.0
            is_plain = all(link.is_plain for link in sender.out)
            for attempt in range(1 if is_plain else CLOSING_PROBES):
                self._at(self.now + attempt * sender.controller.closing_gap_s, self._close, sender)

    def _close(self, sender: _PathState) -> None:
        self._release(sender, sender.controller.probe(self.now, closing=True))

    def _probe(self, sender: _PathState, due_s: float) -> None:
        if not sender.running or due_s != sender.timer_s:
            return
        controller = sender.controller
        if self.now >= controller.deadline_s:
            source = sender.source
            probe = source.multipath.probe(sender.lane, self.now)
            rate_bps = controller.rate_bps if source.multipath.paths[sender.lane].up else 0.0
            # A source that gets no echoes backs off, or stops using the path.
            backs_off, sender.rate_bps = rate_bps != sender.rate_bps, rate_bps
            self._release(sender, probe)
            if backs_off or source.meter.allowed.value is None:
                self._apply_rates(source)
        sender.timer_s = due_s = controller.deadline_s
        self._at(due_s, self._probe, sender, due_s)

    def _release(self, sender: _PathState, probe: Probe | None) -> None:
        sender.releases += 1
        if sender.counter:
            sender.counter.release(sender.releases, sender.released_bps, self.now)
        sender.released_bps = sender.rate_bps
        self._forward(sender, 0, sender.releases, sender.released_bps, probe)

    def _forward(
        self,
        sender: _PathState,
        hop: int,
        release: int,
        rate_bps: float | None,
        probe: Probe | None,
    ) -> None:
        """Take a release across one link. Its rate is None once the data has parted from it."""
        now, link = self.now, sender.out[hop]
        if rate_bps is not None:
            self._set_inflow(sender, hop, rate_bps)
        if probe:
            pricer = link.pricer
            if pricer.declare(probe, now):
                link.update_price(now)
            pricer.stamp(probe, now)
            link.carry_control(PROBE_HEADER_BYTES + 4 * len(probe.hints) + sender.route_bytes, now)
            if pricer.deadline_s < link.timer_s:
                self._arm(link)
        if link.is_plain:
            delay_s = link.delay_s
        else:
            delay_s, survives = link.cross(now, is_packet=probe is not None)
            rate_bps, probe = None, probe if survives else None
            if not link.has_queue:
                self._pass_unqueued(sender, hop)
            if not (probe or sender.counter):
                return
        if sender.counter:
            sender.counter.cross(release, link)
        hop += 1
        action = self._forward if hop < len(sender.out) else self._deliver
        event = (now + delay_s, next(self._order), action, (sender, hop, release, rate_bps, probe))
        heapq.heappush(self._events, event)

    def _set_inflow(self, sender: _PathState, hop: int, rate_bps: float) -> None:
        change_bps = rate_bps - sender.rates_bps[hop]
        if abs(change_bps) <= _NEGLIGIBLE * rate_bps:
            return
        now, link = self.now, sender.out[hop]
        link.advance(now)
        link.inflow_bps = max(0.0, link.inflow_bps + change_bps)
        sender.rates_bps[hop] = rate_bps
        if link.has_queue:
            queue = self._queues[link]
            if not queue.is_running:
                queue.is_running = True
                self._at(now + queue.window_s, self._serve, link, queue)
            queue.data.set_inflow((sender, hop), rate_bps, now)

    def _carry(self, sender: _PathState, hop: int, rate_bps: float) -> None:
        """A path's data reaches a link, or the sink, at a new rate."""
        if hop == len(sender.out):
            self._receive(sender, rate_bps)
            return
        self._set_inflow(sender, hop, rate_bps)
        if not sender.out[hop].has_queue:
            self._pass_unqueued(sender, hop)

    def _pass_unqueued(self, sender: _PathState, hop: int) -> None:
        link, rate_bps = sender.out[hop], sender.rates_bps[hop]
        passed_bps = rate_bps * link.passing
        self._pass_on(sender, hop, passed_bps, rate_bps - passed_bps, link.delay_s)

    def _serve(self, link: FluidLink, queue: _QueueState) -> None:
        """Pass on what left a queue in the window that has just ended, over the next window."""
        window_s = queue.window_s
        queue.data.enqueue(*link.end_window(self.now), self.now)
        leaving = queue.data.dequeue(link.backlog_bits)
        # The window has delayed the data already, so it counts towards the link's delay.
        delay_s = max(0.0, link.delay_s - window_s)
        changes = dict.fromkeys(queue.leaving, (0.0, 0.0)) | leaving
        for (sender, hop), (passed_bits, lost_bits) in changes.items():
            self._pass_on(sender, hop, passed_bits / window_s, lost_bits / window_s, delay_s)
        queue.leaving = leaving
        queue.is_running = bool(leaving) or not queue.data.is_idle
        if queue.is_running:
            self._at(self.now + window_s, self._serve, link, queue)

    def _pass_on(
        self, sender: _PathState, hop: int, passed_bps: float, lost_bps: float, delay_s: float
    ) -> None:
        if abs(passed_bps - sender.passed_bps[hop]) > _NEGLIGIBLE * passed_bps:
            sender.passed_bps[hop] = passed_bps
            self._at(self.now + delay_s, self._carry, sender, hop + 1, passed_bps)
        if lost_bps != sender.lost_bps[hop]:
            sender.lost_bps[hop] = lost_bps
            sender.meter.lost.set(sum(sender.lost_bps), self.now)
            if (source := sender.source).is_split:
                source.meter.lost.set(
                    sum([sum(each.lost_bps) for each in source.senders]), self.now
                )

    def _receive(self, sender: _PathState, rate_bps: float) -> None:
        sender.meter.received.set(rate_bps, self.now)
        if (source := sender.source).is_split:
            total_bps = sum([each.meter.received.value or 0.0 for each in source.senders])
            source.meter.received.set(total_bps, self.now)

    def _deliver(
        self,
        sender: _PathState,
        hop: int,
        release: int,
        rate_bps: float | None,
        probe: Probe | None,
    ) -> None:
        now = self.now
        if rate_bps is not None:
            self._receive(sender, rate_bps)
        receipt = sender.counter.deliver(release) if sender.counter else b""
        if not probe:
            return
        probe.body = receipt
        # An echo only adds load to the links on its way back, so its whole trip is computed at
        # once.
        delay_s = sender.back_s if sender.back_is_plain else 0.0
        for link in sender.back:
            link.carry_control(ECHO_BYTES, now)
            if link.pricer.deadline_s < link.timer_s:
                self._arm(link)
            if not sender.back_is_plain:
                crossing_s, survives = link.cross(now)
                delay_s += crossing_s
                if not survives:
                    return
        self._at(now + delay_s, self._echo, sender, probe)

    def _echo(self, sender: _PathState, echo: Probe) -> None:
        if sender.running and sender.source.multipath.on_echo(sender.lane, echo, self.now):
            self._apply_rates(sender.source)

    def _apply_rates(self, source: _FlowState) -> None:
        """Apply the rates and probe deadlines that a flow's controller has just set."""
        now, multipath = self.now, source.multipath
        source.meter.allowed.set(multipath.rate_bps, now)
        source.meter.price.set(multipath.price, now)
        for sender in source.senders:
            controller, path = sender.controller, multipath.paths[sender.lane]
            sender.rate_bps = rate_bps = controller.rate_bps if path.up else 0.0
            if source.is_split:
                sender.meter.allowed.set(rate_bps, now)
                sender.meter.price.set(path.price if path.up else None, now)
            due_s = max(now, controller.deadline_s)
            if due_s < sender.timer_s:
                sender.timer_s = due_s
                self._at(due_s, self._probe, sender, due_s)
            change_bps = abs(rate_bps - sender.released_bps)
            if due_s - now > _SOON_S and change_bps > _SIGNIFICANT_CHANGE * sender.released_bps:
                self._release(sender, None)

    def _arm(self, link: FluidLink) -> None:
        link.timer_s = link.pricer.deadline_s
        if link.timer_s < math.inf:
            self._at(link.timer_s, self._tick, link, link.timer_s)

    def _tick(self, link: FluidLink, due_s: float) -> None:
        if due_s == link.timer_s:
            if self.now >= link.pricer.deadline_s:
                link.update_price(self.now)
            self._arm(link)

    def _record(self, end_s: float) -> None:
        sample, sample_s = self._sampled, self._network.sample_s
        flows, links = self.traces.flows, self.traces.links
        path_rows = itertools.count()
        for row, source in enumerate(self._flows.values()):
            flow = source.flow
            is_active = flow.start_s < end_s - 1e-9 and flow.stop_s > end_s - sample_s + 1e-9
            source.meter.record(flows, row, sample, is_active, end_s)
            if is_active:
                flows[SWING_COLUMN][row, sample] = source.meter.allowed.deviation
            for sender in source.senders if source.is_split else ():
                sender.meter.record(self.traces.paths, next(path_rows), sample, is_active, end_s)
        packet_bits = 8 * self._network.packet_size
        for link in self._links.values():
            link.advance(end_s)
        totals = np.array(
            [(link.offered_bits, link.dropped_bits // packet_bits) for link in self._links.values()]
        )
        offered_bits, dropped = (totals - self._totals).T
        self._totals = totals
        links["load_bps"][:, sample] = offered_bits / sample_s
        links["dropped"][:, sample] = dropped
        links["price"][:, sample] = [link.pricer.price for link in self._links.values()]
        links["learnt_bps"][:, sample] = [link.learnt_bps for link in self._links.values()]
        links["queue_ms"][:, sample] = [link.queue_s() * 1e3 for link in self._links.values()]
