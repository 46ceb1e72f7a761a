"""The papers' synchronous model, run with the laws' own code.

In step n every source answers the prices p(n) with its rates x(n), and then every link works out
p(n + 1) from its load. There are no packets, delays or control traffic.
"""

import random
from collections.abc import Mapping, Sequence

from ofc.lab.optimum import rtt_of, unit_pps
from ofcproto.averages import LatestMean
from ofcproto.control.marking import Marker
from ofcproto.errors import InputError, quote
from ofcproto.laws import Declaration, LinkSample, PathSample
from ofcproto.laws.base import MAX_PRICE, Clocked
from ofcproto.laws.splitting import PathState
from ofcproto.model.capacities import all_resources
from ofcproto.model.network import Network
from ofcproto.model.scenario import Flow, Initial, Phase


def clocked(network: Network) -> Clocked:
    """The network's algorithm, which must have an interval to step by."""
    if not isinstance(algorithm := network.control.algorithm, Clocked):
        raise InputError(
            f"lock_step: the algorithm {quote(network.control.name)} has no interval to step by. "
            'Use one of the papers\', such as "gradient".'
        )
    return algorithm


def _bounded(value: float) -> float:
    """A law that diverges may give anything, even NaN."""
    return min(float(value), MAX_PRICE) if value > 0 else 0.0


class SynchronousLink:
    """One link's law and its latest step, in the network's unit."""

    def __init__(self, algorithm: Clocked, noise: float, price: float) -> None:
        self.law = algorithm.link()
        self.law.price = self.price = price
        self.noise = noise
        """The standard deviation of `error`, as a share of the capacity."""
        self.capacity = self.load = self.backlog = self.error = 0.0
        self.paths: list[SynchronousPath] = []


class SynchronousPath:
    """One path of an active flow."""

    def __init__(self, flow: "SynchronousFlow", links: list[SynchronousLink]) -> None:
        self.links = links
        self.law = flow.algorithm.source(flow.demand)
        self.state = PathState(up=True)
        self.declaration = Declaration()
        self.rate = self.packets = 0.0
        self.rates, self.prices = map(LatestMean, flow.algorithm.windows)
        self.markers = [Marker(flow.algorithm.marks == "even", flow.rng) for _ in links]


class SynchronousFlow:
    """An active flow, with a law for each path and a splitter if it has several."""

    def __init__(
        self, flow: Flow, network: Network, links: Mapping[str, SynchronousLink], rng: random.Random
    ) -> None:
        self.algorithm, self.rng = clocked(network), rng
        self.demand = flow.preference.demand(network.unit_bps)
        self.rtt_s = rtt_of(flow, network)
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
            label: SynchronousLink(algorithm, link.emulation.noise, initial.prices.get(label, 0.0))
            for label, link in all_resources(network).items()
        }
        self.flows: dict[str, SynchronousFlow] = {}

    def enter(self, phase: Phase) -> None:
        """Take a phase's flows, weights and capacities. Flows that go on keep their state."""
        network, earlier, self.flows = self._network, self.flows, {}
        for label, link in self.links.items():
            link.capacity, link.paths = phase.capacities_bps[label] / network.unit_bps, []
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
                for link in path.links:
                    link.paths.append(path)

    def set_rates(self) -> None:
        """The first half of a step."""
        paths, samples = [], []
        for flow in self.flows.values():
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
            self._coordinator.update(sources)
        for path in paths:
            law, path.rate = path.law, _bounded(path.law.rate)
            declared = path.rate if law.declared is None else _bounded(law.declared)
            path.declaration.rate, path.declaration.hints = path.rates.add(declared), law.hints
        for link in self.links.values():
            link.load = sum([path.rate for path in link.paths])

    def _path_sample(self, flow: SynchronousFlow, path: SynchronousPath) -> PathSample:
        algorithm, links, state = self._algorithm, path.links, path.state
        state.price = path.prices.add(sum([link.price for link in links]))
        elapsed_s = algorithm.interval_s if flow.steps else 0.0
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
            rtt_s=flow.rtt_s,
            elapsed_s=elapsed_s,
            declared=path.declaration.rate,
            fullness=max([link.load / link.capacity for link in links]),
            least_rtt_s=flow.rtt_s,
            unit_pps=self._unit_pps,
            received=received,
            marked=received - clear,
        )

    def set_prices(self) -> None:
        """The second half of a step."""
        algorithm, interval_s = self._algorithm, self._algorithm.interval_s
        for link in self.links.values():
            if not (link.paths or link.price or link.backlog):
                continue
            backlog = max(0.0, link.backlog + (link.load - link.capacity) * interval_s)
            link.backlog = min(backlog, algorithm.max_backlog_s * link.capacity)
            flows = [path.declaration for path in link.paths]
            load = link.load if algorithm.measures_load else sum([flow.rate for flow in flows])
            link.error = link.noise and self._rng.gauss(0, link.noise) * link.capacity
            link.law.update(
                LinkSample(
                    load + link.error,
                    link.capacity,
                    link.backlog,
                    interval_s,
                    flows,
                    self._unit_pps,
                )
            )
            link.price = _bounded(link.law.price)
