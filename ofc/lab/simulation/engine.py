"""The event loop that runs the daemon's pricers and the client's rate controllers.

Probes and echoes are events that cross each link in turn. Data is a fluid, known by its rate. A
release is an event that carries a path's latest rate down the path. Every probe is one, and a rate
that changes between probes gets a release of its own.
"""

import gc
import heapq
import itertools
import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from ofc.lab.results.traces import Traces
from ofc.lab.scenarios.sizes import size_bits
from ofc.lab.simulation.data_plane import DataPlane
from ofc.lab.simulation.flow_recorder import FlowRecorder
from ofc.lab.simulation.packet_counter import PacketCounter
from ofc.lab.simulation.states import FlowState, PathState
from ofc.lab.simulation.transfer import Transfer
from ofcproto.flow.multipath import MultipathController
from ofcproto.flow.rate_controller import CLOSING_PROBES, ECHO_BYTES, RECEIPT_GAP_S
from ofcproto.model.scenario import CapacityEvent, Flow, PreferenceEvent, Scenario
from ofcproto.pricing.revision import Reviser
from ofcproto.timers import TICK_S
from ofcproto.wire.packets import PROBE_HEADER_BYTES, Probe

# A rate change waits for the next probe if it is below this share, or the probe is due this soon.
_SIGNIFICANT_CHANGE = 0.002
_SOON_S = 0.004
# A flow's state has cycles, so the garbage collector runs after each batch of ended flows.
_COLLECT_FLOWS = 10_000


class Engine(DataPlane):
    """Runs the flows' sources, probes and echoes, and records each sample."""

    def __init__(self, scenario: Scenario, seed: int, windows_s: Mapping[str, float]) -> None:
        self.traces = Traces.of(scenario, may_pool=True)
        super().__init__(scenario, seed, windows_s)
        tick_scale = self._network.control.algorithm.tick_scale
        self._receipt_gap_s, self._soon_s = RECEIPT_GAP_S * tick_scale, _SOON_S * tick_scale
        for label, price in scenario.initial.prices.items():
            self._links[label].pricer.start_from(price)
        self._initial_rates_bps = scenario.initial.rates_bps
        self._totals = np.zeros((len(self._links), 2))
        self._sampled = self._retired = 0
        self._circuits = itertools.count()
        self._recorder = FlowRecorder(self.traces, self._network.sample_s)
        self._ends_s: dict[str, float] = {}
        for flow in scenario.listed_flows:
            self._add(flow)
        for event in scenario.events:
            if isinstance(event, CapacityEvent | PreferenceEvent):
                self._at(event.at_s, self._apply, event)
        for change in scenario.impairments():
            self._at(change.at_s, self._impair, change)
        for source in self._flows.values():
            # No two hosts act at the very same instant. A flow with a size is timed from its start,
            # so it must not be late.
            late_s = 0.0 if source.flow.size_bytes else self._rng.uniform(0, TICK_S * tick_scale)
            self._at(min(source.flow.start_s + late_s, source.flow.stop_s), self._start, source)
            self._at(source.flow.stop_s, self._stop, source)
        for flow in scenario.flows:
            if flow.workload:
                self._at(flow.start_s, self._arrive, flow)

    @property
    def ends_s(self) -> dict[str, float]:
        """When each flow with a size was complete, if that was before its stop."""
        return self._ends_s | {
            name: source.end_s
            for name, source in self._flows.items()
            if source.transfer and source.transfer.receipt(self.now)[1]
            if source.end_s < source.flow.stop_s
        }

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

    def _add(self, flow: Flow) -> FlowState:
        since_s = self._sampled * self._network.sample_s
        source = FlowState(flow, self._network, self._links, self._circuits, since_s)
        self._flows[flow.name] = source
        return source

    def _arrive(self, flow: Flow) -> None:
        self._start(self._add(flow))

    def _retire(self, source: FlowState) -> None:
        del self._flows[source.flow.name]
        if source.end_s < source.flow.stop_s:
            self._ends_s[source.flow.name] = source.end_s
        self._retired += 1
        if self._retired % _COLLECT_FLOWS == 0:
            gc.collect()

    def _apply(self, event: CapacityEvent | PreferenceEvent) -> None:
        if isinstance(event, CapacityEvent):
            self._links[event.link].change(event, self.now)
            self._watch_queue(self._links[event.link])
            return
        source = self._flows[event.flow]
        source.preference = event.preference
        if source.senders[0].running:
            source.multipath.change_demand(source.preference.demand(self._network.unit_bps))
            self._apply_rates(source)

    def _start(self, source: FlowState) -> None:
        network, algorithm = self._network, source.flow.algorithm(self._network)
        demand = source.preference.demand(network.unit_bps)
        source.multipath = MultipathController(
            algorithm, demand, network.unit_bps, network.packet_size
        )
        if source.flow.size_bytes:
            source.transfer = Transfer(size_bits(source.flow, network), 8 * network.packet_size)
        for sender in source.senders:
            source.multipath.add(sender.circuit, sender.route_bytes, self.now)
            sender.controller = source.multipath.controllers[sender.lane]
            # A flow with a choice of paths takes their losses into account.
            if algorithm.marks or (source.is_split and not all(k.is_plain for k in sender.out)):
                sender.counter = PacketCounter(sender.circuit, network.packet_size, self._rng)
            sender.running, sender.timer_s = True, self.now
        if rates_bps := self._initial_rates_bps.get(source.flow.name):
            source.multipath.start_from(rates_bps)
        for sender in source.senders:
            self._probe(sender, self.now)

    def _stop(self, source: FlowState) -> None:
        if not source.senders[0].running:
            return
        for meter in (source.meter, *(sender.meter for sender in source.senders)):
            meter.allowed.set(None, self.now)
            meter.price.set(None, self.now)
        for sender in source.senders:
            sender.running, sender.rate_bps = False, 0.0
            is_plain = all(link.is_plain for link in sender.out)
            for attempt in range(1 if is_plain else CLOSING_PROBES):
                self._at(self.now + attempt * sender.controller.closing_gap_s, self._close, sender)

    def _close(self, sender: PathState) -> None:
        self._release(sender, sender.controller.probe(self.now, closing=True))

    def _probe(self, sender: PathState, due_s: float) -> None:
        if not sender.running or due_s != sender.timer_s:
            return
        controller = sender.controller
        source = sender.source
        if self.now >= controller.deadline_s:
            probe = source.multipath.probe(sender.lane, self.now)
            rate_bps = sender.allowed_bps
            # A source that gets no echoes backs off, or stops using the path.
            backs_off, sender.rate_bps = rate_bps != sender.rate_bps, rate_bps
            self._release(sender, probe)
            if backs_off or source.meter.allowed.value is None:
                self._apply_rates(source)
        if source.transfer and source.transfer.is_waiting:
            controller.probe_within(self._receipt_gap_s)
        sender.timer_s = due_s = controller.deadline_s
        self._at(due_s, self._probe, sender, due_s)

    def _release(self, sender: PathState, probe: Probe | None) -> None:
        sender.releases += 1
        if sender.counter:
            sender.counter.release(sender.releases, sender.released_bps, self.now)
        transfer = sender.source.transfer
        sender.released_bps = 0.0 if transfer and transfer.is_waiting else sender.rate_bps
        if transfer:
            transfer.sent.set(sum([each.released_bps for each in sender.source.senders]), self.now)
            self._watch_transfer(sender.source, transfer)
        self._forward(sender, 0, sender.releases, sender.released_bps, probe)

    def _watch_transfer(self, source: FlowState, transfer: Transfer) -> None:
        if not transfer.is_waiting and transfer.runs_out_s < transfer.timer_s:
            transfer.timer_s = due_s = max(self.now, transfer.runs_out_s)
            self._at(due_s, self._run_out, source, transfer, due_s)

    def _run_out(self, source: FlowState, transfer: Transfer, due_s: float) -> None:
        """Once a flow has sent its size, it sends no more and asks the sink for a receipt."""
        if due_s != transfer.timer_s or not source.senders[0].running:
            return
        transfer.timer_s = math.inf
        if transfer.runs_out_s > self.now:
            self._watch_transfer(source, transfer)
            return
        transfer.is_waiting = True
        for sender in source.senders:
            sender.controller.deadline_s = sender.timer_s = self.now
            self._probe(sender, self.now)

    def _forward(
        self, sender: PathState, hop: int, release: int, rate_bps: float | None, probe: Probe | None
    ) -> None:
        """Take a release across one link. Its rate is None once the data has parted from it."""
        now, link = self.now, sender.out[hop]
        if rate_bps is not None:
            self._set_inflow(sender, hop, rate_bps)
        if probe:
            pricer, probe.traffic_class = link.pricer, sender.source.flow.traffic_class
            if pricer.declare(probe, now):
                link.update_price(now)
            pricer.stamp(probe, now)
            sender.classify(hop)
            link.carry_control(PROBE_HEADER_BYTES + 4 * len(probe.hints) + sender.route_bytes, now)
            if link.reviser and probe.revisable:
                back = partial(self._send_back, sender, sender.back.index(link.reverse) + 1)
                loop_s = 2 * sum([each.delay_s for each in sender.before + sender.out[:hop]])
                link.reviser.on_probe(probe, [(pricer, probe.circuit)], back, loop_s, now)
            if link.deadline_s < link.timer_s:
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

    def _deliver(
        self, sender: PathState, hop: int, release: int, rate_bps: float | None, probe: Probe | None
    ) -> None:
        now = self.now
        if rate_bps is not None:
            self._receive(sender, rate_bps)
        receipt = sender.counter.deliver(release) if sender.counter else b""
        if not probe:
            return
        probe.body = receipt
        if transfer := sender.source.transfer:
            sender.receipts[probe.number] = transfer.receipt(now)
        self._send_back(sender, 0, probe, now)

    def _send_back(self, sender: PathState, start: int, echo: Probe, now: float) -> None:
        """Take an echo to the next daemon that may revise it, or to the source.

        It only adds load to the links on its way, so that whole stretch is computed at once.
        """
        delay_s = 0.0
        for index, link in enumerate(sender.back[start:], start + 1):
            link.carry_control(ECHO_BYTES, now)
            if link.pricer.deadline_s < link.timer_s:
                self._arm(link)
            if sender.back_is_plain:
                crossing_s, survives = link.delay_s, True
            else:  # a revision is sent while one link advances, which must not advance another
                crossing_s, survives = link.fate() if echo.revised else link.cross(now)
            delay_s += crossing_s
            if not survives:
                return
            if link.reverse.reviser:
                self._at(now + delay_s, self._revise, sender, index, link.reverse.reviser, echo)
                return
        self._at(now + delay_s, self._echo, sender, echo)

    def _revise(self, sender: PathState, index: int, reviser: Reviser, echo: Probe) -> None:
        if not reviser.on_echo(echo, self.now):
            self._send_back(sender, index, echo, self.now)

    def _echo(self, sender: PathState, echo: Probe) -> None:
        source = sender.source
        if not sender.running:
            return
        if echo.revised:
            source.multipath.on_revision(sender.lane, echo)
            self._apply_rates(source)
            return
        receipt = sender.receipts.pop(echo.number, None)
        if not source.multipath.on_echo(sender.lane, echo, self.now):
            return
        self._apply_rates(source)
        if source.transfer and receipt:
            lost_bits, is_complete = receipt
            if is_complete:
                self._stop(source)
            elif source.transfer.on_loss(lost_bits, self.now):
                for each in source.senders:
                    self._release(each, None)

    def _apply_rates(self, source: FlowState) -> None:
        """Apply the rates and probe deadlines that a flow's controller has just set."""
        now, multipath = self.now, source.multipath
        source.meter.allowed.set(multipath.rate_bps, now)
        source.meter.price.set(multipath.price, now)
        for sender in source.senders:
            controller, path = sender.controller, multipath.paths[sender.lane]
            sender.rate_bps = rate_bps = sender.allowed_bps
            if source.is_split:
                sender.meter.allowed.set(rate_bps, now)
                sender.meter.price.set(path.price if path.up else None, now)
            if source.transfer and source.transfer.is_waiting:
                controller.probe_within(self._receipt_gap_s)
            due_s = max(now, controller.deadline_s)
            if due_s < sender.timer_s:
                sender.timer_s = due_s
                self._at(due_s, self._probe, sender, due_s)
            change_bps = abs(rate_bps - sender.released_bps)
            if (
                due_s - now > self._soon_s
                and change_bps > _SIGNIFICANT_CHANGE * sender.released_bps
            ):
                self._release(sender, None)

    def _record(self, end_s: float) -> None:
        sample, sample_s = self._sampled, self._network.sample_s
        links = self.traces.links
        self._recorder.record(self._flows.values(), sample, end_s)
        for source in list(self._flows.values()):
            if source.flow.workload and source.is_over(end_s):
                self._retire(source)
        packet_bits = 8 * self._network.packet_size
        for link in self._links.values():
            link.advance(end_s)
            if link.reviser:
                link.reviser.expire(end_s)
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
