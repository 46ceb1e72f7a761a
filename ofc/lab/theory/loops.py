"""How old a price is by the time that a link sees the load that answers it."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ofc.lab.optimum import Optimum
from ofc.lab.optimum.problem import Floats
from ofc.lab.scenarios.timing import HOP_S, Timing
from ofcproto.flow.rate_controller import RateController
from ofcproto.laws import Demand, Inexact, Rem
from ofcproto.laws.base import Clocked
from ofcproto.model.network import Link, Path, route_body
from ofcproto.model.scenario import DelayEvent, Flow, Scenario
from ofcproto.wire.packets import Receipt, pack

# A link's update can fall anywhere between two probes. It is sampled at evenly spread moments.
_CASES = 64
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Loop:
    """The timing of one path's feedback at an optimum. In lock-step, `rtt_s` is zero."""

    flow: Flow
    lane: int
    rtt_s: float
    spread_s: float
    """The most that jitter and full queues can add to the round trip."""
    gap_s: float
    """The time between the source's probes, and so between its updates."""
    windows: tuple[int, int]
    """How many rates the link averages, and how many prices the source does."""
    is_measured: bool
    lock_step: bool

    def _answer_s(self, rtt_s: float) -> float:
        """From a probe fetching a price until the links have the answer to it."""
        if self.lock_step or self.is_measured:
            return rtt_s
        # The new rate waits for the first probe that leaves after the echo has come.
        return math.ceil(rtt_s / self.gap_s) * self.gap_s

    def delay(self, interval_s: float) -> int:
        """The most of its own updates that a link can have made since the price that it answers."""
        oldest_s = self._answer_s(self.rtt_s + self.spread_s) + (sum(self.windows) - 1) * self.gap_s
        if self.is_measured and not self.lock_step:
            oldest_s += interval_s
        return math.ceil(oldest_s / interval_s - _ROUNDING) - 1

    def period(self, interval_s: float) -> int:
        """For how many intervals the source keeps a rate."""
        return max(round(self.gap_s / interval_s), 1)

    def weights(self, interval_s: float) -> Floats:
        """How much a new rate owes to the price of now, of one interval ago, and so on."""
        rates, prices = self.windows
        averaged = np.convolve(np.ones(rates), np.ones(prices)) / (rates * prices)
        waits_s = (np.arange(_CASES) + 0.5) / _CASES * min(self.gap_s, interval_s)
        ages_s = self._answer_s(self.rtt_s) + np.c_[waits_s] + self.gap_s * np.arange(len(averaged))
        whole, part = np.divmod(ages_s.ravel() / interval_s, 1)
        lags, shares = whole.astype(int), np.tile(averaged, _CASES) / _CASES
        if self.lock_step or not self.is_measured:
            return np.bincount(lags, shares).astype(float)
        # A measured load is the mean over an interval, in the course of which the rate changed.
        shares = np.r_[shares * (1 - part), shares * part]
        return np.bincount(np.r_[lags, lags + 1], shares).astype(float)


def loops_of(scenario: Scenario, optimum: Optimum) -> Iterator[Loop]:
    """One for each path that is up. The algorithm must have an interval."""
    scenario = Timing.of(replace(scenario, workloads=())).apply(scenario)
    network, phase = scenario.network, optimum.phase
    delays_s = {
        event.link: event.delay_s
        for event in scenario.events
        if isinstance(event, DelayEvent) and event.at_s <= phase.start_s
    }
    flows = [flow.without(phase.down) if flow.branches else flow for flow in phase.flows]
    sharers = Counter(k.label for flow in flows for path in flow.resources for k in path)

    def ways_of(path: Path) -> list[Link]:
        return [*path, *(network.links[link.reverse_label] for link in path)]

    def delay_s(path: Path) -> float:
        return sum(delays_s.get(link.label, link.emulation.delay_s) for link in ways_of(path))

    for flow in flows:
        algorithm = network.control.algorithm.changed(flow.control)
        assert isinstance(algorithm, Clocked)
        for lane, (path, resources) in enumerate(zip(flow.paths, flow.resources, strict=True)):
            if not phase.down.isdisjoint(link.label for link in path):
                continue
            # A tree's echo waits for its farthest receiver.
            farthest = max(flow.branches or [path], key=lambda each: (delay_s(each), len(each)))
            ways, rtt_s = ways_of(farthest), delay_s(farthest)
            queued = (k for k in ways if k.emulation.rate and sharers[k.label])
            spread_s = sum(k.emulation.jitter_s for k in ways)
            spread_s += sum(k.emulation.queue_s for k in queued)
            rate_bps = optimum.splits_bps[flow.name][lane]
            if scenario.lock_step:
                gap_s = algorithm.source_interval_s or algorithm.interval_s
            else:
                links = [(phase.capacities_bps[k.label], sharers[k.label]) for k in resources]
                gap_s = _probe_gap_s(scenario, algorithm, flow, lane, rate_bps, links)
            packets_per_s = rate_bps / (8 * network.packet_size)
            rates, prices = algorithm.windows
            if span_s := _marks_span_s(algorithm, packets_per_s, rtt_s):
                prices = max(math.ceil(span_s / gap_s - _ROUNDING), 1)
            if scenario.lock_step:
                rtt_s = spread_s = 0.0
            else:
                rtt_s += len(ways) * HOP_S * algorithm.tick_scale
            is_measured = algorithm.measures_load
            windows = (1 if is_measured else rates, prices)
            yield Loop(flow, lane, rtt_s, spread_s, gap_s, windows, is_measured, scenario.lock_step)


def _marks_span_s(algorithm: Clocked, packets_per_s: float, rtt_s: float) -> float:
    """The time over which a source counts marks to read one price. Zero if it counts none."""
    if isinstance(algorithm, Rem) and packets_per_s:
        return max(algorithm.window / packets_per_s, algorithm.interval_s)
    if isinstance(algorithm, Inexact) and algorithm.marks:
        return algorithm.round_trip_s(rtt_s)
    return 0.0


def _probe_gap_s(
    scenario: Scenario,
    algorithm: Clocked,
    flow: Flow,
    lane: int,
    rate_bps: float,
    links: list[tuple[float, int]],
) -> float:
    """Ask a real controller. `links` has each link's capacity and its number of paths."""
    network, rate = scenario.network, rate_bps / scenario.network.unit_bps
    demand = Demand(flow.preference.demand(network.unit_bps).utility, rate, rate)
    route_bytes = len(route_body(flow.routes[lane], 1, flow.name))
    controller = RateController(
        algorithm, demand, network.unit_bps, 0, route_bytes, 0.0, network.packet_size
    )
    for _ in range(2):  # the first echo is always answered at once
        echo = controller.probe(0.0).echoed(pack(Receipt(0, 0, 0, 0)))
        echo.bottleneck_bps = min(capacity_bps for capacity_bps, _ in links)
        echo.share_bps = min(capacity_bps / paths for capacity_bps, paths in links)
        echo.rate_bps = rate_bps or echo.share_bps
        controller.on_echo(echo, 0.0)
    return controller.deadline_s
