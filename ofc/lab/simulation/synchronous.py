"""The papers' synchronous model, run with the laws' own code.

In step n every source answers the prices p(n) with its rates x(n), and then every link works out
p(n + 1) from its load. There are no packets, delays or control traffic.
"""

import functools
import random
from collections.abc import Mapping, Sequence

from ofc.lab.optimum import rtt_of, unit_pps
from ofcproto.averages import LatestMean
from ofcproto.errors import InputError, quote
from ofcproto.laws import Declaration, LinkSample, PathSample
from ofcproto.laws.base import MAX_FULLNESS, MAX_PRICE, Clocked, combine
from ofcproto.laws.splitting import PathState
from ofcproto.model.capacities import all_resources
from ofcproto.model.network import Link, Network
from ofcproto.model.scenario import Flow, Initial, Phase
from ofcproto.pricing.marking import Marker
from ofcproto.pricing.noise import Noise
from ofcproto.units import format_time


def clocked(network: Network) -> Clocked:
    """The network's algorithm, which must have an interval to step by."""
    if not isinstance(algorithm := network.control.algorithm, Clocked):
        raise InputError(
            f"lock_step: the algorithm {quote(network.control.name)} has no interval to step by. "
            'Use one of the papers\', such as "gradient".'
        )
    return algorithm


def _steps_in(period_s: float, network: Network, owner: str) -> int:
    """How many steps a link's or a source's own period takes."""
    interval_s = clocked(network).interval_s
    steps = round(period_s / interval_s)
    if not steps or abs(steps * interval_s - period_s) > 1e-6 * period_s:
        raise InputError(
            f"lock_step: the interval of {quote(owner)} is {format_time(period_s)}, and a step "
            f"takes {format_time(interval_s)}. Make it a whole number of steps."
        )
    return steps


def _bounded(value: float) -> float:
    """A law that diverges may give anything, even NaN."""
    return min(float(value), MAX_PRICE) if value > 0 else 0.0


class SynchronousLink:
    """One link's law and its latest step, in the network's unit."""

    def __init__(self, network: Network, link: Link, price: float | None) -> None:
        self.algorithm = clocked(network).changed(link.control)
        self.period = _steps_in(self.algorithm.interval_s, network, link.label)
        self.law = self.algorithm.link()
        if price is not None:
            self.law.price = price
        self.price = price or 0.0
        self.noise = Noise.of(network, link, network.unit_bps)
        self.capacity = self.load = self.backlog = self.error = self.fullness = 0.0
        self.loads: list[float] = []
        """Those of the steps since the last update."""
        self.paths: list[SynchronousPath] = []
        self.declarations: list[Declaration] = []


class SynchronousPath:
    """One path of an active flow."""

    def __init__(self, flow: "SynchronousFlow", links: list[SynchronousLink]) -> None:
        self.links = links
        self.law = flow.source(flow.demand)
        self.state = PathState(up=True)
        self.declared = 0.0
        self.declarations = [Declaration(loop_s=flow.loop_s) for _ in links]
        """One for each link, since each has seen a price of its own."""
        self.rate = self.packets = 0.0
        self.rates, self.prices = map(LatestMean, flow.algorithm.windows)
        self.markers = [Marker(flow.algorithm.marks == "even", flow.rng) for _ in links]


class SynchronousFlow:
    """An active flow, with a law for each path and a splitter if it has several."""

    def __init__(
        self, flow: Flow, network: Network, links: Mapping[str, SynchronousLink], rng: random.Random
    ) -> None:
        self.algorithm, self.rng = clocked(network).changed(flow.control), rng
        self.source = flow.algorithm(network).source
        self.period_s = self.algorithm.source_interval_s or self.algorithm.interval_s
        self.period = _steps_in(self.period_s, network, flow.name)
        self.demand = flow.preference.demand(network.unit_bps)
        # As in the other engines, a round trip is never zero, so a law may divide by it.
        self.loop_s = rtt_of(flow, network) or self.algorithm.interval_s
        self.paths = [SynchronousPath(self, [links[k.label] for k in p]) for p in flow.resources]
        self.splitter = self.algorithm.splitter() if len(self.paths) > 1 else None
        self.steps = 0

    def start_from(self, rates: Sequence[float]) -> None:
        if self.splitter:
            self.splitter.start_from(rates)
        else:
            self.paths[0].law.start_from(rates[0])


class SynchronousModel:
    """The links and the active flows of a scenario, which move one interval at a time."""

    def __init__(self, network: Network, initial: Initial, seed: int) -> None:
        self._network, self._initial = network, initial
        self._algorithm = algorithm = clocked(network)
        self._coordinator = algorithm.coordinator()
        self._unit_pps = unit_pps(network)
        self._rng = random.Random(seed)
        self.links = {
            label: SynchronousLink(network, link, initial.prices.get(label))
            for label, link in all_resources(network).items()
        }
        self.flows: dict[str, SynchronousFlow] = {}

    def enter(self, phase: Phase) -> None:
        """Take a phase's flows, weights and capacities. Flows that go on keep their state."""
        network, earlier, self.flows = self._network, self.flows, {}
        for label, link in self.links.items():
            link.capacity = phase.capacities_bps[label] / network.unit_bps
            link.paths, link.declarations = [], []
        for flow in phase.flows:
            if (state := earlier.get(flow.name)) is None:
                state = SynchronousFlow(flow, network, self.links, self._rng)
                if rates_bps := self._initial.rates_bps.get(flow.name):
                    state.start_from([rate_bps / network.unit_bps for rate_bps in rates_bps])
            state.demand = flow.preference.demand(network.unit_bps)
            self.flows[flow.name] = state
            for path in state.paths:
                path.law.demand = state.demand
                path.state.bottleneck = min(link.capacity for link in path.links)
                for link, declaration in zip(path.links, path.declarations, strict=True):
                    link.paths.append(path)
                    link.declarations.append(declaration)

    def set_rates(self) -> None:
        """The first half of a step."""
        paths, samples = [], []
        for flow in self.flows.values():
            if flow.steps % flow.period:
                flow.steps += 1
                continue
            paths += flow.paths
            samples += [self._path_sample(flow, path) for path in flow.paths]
            if flow.splitter:
                states = [path.state for path in flow.paths]
                flow.splitter.update(flow.demand, states, flow.steps * self._algorithm.interval_s)
                demands = flow.splitter.demands(flow.demand, states)
                for path, demand in zip(flow.paths, demands, strict=True):
                    path.law.demand = demand
            flow.steps += 1
        sources = [(path.law, sample) for path, sample in zip(paths, samples, strict=True)]
        for law, sample in sources:
            law.update(sample)
        if self._coordinator:
            splitters = [flow.splitter for flow in self.flows.values() if flow.splitter]
            self._coordinator.update(sources, splitters)
        for path in paths:
            law, path.rate = path.law, _bounded(path.law.rate)
            declared = path.rate if law.declared is None else _bounded(law.declared)
            path.declared, mean = declared, path.rates.add(declared)
            for link, declaration in zip(path.links, path.declarations, strict=True):
                declaration.rate, declaration.hints = mean, law.hints
                declaration.seen_price = link.price
        for link in self.links.values():
            link.load = sum([path.rate for path in link.paths])

    def _path_sample(self, flow: SynchronousFlow, path: SynchronousPath) -> PathSample:
        algorithm, links, state = flow.algorithm, path.links, path.state
        state.price = path.prices.add(self._path_price([link.price for link in links]))
        elapsed_s = flow.period_s if flow.steps else 0.0
        received = clear = 0
        if algorithm.marks:  # of the packets of the step before
            whole, path.packets = divmod(path.packets + path.rate * self._unit_pps * elapsed_s, 1)
            received = clear = int(whole)
            for link, marker in zip(links, path.markers, strict=True):
                clear -= marker.count(clear, algorithm.mark_probability(link.price))
        return PathSample(
            price=state.price,
            congested=sum([link.price > 0 for link in links]),
            bottleneck=state.bottleneck,
            rtt_s=flow.loop_s,
            elapsed_s=elapsed_s,
            declared=path.declared,
            fullness=max([link.fullness for link in links]),
            least_rtt_s=flow.loop_s,
            unit_pps=self._unit_pps,
            received=received,
            marked=received - clear,
            last_rtt_s=flow.loop_s,
        )

    def _path_price(self, prices: list[float]) -> float:
        if (along_path := self._algorithm.along_path) == "sum":
            return sum(prices)
        return functools.reduce(functools.partial(combine, along_path), prices)

    def set_prices(self) -> None:
        """The second half of a step."""
        interval_s = self._algorithm.interval_s
        for link in self.links.values():
            algorithm = link.algorithm
            if not (link.paths or link.price or link.backlog):
                continue
            backlog = max(0.0, link.backlog + (link.load - link.capacity) * interval_s)
            link.backlog = min(backlog, algorithm.max_backlog_s * link.capacity)
            link.loads.append(link.load)
            if len(link.loads) < link.period:
                continue
            flows, measured = link.declarations, sum(link.loads) / link.period
            link.loads.clear()
            load = measured if algorithm.measures_load else sum([flow.rate for flow in flows])
            link.error = link.noise.draw(link.capacity, len(flows), self._rng)
            link.fullness = min(max(load + link.error, 0.0) / link.capacity, MAX_FULLNESS)
            link.law.update(
                LinkSample(
                    load + link.error,
                    link.capacity,
                    link.backlog,
                    algorithm.interval_s,
                    flows,
                    self._unit_pps,
                )
            )
            link.price = _bounded(link.law.price)
