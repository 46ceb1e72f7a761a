"""What a run's records mean for a flow with several receivers.

Its received rate is that of the receiver that gets least, of those that no dead link cuts off.
"""

import bisect
from collections.abc import Iterator

import numpy as np

from ofc.lab.optimum.problem import Floats
from ofc.lab.results.traces import Traces
from ofcproto.model.capacities import resources_of
from ofcproto.model.network import Path
from ofcproto.model.scenario import Flow, Scenario


class Outages:
    """Which links a scenario's events have taken down at any time."""

    def __init__(self, scenario: Scenario) -> None:
        self._sample_s = scenario.network.sample_s
        self._times_s, self._down = [0.0], [frozenset[str]()]
        for time_s, down in scenario.outages():
            self._times_s.append(time_s)
            self._down.append(down)

    def in_sample(self, end_s: float) -> frozenset[str]:
        """The links that are down in the middle of the sample that ends then."""
        return self._down[bisect.bisect(self._times_s, end_s - self._sample_s / 2) - 1]


def hop_rates(
    scenario: Scenario, flow: Flow, traces: Traces
) -> Iterator[tuple[Path, Floats, Floats]]:
    """Each link of a tree with its shared lines, and the flow's rates that it passed and lost.

    No one receiver's counts tell those, so they follow from the rate sent and the links' drops.
    """
    network, outages = scenario.network, Outages(scenario)
    downs = [outages.in_sample(end_s) for end_s in traces.times_s]
    live = {down: set(flow.without(down).labels) for down in set(downs)}
    reaching = {flow.origin: np.nan_to_num(traces.flows.of(flow.name)["allowed_bps"])}
    for link in flow.paths[0]:
        own = traces.links.of(link.label)
        dropped_bps = own["dropped"] * 8 * network.packet_size / network.sample_s
        loss = np.minimum(np.nan_to_num(dropped_bps / np.maximum(own["load_bps"], 1e-9)), 1.0)
        offered_bps = np.where([link.label in live[x] for x in downs], reaching[link.tail], 0.0)
        reaching[link.head] = passed_bps = offered_bps * (1 - loss)
        yield resources_of((link,), flow.lines_of), passed_bps, offered_bps - passed_bps
