"""A virtual network whose processes are stopped again and again, as on a busy host."""

import bisect
import dataclasses
import itertools
import math
import random
from collections import defaultdict

from ofcproto.client.sink import Sink
from ofcproto.client.source import Source
from ofcproto.config.writer import network_document
from ofcproto.laws.utilities import Preference
from ofcproto.timers import TICK_S
from ofcproto.wire.packets import DATA
from tests.support.virtual import Net

STALL_S = (0.002, 0.018)


class Stalls:
    """When one process is stopped: for 2 to 18 ms at a time, and for `share` of the time."""

    def __init__(self, seed, share=1 / 3):
        self._rng, self._share = random.Random(seed), share
        self._edges_s = [-1.0, 0.0]

    def awake_s(self, time_s):
        """The first time from `time_s` on at which the process runs."""
        edges_s, share = self._edges_s, self._share
        if not share or time_s == math.inf:
            return time_s
        while edges_s[-1] <= time_s:
            edges_s.append(edges_s[-1] + self._rng.uniform(*STALL_S) * (1 - share) / share)
            edges_s.append(edges_s[-1] + self._rng.uniform(*STALL_S))
        index = bisect.bisect_right(edges_s, time_s)
        return edges_s[index] if index % 2 else time_s


class Quota:
    """A CPU quota that is used up half way through each 100 ms."""

    def __init__(self, seed):
        self._start_s = random.Random(seed).uniform(-0.1, 0)

    def awake_s(self, time_s):
        if time_s == math.inf:
            return time_s
        periods, into_s = divmod(time_s - self._start_s + 1e-9, 0.1)
        return time_s if into_s < 0.05 else self._start_s + (periods + 1) * 0.1


class _Cued(Source):
    def start(self, *_):
        """Its daemon may be stopped, so `StallingNet.start` starts it later."""


class StallingNet(Net):
    """As with real sockets, a packet waits for a stopped process, and keeps its arrival time."""

    def __init__(self, document, seed, together=True, model=Stalls, only=None):
        """`only` names a daemon, if no other process is to be stopped."""
        seeds = itertools.repeat(seed) if together else itertools.count(1000 * seed)
        self._stalls = defaultdict(lambda: model(next(seeds)))
        self._waiting = defaultdict(list)
        self._behind_s = 0.0
        super().__init__(document, seed)
        if only:
            self._stalls = defaultdict(lambda: Stalls(seed, share=0))
            self._stalls[self.address(only)] = model(seed)

    def start(self, ends, name="s", class_="", **wishes):
        source = self.source(ends, name=name, kind=_Cued, class_=class_, **wishes)
        while not source.welcome:
            self.run(TICK_S)
        demand = Preference(**wishes).demand(self.network.unit_bps)
        Source.start(source, self.network.running_algorithm, demand, self.now)
        return source

    def _offset(self, address):
        return -self._behind_s

    def _deadline_s(self, address):
        due_s = self.now if self._waiting[address] else super()._deadline_s(address)
        return self._stalls[address].awake_s(max(due_s, self.now))

    def _step(self, address, train=None, sender=None):
        waiting = self._waiting[address]
        # A sink's samples go by arrival times, whenever it reads.
        is_counted = train and train.kind == DATA and isinstance(self._machines.get(address), Sink)
        if is_counted or self._stalls[address].awake_s(self.now) == self.now:
            while waiting and not is_counted:
                arrived_s, *packet = waiting.pop(0)
                self._behind_s = self.now - arrived_s
                super()._step(address, *packet)
            self._behind_s = 0.0
            super()._step(address, train, sender)
        elif train:
            waiting.append((self.now, train, sender))


def play(scenario, speed, seed, together=True, model=Stalls, measured=1 / 4):
    """Each phase's received rates by flow, over its `measured` end, in the scenario's terms."""
    net = StallingNet(network_document(scenario.network, speed), seed, together, model)
    net.run(0.5)
    sinks = [net.sink(node) for node in {flow.path[-1].head for flow in scenario.flows}]
    net.run(0.1)
    sources, zero_s = {}, net.now
    for phase in scenario.phases():
        for name in set(sources) - {flow.name for flow in phase.flows}:
            sources.pop(name).close(net.now)
        for flow in phase.flows:
            if flow.name not in sources:
                sources[flow.name] = _start(net, flow, speed)
        span_s = measured * (phase.end_s - phase.start_s) / speed
        net.run(zero_s + phase.end_s / speed - span_s - net.now)
        for sink in sinks:
            sink.take_interval(net.now)
        net.run(span_s)
        rows = [row for sink in sinks for row in sink.take_interval(net.now)[0]]
        yield {row["flow"]: row["received_bps"] / speed for row in rows}


def _start(net, flow, speed):
    wishes = dataclasses.asdict(flow.preference)
    wishes |= {key: wishes[key] * speed for key in ("min_rate_bps", "max_rate_bps")}
    return net.start(
        (flow.path[0].tail, flow.path[-1].head), flow.name, class_=flow.traffic_class, **wishes
    )
