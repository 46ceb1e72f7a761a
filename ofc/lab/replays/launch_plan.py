"""The processes that play a scenario: their command lines and their timetables."""

import math
from collections.abc import Container, Iterable
from dataclasses import dataclass

from msgspec import structs

from ofc.agent.messages import Part
from ofc.lab.scenarios.sizes import size_packets
from ofcd.runtime.process import Plan
from ofcproto import limits
from ofcproto.config.writer import rate_text
from ofcproto.errors import quote
from ofcproto.laws.classes import DEFAULT_CLASS
from ofcproto.laws.utilities import Points, Preference
from ofcproto.model.network import Network, hops_of
from ofcproto.model.scenario import CapacityEvent, Flow, PreferenceEvent, Scenario
from ofcproto.names import Address
from ofcproto.wire.packets import Wish

RateChanges = tuple[tuple[float, str, str], ...]

# The lab sees for itself when a process dies, so clients need not give up on each other.
_CLIENT = ("--json", "--supervised", f"--timeout={limits.MAX_TIME_S}")


@dataclass(frozen=True)
class ProcessSpec:
    """One process to start: where, with which arguments, and with which timetable."""

    title: str
    node: str
    part: Part
    arguments: list[str]
    plan: Plan
    """The process's timetable. Its time zero is set once all processes are ready."""


@dataclass(frozen=True)
class LaunchPlan:
    """Lists the processes that a scenario needs."""

    scenario: Scenario
    network: Network
    """The scenario's network, with the addresses of this run."""
    speed: float
    is_local: bool = True

    @property
    def _is_shaped(self) -> bool:
        return any(flow.is_kernels for flow in self.scenario.flows)

    def shapers(self) -> list[ProcessSpec]:
        """With TCP flows, one shaper emulates all the links, and the daemons emulate none."""
        if not self._is_shaped:
            return []
        plan = self._emulation_plan(self.network.links)
        return [ProcessSpec("the shaper", next(iter(self.network.nodes)), "shaper", [], plan)]

    def daemons(self) -> list[ProcessSpec]:
        return [self._daemon(node) for node in self.scenario.network.nodes]

    def sinks(self) -> list[ProcessSpec]:
        return [self._sink(node) for node in sink_nodes(self.scenario)]

    def sources(self) -> list[ProcessSpec]:
        specs = [self._source(flows) for flows in source_groups(self.scenario)]
        if self._is_shaped:
            plan = Plan(0.0, stop_s=self.scenario.duration_s / self.speed)
            node = next(iter(self.network.nodes))
            specs.append(ProcessSpec("the TCP endpoints", node, "endpoints", [], plan))
        return specs

    def _rate_changes(self, labels: Container[str], emulated: bool) -> RateChanges:
        return tuple(
            (event.at_s / self.speed, event.link, rate_text(event.capacity, self.speed))
            for event in self.scenario.events
            if isinstance(event, CapacityEvent) and event.link in labels
            if event.emulated == emulated
        )

    def _emulation_plan(self, labels: Container[str]) -> Plan:
        impairments = tuple(
            (at_s / self.speed, label, delay_s / self.speed, loss)
            for at_s, label, delay_s, loss in self.scenario.impairments()
            if label in labels
        )
        return Plan(0.0, emulated_rates=self._rate_changes(labels, True), impairments=impairments)

    def _daemon(self, node: str) -> ProcessSpec:
        labels = {link.label for link in self.network.outgoing[node]}
        plan = structs.replace(
            self._emulation_plan(() if self._is_shaped else labels),
            capacities=self._rate_changes(labels, False),
            prices={k: price for k, price in self.scenario.initial.prices.items() if k in labels},
        )
        arguments = [f"--node={node}", "--stats=-", "--supervised"]
        return ProcessSpec(f"the daemon of {quote(node)}", node, "daemon", arguments, plan)

    def _sink(self, node: str) -> ProcessSpec:
        flows = (flow for flow in self.scenario.flows if node in flow.receivers)
        plan = Plan(0.0, packets=self._packets(flows))
        return ProcessSpec(sink_title(node), node, "sink", self._client(node), plan)

    def _packets(self, flows: Iterable[Flow]) -> dict[str, int]:
        return {f.name: size_packets(f, self.network) for f in flows if f.size_bytes and not f.tcp}

    def _client(self, node: str) -> list[str]:
        own = self.network.nodes[node]
        assert own
        daemon = own if own.is_loopback else Address("127.0.0.1", own.port)
        return [f"--daemon={daemon}", *_CLIENT]

    def _has_queue(self, flow: Flow) -> bool:
        return any(link.emulation.rate for path in flow.routes for link in path)

    def _source(self, flows: list[Flow]) -> ProcessSpec:
        flow, speed = flows[0], self.speed
        name = flow.workload or flow.name
        command = self._client(node := flow.path[0].tail)
        command += [f"--name={name}", *_flags_for(flow.preference, speed)]
        if flow.traffic_class != DEFAULT_CLASS:
            command.append(f"--class={flow.traffic_class}")
        command += [f"--algorithm={self.scenario.network.control.name}"]
        command += [f"--route={'>'.join(hops_of(path))}" for path in flow.routes]
        preferences = tuple(
            (event.at_s / speed, *_wish_for(event.preference, speed))
            for event in self.scenario.events
            if isinstance(event, PreferenceEvent) and event.flow == flow.name
        )
        plan = Plan(
            0.0,
            flow.start_s / speed,
            flow.stop_s / speed,
            preferences,
            control=dict(flow.control),
            ignores_prices=flow.ignores_prices,
            rates_bps=tuple(x * speed for x in self.scenario.initial.rates_bps.get(flow.name, ())),
            packets=self._packets(flows),
            arrivals=tuple((each.start_s / speed, each.name) for each in flows if each.workload),
            is_queueless=self.is_local and not self._has_queue(flow),
        )
        command += ["--", ">".join(flow.receivers)]
        return ProcessSpec(f"the source of {quote(name)}", node, "source", command, plan)


def sink_title(node: str) -> str:
    return f"the sink on {quote(node)}"


def sink_nodes(scenario: Scenario) -> list[str]:
    flows = (flow for flow in scenario.flows if not flow.is_kernels)
    return list(dict.fromkeys(node for flow in flows for node in flow.receivers))


def source_groups(scenario: Scenario) -> list[list[Flow]]:
    """The flows of each source process: one listed flow, or a workload's on the same paths."""
    groups: dict[tuple[str, ...], list[Flow]] = {}
    for flow in scenario.flows:
        if not flow.is_kernels:
            groups.setdefault((flow.workload or flow.name, *flow.labels), []).append(flow)
    return list(groups.values())


def _wish_for(preference: Preference, speed: float) -> tuple[Wish, Points]:
    """A preference as a plan carries it, with its rates multiplied by `speed`."""
    low_bps, high_bps = preference.min_rate_bps * speed, preference.max_rate_bps * speed
    max_bps = high_bps if high_bps < math.inf else None
    wish = Wish(preference.weight, preference.utility, low_bps, max_bps, preference.alpha)
    return wish, tuple((rate_bps * speed, worth) for rate_bps, worth in preference.points)


def _flags_for(preference: Preference, speed: float) -> list[str]:
    """The options that ask for a preference, with its rates multiplied by `speed`."""
    flags = [f"--utility={preference.utility}", f"--weight={preference.weight!r}"]
    flags.append(f"--min-rate={preference.min_rate_bps * speed!r}")
    if preference.max_rate_bps < math.inf:
        flags.append(f"--max-rate={preference.max_rate_bps * speed!r}")
    if preference.alpha is not None:
        flags.append(f"--alpha={preference.alpha!r}")
    if preference.points:
        points = (f"{rate_bps * speed!r}={worth!r}" for rate_bps, worth in preference.points)
        flags.append(f"--points={','.join(points)}")
    return flags
