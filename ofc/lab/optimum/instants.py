"""The optimum of the flows that are active at one instant of the ideal run, as arrays."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ofc.lab.optimum.alpha_fair import solve_alpha_fair
from ofc.lab.optimum.classes import is_sliced
from ofc.lab.optimum.problem import Floats
from ofc.lab.optimum.solver import demand_of, solve_phase
from ofcproto.laws.utilities import Alpha
from ofcproto.model.network import Network
from ofcproto.model.scenario import Flow, Phase

# The dense method's time grows with the cube of the kinds of flow.
_MAX_DENSE_KINDS = 400
_MAX_REMEMBERED = 4096
# Of one dense problem, and of each flow in a general one.
_DENSE_WORK = 40
_GENERAL_WORK = 400


class Allocation(NamedTuple):
    """Each array of values has two rows: rates or loads in bit/s, and prices."""

    flows: Floats
    paths: Floats
    """Of the flows that have several, in the flows' order."""
    links: Floats
    link_rows: NDArray[np.intp]
    """Which links those are, by their place among all. The rest carry nothing."""


class _Kind(NamedTuple):
    """Flows that are alike: those of one workload, with the same paths."""

    link_rows: NDArray[np.intp]
    narrowest: int
    curve: tuple[float, float, float] | None
    """The weight, alpha and maximum rate, if the dense method can take it."""


class Instants:
    """Solves one phase for any set of flows. An optimum depends only on their kinds."""

    def __init__(self, phase: Phase, network: Network, has_workloads: bool) -> None:
        self._work = 0.0
        self._phase, self._network = phase, network
        self._may_be_dense = has_workloads and network.control.algorithm.along_path == "sum"
        self._rows = {label: row for row, label in enumerate(phase.capacities_bps)}
        self._capacities = np.array(list(phase.capacities_bps.values())) / network.unit_bps
        self._prices = np.zeros(len(self._rows))
        """The dense method's last, from which it starts again."""
        self._kinds: list[_Kind] = []
        self._numbers: dict[tuple[str, ...], int] = {}
        self._remembered: dict[tuple[int, ...], Allocation] = {}

    def take_work(self) -> float:
        """An estimate of the solving since the last call, in units of about 10 microseconds."""
        work, self._work = self._work, 0.0
        return work

    def kind_of(self, flow: Flow) -> int:
        key = (flow.workload or flow.name, *(link.label for path in flow.paths for link in path))
        if key not in self._numbers:
            self._numbers[key] = len(self._kinds)
            rows = np.array([self._rows[label] for label in flow.labels])
            narrowest = int(rows[self._capacities[rows].argmin()])
            self._kinds.append(_Kind(rows, narrowest, self._curve(flow)))
        return self._numbers[key]

    def _curve(self, flow: Flow) -> tuple[float, float, float] | None:
        if not self._may_be_dense or len(flow.paths) > 1 or self._phase.down & set(flow.labels):
            return None
        if flow.branches:  # a tree may cross one uplink several times
            return None
        demand = demand_of(flow, self._network)
        if demand.min_rate or not isinstance(utility := demand.utility, Alpha):
            return None
        if is_sliced(dataclasses.replace(self._phase, flows=(flow,)), self._network):
            return None
        return utility.weight, utility.alpha, demand.max_rate

    def solve(self, flows: Sequence[Flow], kinds: tuple[int, ...]) -> Allocation:
        """`kinds` has each flow's, and is sorted."""
        if kinds not in self._remembered:
            if len(self._remembered) >= _MAX_REMEMBERED:
                self._remembered.clear()
            self._remembered[kinds] = self._solve_densely(kinds) or self._solve_generally(flows)
        return self._remembered[kinds]

    def _solve_densely(self, numbers: tuple[int, ...]) -> Allocation | None:
        crowds = Counter(numbers)
        kinds = [self._kinds[number] for number in crowds]
        if not 0 < len(kinds) <= _MAX_DENSE_KINDS or not all(kind.curve for kind in kinds):
            return None
        self._work += _DENSE_WORK + len(kinds) ** 2 / 200
        counts = np.array(list(crowds.values()))
        weights, alphas, maximum = np.array([kind.curve for kind in kinds]).T
        hop_links = np.concatenate([kind.link_rows for kind in kinds])
        hop_kinds = np.repeat(range(len(kinds)), [len(kind.link_rows) for kind in kinds])
        sharers = np.bincount(hop_links, minlength=len(self._capacities))
        # Of the links that a kind has to itself, only the narrowest can matter.
        matters = sharers > 1
        matters[[kind.narrowest for kind in kinds]] = True
        rows, kept = np.flatnonzero(matters), matters[hop_links]
        # A maximum rate is one more link, which only its own flows cross.
        capped = np.flatnonzero(np.isfinite(maximum))
        routes = np.zeros((len(rows) + len(capped), len(kinds)))
        routes[np.searchsorted(rows, hop_links[kept]), hop_kinds[kept]] = 1
        routes[len(rows) + np.arange(len(capped)), capped] = 1
        capacities = np.concatenate([self._capacities[rows], (counts * maximum)[capped]])
        guess = np.concatenate([self._prices[rows], np.zeros(len(capped))])
        # Flows that are alike act as one with a greater weight.
        with np.errstate(all="ignore"):
            found = solve_alpha_fair(weights * counts**alphas, alphas, routes, capacities, guess)
        if found is None:
            return None
        totals_bps, self._prices = found[0] * self._network.unit_bps, np.zeros(len(sharers))
        self._prices[rows] = found[1][: len(rows)]
        path_prices = np.bincount(hop_kinds, self._prices[hop_links])
        flows = np.repeat([totals_bps / counts, path_prices], counts, axis=1)
        used, loads_bps = np.flatnonzero(sharers), np.bincount(hop_links, totals_bps[hop_kinds])
        links = np.array([loads_bps[used], self._prices[used]])
        return Allocation(flows, np.empty((2, 0)), links, used)

    def _solve_generally(self, flows: Sequence[Flow]) -> Allocation:
        self._work += _GENERAL_WORK * len(flows)
        optimum = solve_phase(dataclasses.replace(self._phase, flows=tuple(flows)), self._network)
        split = [flow.name for flow in flows if len(flow.paths) > 1]
        labels = list(dict.fromkeys(label for flow in flows for label in flow.labels))
        by_flow = (optimum.rates_bps, optimum.path_prices)
        by_path = (optimum.splits_bps, optimum.split_prices)
        by_link = (optimum.loads_bps, optimum.link_prices)
        return Allocation(
            np.array([[each[flow.name] for flow in flows] for each in by_flow]),
            np.array([[value for name in split for value in each[name]] for each in by_path]),
            np.array([[each[label] for label in labels] for each in by_link]),
            np.array([self._rows[label] for label in labels], dtype=np.intp),
        )
