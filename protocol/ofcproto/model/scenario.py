"""A scenario: a network, with flows and events on a timetable."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ofcproto.errors import InputError, quote
from ofcproto.laws import Algorithm
from ofcproto.laws.classes import DEFAULT_CLASS
from ofcproto.laws.registry import name_of
from ofcproto.laws.utilities import Preference
from ofcproto.model.calls import Calls
from ofcproto.model.capacities import Capacities, all_resources
from ofcproto.model.flows import Flow as Flow
from ofcproto.model.flows import Workload as Workload
from ofcproto.model.login import Login
from ofcproto.model.network import Control, Network, Overrides
from ofcproto.model.trees import check_algorithm
from ofcproto.units import Rate


@dataclass(frozen=True)
class CapacityEvent:
    """A change of one link's configured capacity or emulated rate."""

    at_s: float
    link: str
    capacity: Rate
    emulated: bool = False
    """If true, the emulated rate changes, and the daemons' control is not told."""


@dataclass(frozen=True)
class PreferenceEvent:
    """A change of one flow's weight, utility or rate limits."""

    at_s: float
    flow: str
    preference: Preference


@dataclass(frozen=True)
class DelayEvent:
    """A change of one link's emulated delay."""

    at_s: float
    link: str
    delay_s: float


@dataclass(frozen=True)
class LossEvent:
    """A change of one link's emulated loss."""

    at_s: float
    link: str
    loss: float


@dataclass(frozen=True)
class StateEvent:
    """A link fails in both directions, or works again."""

    at_s: float
    link: str
    is_down: bool


Event = CapacityEvent | PreferenceEvent | DelayEvent | LossEvent | StateEvent


class Impairment(NamedTuple):
    """The delay and loss that a link's emulator applies from a time on."""

    at_s: float
    link: str
    delay_s: float
    loss: float


@dataclass(frozen=True)
class Initial:
    """The `[initial]` table. Whatever it leaves out starts at zero."""

    prices: dict[str, float] = dataclasses.field(default_factory=dict)
    """By link."""
    rates_bps: dict[str, tuple[float, ...]] = dataclasses.field(default_factory=dict)
    """By flow, with one rate for each of its paths."""


@dataclass(frozen=True)
class Phase:
    """A stretch in which nothing changes: the active flows, and the capacities of all links."""

    start_s: float
    end_s: float
    flows: tuple[Flow, ...]
    capacities_bps: dict[str, float]
    down: frozenset[str] = frozenset()
    """The links that carry nothing, whatever their capacity."""

    def path_capacity_bps(self, flow: Flow) -> float:
        """The sum of the least capacities on a flow's paths."""
        return sum(min(self.capacities_bps[link.label] for link in path) for path in flow.resources)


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
    workloads: tuple[Workload, ...] = ()
    """`flows` ends with the flows that these have drawn."""
    initial: Initial = dataclasses.field(default_factory=Initial)
    lock_step: bool = False
    """Whether the simulator plays the papers' synchronous model."""
    tick_s: float | None = None
    """The resolution of the simulated hosts' timers. With None, the simulator chooses it."""

    @property
    def listed_flows(self) -> list[Flow]:
        """The flows of `[[flows]]`."""
        return [flow for flow in self.flows if not flow.workload]

    def with_seed(self, seed: int) -> "Scenario":
        """Draw the workloads' flows afresh."""
        drawn = (flow for each in self.workloads for flow in each.draw(seed, self.duration_s))
        return dataclasses.replace(self, flows=(*self.listed_flows, *drawn))

    def with_ends(self, ends_s: Mapping[str, float]) -> "Scenario":
        """Stop the named flows at the times at which they were complete."""
        flows = (
            dataclasses.replace(flow, stop_s=min(flow.stop_s, ends_s[flow.name]))
            if flow.name in ends_s
            else flow
            for flow in self.flows
        )
        return dataclasses.replace(self, flows=tuple(flows))

    @property
    def has_classes(self) -> bool:
        """Whether the file names a class anywhere, other than to put a flow in the default one."""
        network = self.network
        is_named = network.classes or any(cap.classes for cap in network.caps.values())
        return bool(is_named) or any(flow.traffic_class != DEFAULT_CLASS for flow in self.flows)

    def check_lock_step(self) -> None:
        """Refuse a central algorithm outside lock-step."""
        control = self.network.control
        if control.algorithm.coordinator() and not self.lock_step:
            raise InputError(
                f"{quote(control.name)} needs the state of the whole network in every step, so "
                "only the simulator can run it. Put lock_step = true at the top of the scenario."
            )

    @property
    def has_own_controls(self) -> bool:
        """Whether any link or flow sets parameters of the algorithm for itself."""
        links = self.network.links.values()
        return any(link.control for link in links) or any(flow.control for flow in self.flows)

    def with_controls(self, change: Callable[[Overrides], Overrides]) -> "Scenario":
        """Change the parameters that single links and flows have of their own."""
        if not self.has_own_controls:
            return self
        links = {
            label: dataclasses.replace(link, control=change(link.control))
            for label, link in self.network.links.items()
        }
        flows = (
            dataclasses.replace(
                flow,
                paths=tuple(tuple(links[link.label] for link in path) for path in flow.paths),
                branches=tuple(tuple(links[k.label] for k in path) for path in flow.branches),
                control=change(flow.control),
            )
            for flow in self.flows
        )
        network = dataclasses.replace(self.network, links=links)
        return dataclasses.replace(self, network=network, flows=tuple(flows))

    def with_algorithm(self, algorithm: Algorithm, default_interval: bool = False) -> "Scenario":
        """Another kind of algorithm drops the parameters of single links and flows."""
        for event in self.events:
            if isinstance(event, PreferenceEvent):
                algorithm.check_utility(event.preference.utility)
        for flow in self.flows:
            algorithm.check_utility(flow.preference.utility)
            if len(flow.paths) > 1:
                algorithm.splitter()  # refuses if it has none
            if flow.branches:
                check_algorithm(algorithm, name_of(type(algorithm)))
        unit = self.network.control.unit
        control = Control(name_of(type(algorithm)), algorithm, unit, default_interval)
        if self.has_classes:
            control.check_classes()
        network = dataclasses.replace(self.network, control=control)
        for link in all_resources(network).values():
            if link.is_auto and not network.adapts(link):
                raise InputError(
                    f'the capacity of {link.label} is "auto", which {control.name} cannot learn. '
                    "Give a rate."
                )
        changed = dataclasses.replace(self, network=network)
        is_same_kind = type(algorithm) is type(self.network.control.algorithm)
        return changed if is_same_kind else changed.with_controls(lambda _: ())

    def impairments(self) -> Iterator[Impairment]:
        """What the events of delay, loss and state come to. A link that is down loses all."""
        links = self.network.links
        delays_s = {label: link.emulation.delay_s for label, link in links.items()}
        losses = {label: link.emulation.loss for label, link in links.items()}
        down: frozenset[str] = frozenset()
        for event in self.events:
            match event:
                case DelayEvent(link=label):
                    delays_s[label], changed = event.delay_s, [label]
                case LossEvent(link=label):
                    losses[label], changed = event.loss, [label]
                case StateEvent(link=label):
                    down, changed = self._after(event, down), [label, links[label].reverse_label]
                case _:
                    continue
            for label in changed:
                loss = 1.0 if label in down else losses[label]
                yield Impairment(event.at_s, label, delays_s[label], loss)

    def outages(self) -> Iterator[tuple[float, frozenset[str]]]:
        """Each time at which a link fails or heals, and the links that are down from then on."""
        down: frozenset[str] = frozenset()
        for event in self.events:
            if isinstance(event, StateEvent):
                down = self._after(event, down)
                yield event.at_s, down

    def _after(self, event: StateEvent, down: frozenset[str]) -> frozenset[str]:
        both = {event.link, self.network.links[event.link].reverse_label}
        return down | both if event.is_down else down - both

    def boundaries_s(self) -> list[float]:
        """Where phases begin and end. A workload's flows are too many to start phases."""
        times = {0.0, self.duration_s, *(event.at_s for event in self.events)}
        for flow in self.listed_flows:
            times |= {flow.start_s, flow.stop_s}
        return sorted(times)

    def phases(self, cuts_s: Iterable[float] = ()) -> Iterator[Phase]:
        """The phases of the listed flows, divided further at `cuts_s`."""
        capacities = Capacities(self.network)
        flows = {flow.name: flow for flow in self.listed_flows}
        events = list(reversed(self.events))
        down: frozenset[str] = frozenset()
        for start_s, end_s in itertools.pairwise(sorted({*self.boundaries_s(), *cuts_s})):
            while events and events[-1].at_s <= start_s:
                match event := events.pop():
                    case CapacityEvent():
                        capacities.change(event.link, event.capacity, event.emulated)
                    case StateEvent():
                        down = self._after(event, down)
                    case PreferenceEvent(flow=name, preference=preference):
                        flows[name] = dataclasses.replace(flows[name], preference=preference)
            active = tuple(f for f in flows.values() if f.start_s <= start_s < f.stop_s)
            reserved_bps = sum(flow.preference.min_rate_bps for flow in active)
            rates_bps = capacities.between(start_s, end_s, reserved_bps)
            yield Phase(start_s, end_s, active, rates_bps, down)
