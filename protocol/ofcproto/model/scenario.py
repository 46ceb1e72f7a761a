"""A scenario: a network, with flows and events on a timetable."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from ofcproto.errors import InputError
from ofcproto.laws import Algorithm
from ofcproto.laws.registry import name_of
from ofcproto.laws.utilities import Preference
from ofcproto.model.calls import Calls
from ofcproto.model.capacities import Capacities
from ofcproto.model.login import Login
from ofcproto.model.network import Control, Network, Path
from ofcproto.units import Rate


@dataclass(frozen=True)
class Flow:
    """One entry of a scenario's `[[flows]]`: its paths, what it asks for, and when it runs."""

    name: str
    paths: tuple[Path, ...]
    preference: Preference
    start_s: float
    stop_s: float

    @property
    def path(self) -> Path:
        """The flow's first path."""
        return self.paths[0]

    @property
    def labels(self) -> list[str]:
        """The links of all its paths, each once."""
        return list(dict.fromkeys(link.label for path in self.paths for link in path))


@dataclass(frozen=True)
class CapacityEvent:
    """A change of one link's configured capacity or emulated rate."""

    at_s: float
    link: str
    capacity: Rate
    emulated: bool = False
    """If true, the emulated rate changes, and the daemons' control is not told."""


@dataclass(frozen=True)
class WeightEvent:
    """A change of one flow's weight."""

    at_s: float
    flow: str
    weight: float


Event = CapacityEvent | WeightEvent


@dataclass(frozen=True)
class Phase:
    """A stretch in which nothing changes: the active flows, and the capacities of all links."""

    start_s: float
    end_s: float
    flows: tuple[Flow, ...]
    capacities_bps: dict[str, float]

    def reach_bps(self, flow: Flow) -> float:
        """The sum of the least capacities on a flow's paths."""
        return sum(min(self.capacities_bps[link.label] for link in path) for path in flow.paths)


@dataclass(frozen=True)
class Scenario:
    """A network with flows and events. A plain network file has no flows and a duration of zero."""

    network: Network
    duration_s: float = 0.0
    flows: tuple[Flow, ...] = ()
    events: tuple[Event, ...] = ()
    """In order of time."""
    name: str = "scenario"
    description: str = ""
    calls: Calls | None = None
    """A scenario has either calls or flows."""
    ssh: dict[str, Login] = dataclasses.field(default_factory=dict)
    """The login of each node's host, by node name."""

    def with_algorithm(self, algorithm: Algorithm) -> "Scenario":
        for flow in self.flows:
            algorithm.check_utility(flow.preference.utility)
            if len(flow.paths) > 1:
                algorithm.splitter()  # refuses if it has none
        control = Control(name_of(type(algorithm)), algorithm, self.network.control.unit)
        network = dataclasses.replace(self.network, control=control)
        for link in network.links.values():
            if link.is_auto and not network.adapts(link):
                raise InputError(
                    f'the capacity of {link.label} is "auto", which {control.name} cannot learn. '
                    "Give a rate."
                )
        return dataclasses.replace(self, network=network)

    def boundaries_s(self) -> list[float]:
        times = {0.0, self.duration_s, *(event.at_s for event in self.events)}
        for flow in self.flows:
            times |= {flow.start_s, flow.stop_s}
        return sorted(times)

    def phases(self) -> Iterator[Phase]:
        capacities = Capacities(self.network)
        flows = {flow.name: flow for flow in self.flows}
        events = list(reversed(self.events))
        times = self.boundaries_s()
        for start_s, end_s in pairwise(times):
            while events and events[-1].at_s <= start_s:
                event = events.pop()
                if isinstance(event, CapacityEvent):
                    capacities.change(event.link, event.capacity, event.emulated)
                else:
                    flow = flows[event.flow]
                    preference = dataclasses.replace(flow.preference, weight=event.weight)
                    flows[flow.name] = dataclasses.replace(flow, preference=preference)
            active = tuple(f for f in flows.values() if f.start_s <= start_s < f.stop_s)
            reserved_bps = sum(flow.preference.min_rate_bps for flow in active)
            yield Phase(start_s, end_s, active, capacities.between(start_s, end_s, reserved_bps))
