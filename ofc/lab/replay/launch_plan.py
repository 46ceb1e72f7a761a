"""The processes that play a scenario: their command lines and their timetables."""

from dataclasses import dataclass

from ofc.agent.messages import Part
from ofc.client.wishes import flags_for
from ofcd.runtime.process import Plan
from ofcproto import limits
from ofcproto.config.writer import rate_text
from ofcproto.errors import quote
from ofcproto.laws.classes import DEFAULT_CLASS
from ofcproto.model.network import Network, hops_of
from ofcproto.model.scenario import CapacityEvent, Flow, Scenario, WeightEvent
from ofcproto.names import Address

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

    def daemons(self) -> list[ProcessSpec]:
        return [self._daemon(node) for node in self.scenario.network.nodes]

    def sinks(self) -> list[ProcessSpec]:
        return [
            ProcessSpec(f"the sink on {quote(node)}", node, "sink", self._client(node), Plan(0.0))
            for node in sink_nodes(self.scenario)
        ]

    def sources(self) -> list[ProcessSpec]:
        return [self._source(flow) for flow in self.scenario.flows]

    def _daemon(self, node: str) -> ProcessSpec:
        links = self.scenario.network.links
        capacities, emulated_rates = (
            tuple(
                (event.at_s / self.speed, event.link, rate_text(event.capacity, self.speed))
                for event in self.scenario.events
                if isinstance(event, CapacityEvent) and links[event.link].tail == node
                if event.emulated == emulated
            )
            for emulated in (False, True)
        )
        arguments = [f"--node={node}", "--stats=-", "--supervised"]
        plan = Plan(0.0, capacities=capacities, emulated_rates=emulated_rates)
        return ProcessSpec(f"the daemon of {quote(node)}", node, "daemon", arguments, plan)

    def _client(self, node: str) -> list[str]:
        own = self.network.nodes[node]
        assert own
        daemon = own if own.is_loopback else Address("127.0.0.1", own.port)
        return [f"--daemon={daemon}", *_CLIENT]

    def _source(self, flow: Flow) -> ProcessSpec:
        speed = self.speed
        command = self._client(node := flow.path[0].tail)
        command += [f"--name={flow.name}", *flags_for(flow.preference, speed)]
        command += [f"--class={flow.traffic_class}"] * (flow.traffic_class != DEFAULT_CLASS)
        command += [f"--algorithm={self.scenario.network.control.name}"]
        command += [f"--route={'>'.join(hops_of(path))}" for path in flow.paths]
        weights = tuple(
            (event.at_s / speed, event.weight)
            for event in self.scenario.events
            if isinstance(event, WeightEvent) and event.flow == flow.name
        )
        plan = Plan(0.0, flow.start_s / speed, flow.stop_s / speed, weights)
        command += ["--", flow.path[-1].head]
        return ProcessSpec(f"the source of {quote(flow.name)}", node, "source", command, plan)


def sink_nodes(scenario: Scenario) -> list[str]:
    return list(dict.fromkeys(flow.path[-1].head for flow in scenario.flows))
