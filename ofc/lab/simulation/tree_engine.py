"""The engine for scenarios in which a flow has several receivers.

A tree is cut into stretches, which end where it divides or has a receiver. The engine plays each
as it does a path, and the daemons' own junction joins them. The source's stretch has no links.
"""

from collections.abc import Mapping, Sequence

from ofc.lab.results.trees import Outages
from ofc.lab.simulation.engine import Engine
from ofc.lab.simulation.states import FlowState, PathState, RateMeter
from ofcproto.model.network import Path
from ofcproto.model.scenario import Flow, Scenario
from ofcproto.model.trees import tree_body
from ofcproto.pricing.junction import Junction
from ofcproto.wire.packets import Probe


class Stretch(PathState):
    """Links of a tree that lead to the same receivers."""

    parent: "Stretch | None" = None
    junction: Junction | None = None
    """None if the stretch ends at its only receiver."""
    children: list["Stretch | None"]
    """One for each branch of the junction. None is a receiver at the junction's own node."""

    @property
    def lineage(self) -> list["Stretch"]:
        return [self, *self.parent.lineage] if self.parent else [self]


class TreeMeter(RateMeter):
    """Gives the received rate and the loss of the receiver that gets least."""

    def __init__(self, since_s: float, flow: Flow, outages: Outages) -> None:
        super().__init__(since_s)
        self.ends: dict[int, Stretch] = {}
        """The last stretch of each receiver."""
        self.stretches: list[Stretch] = []
        self._flow, self._outages = flow, outages

    def take(self, now: float) -> tuple[float, float, float, float | None]:
        allowed_bps, _, _, price = super().take(now)
        taken = {stretch: stretch.meter.take(now) for stretch in self.stretches}
        reached = self._flow.without(self._outages.in_sample(now)).branches
        rates_bps = [
            (taken[end][1], sum([taken[each][2] for each in end.lineage]))
            for receiver, end in self.ends.items()
            if self._flow.branches[receiver] in reached
        ]
        return allowed_bps, *min(rates_bps, default=(0.0, 0.0)), price


class TreeEngine(Engine):
    """Copies data and probes where a tree divides, and merges the echoes."""

    def __init__(self, scenario: Scenario, seed: int, windows_s: Mapping[str, float]) -> None:
        self._outages = Outages(scenario)
        super().__init__(scenario, seed, windows_s)

    def _add(self, flow: Flow) -> FlowState:
        source = super()._add(flow)
        if flow.branches:
            source.meter = meter = TreeMeter(self.now, flow, self._outages)
            source.senders = [self._grow(source, meter, range(len(flow.branches)), 0, 0)]
            source.stretches = [*meter.stretches]
        return source

    def _grow(
        self, source: FlowState, meter: TreeMeter, receivers: Sequence[int], start: int, end: int
    ) -> Stretch:
        """The stretch from hop `start` to hop `end` of these receivers' paths, and all below it."""
        flow, network = source.flow, self._network
        paths = [flow.branches[receiver] for receiver in receivers]
        stretch = Stretch(
            source, 0, next(self._circuits), network, self._links, self.now, paths[0][start:end]
        )
        stretch.meter = RateMeter(self.now)
        stretch.route_bytes = len(tree_body(paths, 1, flow.name))
        stretch.before = [self._links[link.label] for link in paths[0][:start]]
        meter.stretches.append(stretch)
        groups: dict[Path, list[int]] = {}
        for number, path in enumerate(paths):
            groups.setdefault(path[end : end + 1], []).append(number)
        if len(paths) > 1:
            stretch.junction = Junction(list(groups.values()), flow.algorithm(network))
        stretch.children = []
        for link, numbers in groups.items():
            child = None
            if link:
                onward = _shared_hops([paths[number] for number in numbers])
                child = self._grow(source, meter, [receivers[n] for n in numbers], end, onward)
                child.parent = stretch
            else:
                meter.ends[receivers[numbers[0]]] = stretch
            stretch.children.append(child)
        return stretch

    def _forward(
        self, sender: PathState, hop: int, release: int, rate_bps: float | None, probe: Probe | None
    ) -> None:
        if sender.out:
            super()._forward(sender, hop, release, rate_bps, probe)
        else:
            self._deliver(sender, hop, release, rate_bps, probe)

    def _receive(self, sender: PathState, rate_bps: float) -> None:
        super()._receive(sender, rate_bps)
        if isinstance(sender, Stretch):
            self._feed(sender)

    def _feed(self, stretch: Stretch) -> None:
        """Copy what arrives at a junction onto the branches that get data."""
        branches = stretch.junction.branches if stretch.junction else ()
        for branch, child in zip(branches, stretch.children, strict=False):
            if child:
                rate_bps = stretch.meter.received.value if branch.is_fed else 0.0
                self._set_inflow(child, 0, rate_bps or 0.0)
                if not child.out[0].has_queue:
                    self._pass_unqueued(child, 0)

    def _deliver(
        self, sender: PathState, hop: int, release: int, rate_bps: float | None, probe: Probe | None
    ) -> None:
        if not (isinstance(sender, Stretch) and sender.junction):
            super()._deliver(sender, hop, release, rate_bps, probe)
            return
        copies = list(sender.junction.spread(probe, self.now)) if probe else []
        if rate_bps is None:
            self._feed(sender)
        else:
            self._receive(sender, rate_bps)
        for index, own in copies:
            if child := sender.children[index]:
                own.circuit = child.circuit
                self._forward(child, 0, release, None, own)
            else:
                self._merge(sender, index, own)

    def _echo(self, sender: PathState, echo: Probe) -> None:
        if isinstance(sender, Stretch) and (parent := sender.parent):
            self._merge(parent, parent.children.index(sender), echo)
        else:
            super()._echo(sender, echo)

    def _merge(self, stretch: Stretch, index: int, echo: Probe) -> None:
        assert stretch.junction
        for merged in stretch.junction.merge(index, echo, self.now):
            self._send_back(stretch, 0, merged, self.now)
        self._feed(stretch)


def _shared_hops(paths: Sequence[Path]) -> int:
    """How many links all these paths begin with."""
    hops = list(zip(*paths, strict=False))
    return next((at for at, links in enumerate(hops) if len(set(links)) > 1), len(hops))
