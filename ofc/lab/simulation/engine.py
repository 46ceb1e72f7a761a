"""Runs the daemon's pricers and the client's governors on a virtual clock.

Probes and echoes are events that cross each link in turn. Data is a rate: a flow's latest rate
travels down its path with every probe, and by itself when it changes between probes.
"""

import dataclasses
import heapq
import itertools
import math
import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ofc.lab.simulation.fluid import FluidLink
from ofc.lab.simulation.tally import Tally
from ofc.lab.traces import SWING_COLUMN, Series, Traces
from ofcproto.averages import TimeMean
from ofcproto.control.multipath import MultipathController
from ofcproto.control.rate_controller import CLOSING_PROBES, ECHO_BYTES, RateController
from ofcproto.model.network import Network, route_body
from ofcproto.model.scenario import CapacityEvent, Flow, Scenario, WeightEvent
from ofcproto.wire.packets import PROBE_HEADER_BYTES, Probe

# A smaller change of rate, or one that a probe will carry sooner than this, waits for that probe.
_NOTABLE = 0.002
_SOON_S = 0.004
_NEGLIGIBLE = 1e-5


class _Meter:
    """What a flow or a path is allowed, pays and delivers."""

    def __init__(self) -> None:
        self.allowed, self.price, self.received = TimeMean(), TimeMean(), TimeMean()
        self.received.set(0.0, 0.0)

    def record(self, series: Series, row: int, sample: int, is_active: bool, now: float) -> None:
        received_bps = self.received.take(now)
        if is_active:
            series["allowed_bps"][row, sample] = self.allowed.take(now) or 0.0
            series["received_bps"][row, sample] = received_bps
            series["price"][row, sample] = self.price.take(now)


class _Host:
    """A flow, from its source to its sink."""

    def __init__(self, flow: Flow, links: dict[str, FluidLink], circuits: Iterator[int]) -> None:
        self.flow, self.preference = flow, flow.preference
        self.multipath: MultipathController
        self.meter = _Meter()
        self.is_split = len(flow.paths) > 1
        self.senders = [_Sender(self, n, next(circuits), links) for n in range(len(flow.paths))]


class _Sender:
    """One of a flow's paths."""

    def __init__(self, host: _Host, lane: int, circuit: int, links: dict[str, FluidLink]) -> None:
        self.host, self.lane, self.circuit = host, lane, circuit
        path = host.flow.paths[lane]
        self.out = [links[link.label] for link in path]
        self.back = [links[link.reverse_label] for link in reversed(path)]
        self.back_is_plain = all(link.is_plain for link in self.back)
        self.back_s = sum(link.delay_s for link in self.back)
        self.route_bytes = len(route_body(path, 1, host.flow.name))
        self.controller: RateController
        self.rate_bps = 0.0
        self.tally: Tally | None = None
        self.running = False
        self.timer_s = math.inf
        self.released_bps = 0.0
        self.releases = 0
        self.rates_bps = [0.0] * len(self.out)
        """What enters each link."""
        self.latest = [0] * (len(self.out) + 1)
        """The release that each place has seen last, since jitter can reorder them."""
        self.meter = _Meter() if host.is_split else host.meter


class Engine:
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
        circuits = itertools.count()
        self._hosts = {flow.name: _Host(flow, self._links, circuits) for flow in scenario.flows}
        self._totals = np.zeros((len(self._links), 2))
        self._sampled = 0
        for event in scenario.events:
            self._at(event.at_s, self._apply, event)
        for host in self._hosts.values():
            # No two hosts act at the very same instant.
            start_s = host.flow.start_s + self._rng.uniform(0, 1e-3)
            self._at(min(start_s, host.flow.stop_s), self._start, host)
            self._at(host.flow.stop_s, self._stop, host)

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
        host = self._hosts[event.flow]
        host.preference = dataclasses.replace(host.preference, weight=event.weight)
        if host.senders[0].running:
            host.multipath.change_demand(host.preference.demand(self._network.unit_bps))
            self._follow(host)

    def _start(self, host: _Host) -> None:
        network, algorithm = self._network, self._network.control.algorithm
        demand = host.preference.demand(network.unit_bps)
        host.multipath = MultipathController(
            algorithm, demand, network.unit_bps, network.packet_size
        )
        for sender in host.senders:
            host.multipath.add(sender.circuit, sender.route_bytes, self.now)
            sender.controller = host.multipath.controllers[sender.lane]
            # A flow with a choice of paths takes their losses into account.
            if algorithm.marks or (host.is_split and not all(k.is_plain for k in sender.out)):
                sender.tally = Tally(sender.circuit, network.packet_size, self._rng)
            sender.running, sender.timer_s = True, self.now
        for sender in host.senders:
            self._probe(sender, self.now)
            self._refresh(sender, min(link.refresh_s for link in sender.out))

    def _refresh(self, sender: _Sender, every_s: float) -> None:
        """What a trace lets through changes even while what is sent does not."""
        if sender.running and every_s < math.inf:
            self._release(sender, None)
            self._at(self.now + every_s, self._refresh, sender, every_s)

    def _stop(self, host: _Host) -> None:
        for meter in (host.meter, *(sender.meter for sender in host.senders)):
            meter.allowed.set(None, self.now)
            meter.price.set(None, self.now)
        for sender in host.senders:
            sender.running, sender.rate_bps = False, 0.0
            is_plain = all(link.is_plain for link in sender.out)
            for attempt in range(1 if is_plain else CLOSING_PROBES):
                self._at(self.now + attempt * sender.controller.closing_gap_s, self._close, sender)

    def _close(self, sender: _Sender) -> None:
        self._release(sender, sender.controller.probe(self.now, closing=True))

    def _probe(self, sender: _Sender, due_s: float) -> None:
        if not sender.running or due_s != sender.timer_s:
            return
        controller = sender.controller
        if self.now >= controller.deadline_s:
            host = sender.host
            probe = host.multipath.probe(sender.lane, self.now)
            rate_bps = controller.rate_bps if host.multipath.paths[sender.lane].up else 0.0
            # A source that hears nothing backs off, or leaves the path.
            backs_off, sender.rate_bps = rate_bps != sender.rate_bps, rate_bps
            self._release(sender, probe)
            if backs_off or host.meter.allowed.value is None:
                self._follow(host)
        sender.timer_s = due_s = controller.deadline_s
        self._at(due_s, self._probe, sender, due_s)

    def _release(self, sender: _Sender, probe: Probe | None) -> None:
        sender.releases += 1
        if sender.tally:
            sender.tally.release(sender.releases, sender.released_bps, self.now)
        sender.released_bps = sender.rate_bps
        self._forward(sender, 0, sender.releases, sender.released_bps, probe)

    def _forward(
        self, sender: _Sender, hop: int, release: int, rate_bps: float, probe: Probe | None
    ) -> None:
        now, link = self.now, sender.out[hop]
        if release > sender.latest[hop]:
            sender.latest[hop] = release
            change_bps = rate_bps - sender.rates_bps[hop]
            if abs(change_bps) > _NEGLIGIBLE * rate_bps:
                link.advance(now)
                link.inflow_bps = max(0.0, link.inflow_bps + change_bps)
                sender.rates_bps[hop] = rate_bps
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
            delay_s, passing, survives = link.cross(now, is_packet=probe is not None)
            rate_bps *= passing
            probe = probe if survives else None
        if sender.tally:
            sender.tally.cross(release, link)
        hop += 1
        action = self._forward if hop < len(sender.out) else self._deliver
        event = (now + delay_s, next(self._order), action, (sender, hop, release, rate_bps, probe))
        heapq.heappush(self._events, event)

    def _deliver(
        self, sender: _Sender, hop: int, release: int, rate_bps: float, probe: Probe | None
    ) -> None:
        now = self.now
        if release > sender.latest[hop]:
            sender.latest[hop] = release
            sender.meter.received.set(rate_bps, now)
            if (host := sender.host).is_split:
                total_bps = sum([each.meter.received.value or 0.0 for each in host.senders])
                host.meter.received.set(total_bps, now)
        receipt = sender.tally.deliver(release) if sender.tally else b""
        if not probe:
            return
        probe.body = receipt
        # An echo's whole journey is settled now, as it changes nothing on the way but the load.
        delay_s = sender.back_s if sender.back_is_plain else 0.0
        for link in sender.back:
            link.carry_control(ECHO_BYTES, now)
            if link.pricer.deadline_s < link.timer_s:
                self._arm(link)
            if not sender.back_is_plain:
                crossing_s, _, survives = link.cross(now)
                delay_s += crossing_s
                if not survives:
                    return
        self._at(now + delay_s, self._echo, sender, probe)

    def _echo(self, sender: _Sender, echo: Probe) -> None:
        if sender.running and sender.host.multipath.on_echo(sender.lane, echo, self.now):
            self._follow(sender.host)

    def _follow(self, host: _Host) -> None:
        """Take up a flow's new rates and deadlines."""
        now, multipath = self.now, host.multipath
        host.meter.allowed.set(multipath.rate_bps, now)
        host.meter.price.set(multipath.price, now)
        for sender in host.senders:
            controller, path = sender.controller, multipath.paths[sender.lane]
            sender.rate_bps = rate_bps = controller.rate_bps if path.up else 0.0
            if host.is_split:
                sender.meter.allowed.set(rate_bps, now)
                sender.meter.price.set(path.price if path.up else None, now)
            due_s = max(now, controller.deadline_s)
            if due_s < sender.timer_s:
                sender.timer_s = due_s
                self._at(due_s, self._probe, sender, due_s)
            change_bps = abs(rate_bps - sender.released_bps)
            if due_s - now > _SOON_S and change_bps > _NOTABLE * sender.released_bps:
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
        for row, host in enumerate(self._hosts.values()):
            flow = host.flow
            is_active = flow.start_s < end_s - 1e-9 and flow.stop_s > end_s - sample_s + 1e-9
            host.meter.record(flows, row, sample, is_active, end_s)
            if is_active:
                flows[SWING_COLUMN][row, sample] = host.meter.allowed.deviation
            for sender in host.senders if host.is_split else ():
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
