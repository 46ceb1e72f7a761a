"""The simulated links, their timers and queues, and the fluid that crosses them.

Over a link with an emulated rate, loss or jitter, data parts from the release, which may be delayed
or lost by itself. A link with a queue passes on what each path delivered in the last short window.
That delays the data, so a link that flows with a size cross uses windows only while data waits.
"""

import heapq
import itertools
import math
import random
from collections.abc import Callable, Mapping
from typing import Any

from ofc.lab.results.totals import QueueDelays
from ofc.lab.simulation.flow_queue import FlowQueue
from ofc.lab.simulation.fluid import FluidLink
from ofc.lab.simulation.states import FlowState, PathState, QueueState
from ofcproto.model.capacities import all_resources
from ofcproto.model.scenario import Impairment, Scenario

_NEGLIGIBLE = 1e-5


class DataPlane:
    """Carries each change of a path's rate from link to link, as events in time order."""

    def __init__(self, scenario: Scenario, seed: int, windows_s: Mapping[str, float]) -> None:
        """`windows_s` says how often each queue passes data on."""
        self.now = 0.0
        self._network = network = scenario.network
        self._rng = random.Random(seed)
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = itertools.count()
        changing = {change.link for change in scenario.impairments()}
        self._links = {
            label: FluidLink(network, link, self._rng, label in changing)
            for label, link in all_resources(network).items()
        }
        for label, link in network.links.items():
            self._links[label].reverse = self._links[link.reverse_label]
        timed = {label for flow in scenario.flows if flow.size_bytes for label in flow.labels}
        self._queues = {
            link: QueueState(window_s, label in timed and not link.is_traced)
            for label, window_s in windows_s.items()
            for link in [self._links[label]]
        }
        self._flows: dict[str, FlowState] = {}
        """The listed flows, and those of the workloads from their arrival until they are over."""

    @property
    def queue_delays(self) -> QueueDelays:
        for link, queue in self._queues.items():
            if queue.is_bypassed:
                link.end_window(self.now, waited=False)
        return {label: link.queue_delays for label, link in self._links.items()}

    def _at(self, time_s: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._events, (time_s, next(self._order), action, arguments))

    def _impair(self, change: Impairment) -> None:
        link = self._links[change.link]
        before_s = self._onward_delay_s(link)
        link.impair(change, self.now)
        after_s = self._onward_delay_s(link)
        for sender in (each for source in self._flows.values() for each in source.stretches):
            if link not in sender.out:
                continue
            hop = sender.out.index(link)
            # A longer delay leaves a gap in the data, and a shorter one makes it overlap.
            if (passed_bps := sender.passed_bps[hop]) and after_s != before_s:
                self._send_change(sender, hop, -passed_bps, before_s)
                self._send_change(sender, hop, passed_bps, after_s)
            if not link.has_queue or self._queues[link].is_bypassed:
                self._pass_unqueued(sender, hop)

    def _set_inflow(self, sender: PathState, hop: int, rate_bps: float) -> None:
        change_bps = rate_bps - sender.rates_bps[hop]
        if abs(change_bps) <= _NEGLIGIBLE * rate_bps:
            return
        now, link = self.now, sender.out[hop]
        link.advance(now)
        link.inflow_bps = max(0.0, link.inflow_bps + change_bps)
        sender.rates_bps[hop] = rate_bps
        sender.classify(hop)
        if link.reviser and link.deadline_s < link.timer_s:
            self._arm(link)
        if link.has_queue:
            self._enter_queue(link, sender, hop)

    def _enter_queue(self, link: FluidLink, sender: PathState, hop: int) -> None:
        queue, rate_bps = self._queues[link], sender.rates_bps[hop]
        if rate_bps:
            queue.crossing[sender, hop] = None
        else:
            del queue.crossing[sender, hop]
        if queue.is_bypassed:
            self._pass_unqueued(sender, hop)
            self._watch_queue(link)
            return
        if not queue.is_running:
            self._start_windows(link, queue)
        queue.data.set_inflow((sender, hop), rate_bps, self.now)

    def _start_windows(self, link: FluidLink, queue: QueueState) -> None:
        queue.is_running = True
        self._at(self.now + queue.window_s, self._serve, link, queue)

    def _watch_queue(self, link: FluidLink) -> None:
        """Stop data from cutting through a link at which it has to wait."""
        queue = self._queues.get(link)
        if queue and queue.is_bypassed and not link.has_spare_capacity():
            link.end_window(self.now, waited=False)
            self._start_windows(link, queue)
            for sender, hop in queue.crossing:
                self._pass_on(sender, hop, 0.0, 0.0, link.delay_s)
                queue.data.set_inflow((sender, hop), sender.rates_bps[hop], self.now)

    def _end_windows(self, link: FluidLink, queue: QueueState) -> None:
        """Let the last window's data leave, and new data cut through."""
        last_s = self._onward_delay_s(link) + queue.window_s
        for sender, hop in queue.leaving:
            self._pass_on(sender, hop, 0.0, 0.0, last_s)
        queue.is_running, queue.leaving, queue.data = False, {}, FlowQueue()
        for sender, hop in queue.crossing:
            self._pass_unqueued(sender, hop)

    def _send_change(self, sender: PathState, hop: int, change_bps: float, delay_s: float) -> None:
        sender.changes_in_flight[hop] += 1
        self._at(self.now + delay_s, self._carry, sender, hop, change_bps)

    def _carry(self, sender: PathState, hop: int, change_bps: float) -> None:
        """A change of a path's rate reaches a link's far end. Changes may overtake each other."""
        sender.changes_in_flight[hop] -= 1
        rate_bps = max(0.0, sender.arriving_bps[hop] + change_bps)
        if not sender.changes_in_flight[hop]:  # rounding must not add up
            rate_bps = sender.passed_bps[hop]
        sender.arriving_bps[hop] = rate_bps
        hop += 1
        if hop == len(sender.out):
            self._receive(sender, rate_bps)
            return
        self._set_inflow(sender, hop, rate_bps)
        if not sender.out[hop].has_queue:
            self._pass_unqueued(sender, hop)

    def _pass_unqueued(self, sender: PathState, hop: int) -> None:
        link, rate_bps = sender.out[hop], sender.rates_bps[hop]
        passed_bps = rate_bps * link.passing
        self._pass_on(sender, hop, passed_bps, rate_bps - passed_bps, link.delay_s)

    def _serve(self, link: FluidLink, queue: QueueState) -> None:
        """Pass on what left a queue in the window that has just ended, over the next window."""
        window_s = queue.window_s
        leaving = queue.serve(link, self.now)
        delay_s = self._onward_delay_s(link)
        changes = dict.fromkeys(queue.leaving, (0.0, 0.0)) | leaving
        for (sender, hop), (passed_bits, lost_bits) in changes.items():
            self._pass_on(sender, hop, passed_bits / window_s, lost_bits / window_s, delay_s)
        queue.leaving = leaving
        # A window's loss is counted while its data leaves, so that window must run to its end.
        if queue.cuts_through and not any(lost_bits for _, lost_bits in leaving.values()):
            # On a link that is shorter than a window, the last one overlaps the new data.
            overlap_bits = sum([passed_bits for passed_bits, _ in leaving.values()])
            if link.has_spare_capacity(overlap_bits / window_s if link.delay_s < window_s else 0.0):
                self._end_windows(link, queue)
                return
        queue.is_running = bool(leaving) or not queue.is_idle
        if queue.is_running:
            self._at(self.now + window_s, self._serve, link, queue)

    def _onward_delay_s(self, link: FluidLink) -> float:
        """A queue's window has delayed the data already, so it counts towards the link's delay."""
        queue = self._queues.get(link)
        if queue is None or queue.is_bypassed:
            return link.delay_s
        return max(0.0, link.delay_s - queue.window_s)

    def _pass_on(
        self, sender: PathState, hop: int, passed_bps: float, lost_bps: float, delay_s: float
    ) -> None:
        if abs(passed_bps - sender.passed_bps[hop]) > _NEGLIGIBLE * passed_bps:
            self._send_change(sender, hop, passed_bps - sender.passed_bps[hop], delay_s)
            sender.passed_bps[hop] = passed_bps
        if lost_bps != sender.lost_bps[hop]:
            sender.lost_bps[hop] = lost_bps
            sender.meter.lost.set(sum(sender.lost_bps), self.now)
            if (source := sender.source).is_split:
                source.meter.lost.set(
                    sum([sum(each.lost_bps) for each in source.senders]), self.now
                )
            if source.transfer:
                source.transfer.lost.set(source.meter.lost.value or 0.0, self.now)

    def _receive(self, sender: PathState, rate_bps: float) -> None:
        sender.meter.received.set(rate_bps, self.now)
        if (source := sender.source).is_split:
            total_bps = sum([each.meter.received.value or 0.0 for each in source.senders])
            source.meter.received.set(total_bps, self.now)
        if source.transfer:
            source.transfer.receive(source.meter.received.value or 0.0, self.now)

    def _arm(self, link: FluidLink) -> None:
        link.timer_s = max(link.deadline_s, self.now)
        if link.timer_s < math.inf:
            self._at(link.timer_s, self._tick, link, link.timer_s)

    def _tick(self, link: FluidLink, due_s: float) -> None:
        if due_s == link.timer_s:
            if self.now >= link.pricer.deadline_s:
                link.update_price(self.now)
            elif link.reviser:
                link.advance(self.now)
            if link.has_queue:
                self._watch_queue(link)
            self._arm(link)
