"""Plays a scenario in the synchronous model, and records it as the usual engine would."""

import math
from collections import defaultdict

from ofc.lab.optimum import Optimum, solve_phase
from ofc.lab.results.totals import QueueDelays
from ofc.lab.results.traces import LOST_COLUMN, SWING_COLUMN, Traces, path_name
from ofc.lab.simulation.cost import MAX_STEPS
from ofc.lab.simulation.synchronous import SynchronousModel, clocked
from ofcproto.averages import TimeMean
from ofcproto.errors import InputError
from ofcproto.laws.proximal import Proximal, ProximalRate, ProximalSplitter
from ofcproto.model.scenario import Scenario


def check_lock_step(scenario: Scenario) -> None:
    """Refuse what the synchronous model would have to ignore, and runs that are too long."""
    network = scenario.network
    emulations = [link.emulation for link in network.links.values()]
    for is_used, what in (
        (any(flow.size_bytes for flow in scenario.flows), "flows with a size"),
        (any(each.loss for each in emulations), "emulate.loss"),
        (any(each.trace for each in emulations), "emulate.trace"),
        (any(scenario.impairments()), "events of delay, loss or state"),
    ):
        if is_used:
            raise InputError(
                f"{scenario.name}: lock-step has no packets, so it cannot play {what}. "
                "Remove that, or run it without lock-step."
            )
    hops = sum(len(path) for flow in scenario.flows for path in flow.resources)
    steps = scenario.duration_s / clocked(network).interval_s * (hops + len(network.links))
    if steps > MAX_STEPS:
        raise InputError(
            f"{scenario.name} is too large for lock-step: it would take about {steps:,.0f} steps, "
            f"and the limit is {MAX_STEPS:,}. Shorten duration, or lengthen the interval."
        )


class LockStepEngine:
    """Step n is in force from n intervals on. A change takes effect at the next step."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        check_lock_step(scenario)
        self.traces = Traces.of(scenario)
        self.now = 0.0
        self.queue_delays: QueueDelays = {}
        self.ends_s: dict[str, float] = {}
        self._network = scenario.network
        self._interval_s = clocked(scenario.network).interval_s
        self._model = SynchronousModel(scenario.network, scenario.initial, seed)
        self._phases = list(scenario.phases())[::-1]
        self._steps = self._sampled = 0
        self._optimum: Optimum | None = None
        """The phase's, if the law has a Lyapunov function to measure against it."""
        self._lyapunov = TimeMean()
        self._means: defaultdict[tuple[str, str, str], TimeMean] = defaultdict(TimeMean)
        """By the kind of series, the name and the column."""

    def run_sample(self) -> None:
        end_s, model = float(self.traces.times_s[self._sampled]), self._model
        margin_s = 1e-6 * self._interval_s
        while (now := self._steps * self._interval_s) < end_s - margin_s:
            self.now = now
            while self._phases and self._phases[-1].start_s <= now + margin_s:
                model.enter(phase := self._phases.pop())
                if isinstance(self._network.control.algorithm, Proximal):
                    self._optimum = solve_phase(phase, self._network)
                for mean in self._means.values():
                    mean.set(None, now)
            model.set_rates()
            self._measure(now)
            model.set_prices()
            self._steps += 1
        self._record(end_s)
        self._sampled += 1

    def _measure(self, now: float) -> None:
        means, unit_bps = self._means, self._network.unit_bps
        for name, flow in self._model.flows.items():
            rates_bps = [path.rate * unit_bps for path in flow.paths]
            prices = [
                path.state.price if path.law.estimate is None else path.law.estimate
                for path in flow.paths
            ]
            means["flow", name, "allowed_bps"].set(sum(rates_bps), now)
            means["flow", name, "price"].set(min(prices), now)
            for lane in range(len(prices)) if flow.splitter else ():
                means["path", path_name(name, lane), "allowed_bps"].set(rates_bps[lane], now)
                means["path", path_name(name, lane), "price"].set(prices[lane], now)
        if self._optimum:
            self._lyapunov.set(_lyapunov(self._model, self._optimum, unit_bps), now)
        for label, link in self._model.links.items():
            means["link", label, "load_bps"].set(link.load * unit_bps, now)
            means["link", label, "price"].set(link.price, now)

    def _record(self, end_s: float) -> None:
        sample, traces = self._sampled, self.traces
        # Rounding must not leave a sliver of this step in the next sample.
        next_s = self._steps * self._interval_s
        last_s = next_s if math.isclose(next_s, end_s, rel_tol=1e-12) else end_s
        for series in (traces.flows, traces.paths, traces.links):
            rate_column = "load_bps" if series is traces.links else "allowed_bps"
            for row, name in enumerate(series.names):
                rate, price = (self._means[series.kind, name, k] for k in (rate_column, "price"))
                for column, mean in ((rate_column, rate), ("price", price)):
                    value = mean.take(last_s)
                    series[column][row, sample] = math.nan if value is None else value
                if series is traces.flows:
                    series[SWING_COLUMN][row, sample] = rate.deviation
        for series in (traces.flows, traces.paths):
            series["received_bps"][:, sample] = series["allowed_bps"][:, sample]
            series[LOST_COLUMN][:, sample] = 0.0
        if (value := self._lyapunov.take(last_s)) is not None:
            traces.duality["value"][traces.duality.names.index("lyapunov"), sample] = value
        links = self._model.links.values()
        traces.links["queue_ms"][:, sample] = [1e3 * k.backlog / k.capacity for k in links]
        traces.links["dropped"][:, sample] = 0.0


def _lyapunov(model: SynchronousModel, optimum: Optimum, unit_bps: float) -> float:
    """Lin and Shroff's (26): how far prices and anchors are from the optimum, by their steps."""
    total = 0.0
    for label, link in model.links.items():
        assert isinstance(link.algorithm, Proximal)
        total += (link.price - optimum.link_prices[label]) ** 2 / link.algorithm.step
    for name, flow in model.flows.items():
        law, algorithm = flow.paths[0].law, flow.algorithm
        splitter = flow.splitter or (law.splitter if isinstance(law, ProximalRate) else None)
        if isinstance(splitter, ProximalSplitter) and isinstance(algorithm, Proximal):
            # A flow whose limits leave it no choice has no anchors.
            pairs = zip(splitter.anchors, optimum.splits_bps[name], strict=False)
            distance = sum((anchor - rate_bps / unit_bps) ** 2 for anchor, rate_bps in pairs)
            total += algorithm.stiffness / algorithm.anchor_step * distance
    return total
