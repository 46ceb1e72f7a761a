"""A scenario's flows, and the workloads that draw more of them."""

import dataclasses
import itertools
import math
import random
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from ofcproto.laws import Algorithm
from ofcproto.laws.classes import DEFAULT_CLASS
from ofcproto.laws.cross_traffic import unresponsive
from ofcproto.laws.utilities import Preference
from ofcproto.model.capacities import lines_along, resources_of
from ofcproto.model.network import Network, Overrides, Path
from ofcproto.model.routing import Routing
from ofcproto.model.sizes import Sizes, draw_size
from ofcproto.model.traffic import Arrival, Groups, Matrix
from ofcproto.model.trees import links_of


@dataclass(frozen=True)
class Flow:
    """One entry of a scenario's `[[flows]]`: its paths, what it asks for, and when it runs."""

    name: str
    paths: tuple[Path, ...]
    preference: Preference
    start_s: float
    stop_s: float
    size_bytes: int | None = None
    """The flow ends when this much has arrived, unless `stop_s` comes first."""
    tcp: str = ""
    """The congestion control of a flow that is the kernel's TCP and not OFC's."""
    workload: str = ""
    """The name of the workload that drew this flow."""
    lines_of: Mapping[str, Path] = dataclasses.field(default_factory=dict, compare=False)
    """The shared lines of those of its links that have any."""
    traffic_class: str = DEFAULT_CLASS
    control: Overrides = ()
    ignores_prices: bool = False
    """Cross traffic, whose minimum and maximum rate are the same."""
    branches: tuple[Path, ...] = ()
    """The path to each receiver of a multicast flow. Its one entry in `paths` is then the tree:
    each link once, and after the one that leads to it."""
    is_voice: bool = False
    """A call's UDP packets, at a fixed rate."""
    by_device: bool = False
    """Whether TCP or voice goes through the IP device, and not beside OFC's flows."""

    @property
    def is_kernels(self) -> bool:
        """Whether it is on the kernel's sockets, and so has no source or sink of OFC's."""
        return bool(self.tcp) or self.is_voice

    @property
    def routes(self) -> tuple[Path, ...]:
        """Each way that its packets take, from end to end."""
        return self.branches or self.paths

    @property
    def origin(self) -> str:
        return self.path[0].tail

    @property
    def receivers(self) -> list[str]:
        return list(dict.fromkeys(path[-1].head for path in self.routes))

    def reaches(self, down: frozenset[str]) -> dict[str, bool]:
        """Whether each receiver is still reached while these links are down."""
        reached = self.without(down).receivers
        return {node: node in reached for node in self.receivers}

    def without(self, down: frozenset[str]) -> "Flow":
        """The flow without the paths or receivers that these links cut off. It may have none."""
        live = tuple(path for path in self.routes if down.isdisjoint(k.label for k in path))
        if self.branches:
            return dataclasses.replace(self, paths=(links_of(live),) if live else (), branches=live)
        return dataclasses.replace(self, paths=live)

    def algorithm(self, network: Network) -> Algorithm:
        """The network's algorithm as this flow's source runs it."""
        own = network.control.algorithm.changed(self.control)
        return unresponsive(own) if self.ignores_prices else own

    @property
    def resources(self) -> tuple[Path, ...]:
        """For each path, its links and shared lines."""
        if not self.lines_of:
            return self.paths
        return tuple(resources_of(path, self.lines_of) for path in self.paths)

    @property
    def path(self) -> Path:
        """The flow's first path, or the one to its first receiver."""
        return self.routes[0]

    @property
    def labels(self) -> list[str]:
        """The links and shared lines of all its paths, each once."""
        return list(dict.fromkeys(link.label for path in self.resources for link in path))


@dataclass(frozen=True)
class Workload:
    """One entry of `[[workloads]]`: a Poisson stream of flows, or the flows of a list."""

    template: Flow
    """Its start and stop bound the arrivals."""
    arrivals_per_s: float
    sizes: Sizes | None
    """None for a list."""
    seed: int | None = None
    """If set, it is used in place of the run's seed."""
    first: str = ""
    """When the first flow arrives: "start", which an empty string implies, or "random"."""
    ends: Groups | Matrix | None = None
    """None if all flows take the template's paths."""
    listed: tuple[Arrival, ...] = dataclasses.field(default=(), repr=False)
    """The flows of a list, in order of time from the workload's start."""
    routing: Routing | None = None
    path_count: int = 1
    classes: Mapping[str, str] = dataclasses.field(default_factory=dict, repr=False)
    """The class of the flows from each origin, which that node's cap may change."""

    @property
    def expected_flows(self) -> float:
        span_s = self.template.stop_s - self.template.start_s
        return len(self.listed) or self.arrivals_per_s * span_s

    def draw(self, seed: int, end_s: float) -> Iterator[Flow]:
        """Each flow runs until it is complete, or until `end_s`."""
        template = self.template
        seed = seed if self.seed is None else self.seed
        for number, (start_s, size_bytes, ends) in enumerate(self._arrivals(seed), start=1):
            if start_s >= template.stop_s:
                return
            name = f"{template.name}.{number}"
            paths, lines_of = template.paths, template.lines_of
            traffic_class = template.traffic_class
            if ends and self.routing:
                paths = self.routing.paths(*ends, self.path_count, f"{seed} {name}")
                lines_of = lines_along(paths, self.routing.network)
                if not template.tcp:
                    traffic_class = self.routing.network.class_between(*ends, self.classes[ends[0]])
            yield dataclasses.replace(
                template,
                name=name,
                paths=paths,
                start_s=start_s,
                stop_s=end_s,
                size_bytes=size_bytes,
                workload=template.name,
                lines_of=lines_of,
                traffic_class=traffic_class,
            )

    def _arrivals(self, seed: int) -> Iterator[Arrival]:
        start_s = self.template.start_s
        if self.sizes is None:
            yield from (each._replace(start_s=start_s + each.start_s) for each in self.listed)
            return
        # A generator of its own keeps a workload the same when others are added.
        rng = random.Random(f"{seed} {self.template.name}")
        for number in itertools.count():
            if number or self.first == "random":
                start_s -= math.log1p(-rng.random()) / self.arrivals_per_s
            size_bytes = draw_size(self.sizes, rng)
            yield Arrival(start_s, size_bytes, self.ends.draw(rng) if self.ends else None)
