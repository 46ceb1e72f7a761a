"""The allocation that maximises total utility, in each phase of a scenario."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ofc.lab.optimum.allocation import Optimum as Optimum
from ofc.lab.optimum.bottlenecks import solve_bottlenecks
from ofc.lab.optimum.classes import is_sliced, solve_classes
from ofc.lab.optimum.conditions import violation
from ofc.lab.optimum.freedom import find_freedom
from ofc.lab.optimum.mesh import minimums_fit, solve_mesh
from ofc.lab.optimum.pieces import solve_pieces
from ofc.lab.optimum.problem import Demands, Floats, incidence
from ofcproto.errors import InputError, RunError, quote
from ofcproto.laws.utilities import Demand, Piecewise
from ofcproto.model.network import Network, Path
from ofcproto.model.scenario import Flow, Phase, Scenario
from ofcproto.units import format_time

MAX_VIOLATION = 1e-6
MAX_PHASES = 2000
# The limit on the number of phases times the number of flows and links.
MAX_ENTRIES = 2_000_000


def check_solvable(scenario: Scenario) -> None:
    if scenario.calls:
        raise InputError(
            f"{scenario.name} has calls, and this needs flows. "
            "Use ofc solve or ofc simulate, or in Python ofc.lab.calls."
        )
    for link in (link for flow in scenario.flows for path in flow.paths for link in path):
        has_line = not all(line.is_auto for line in scenario.network.lines_of[link.label])
        if link.is_auto and not (link.emulation.rate or has_line):
            raise InputError(
                f'{scenario.name}: the capacity of {link.label} is "auto", so there is no optimum. '
                "Say what it really carries with emulate.rate or emulate.trace, or give a rate."
            )
    listed = scenario.listed_flows
    phases = len(scenario.boundaries_s()) - 1 + sum(bool(flow.size_bytes) for flow in listed)
    size = len(listed) + len(scenario.network.links)
    if phases > MAX_PHASES or phases * size > MAX_ENTRIES:
        raise InputError(
            f"{scenario.name}: {phases} phases of {size} flows and links are too many to solve. "
            f"The limits are {MAX_PHASES} phases, and {MAX_ENTRIES} for the product. "
            "Let flows share their start and stop times, or use [[workloads]]."
        )


def solve_phases(scenario: Scenario) -> list[Optimum]:
    """The optimum of each phase, with every listed flow active until its stop."""
    return [solve_phase(phase, scenario.network) for phase in scenario.phases()]


def safe_step(optima: Sequence[Optimum]) -> float | None:
    return min((optimum.safe_step for optimum in optima if optimum.safe_step), default=None)


def demand_of(flow: Flow, network: Network) -> Demand:
    """What the flow maximises under the network's algorithm. TCP is set beside an equal share."""
    demand = flow.preference.demand(network.unit_bps)
    return network.control.algorithm.implied_demand(
        demand, rtt_of(flow, network), unit_pps(network)
    )


def rtt_of(flow: Flow, network: Network) -> float:
    """A tree's echo waits for its farthest receiver."""
    return max(_rtt_s(path, network) for path in flow.branches or [flow.path])


def _rtt_s(path: Path, network: Network) -> float:
    ways = ((link, network.links[link.reverse_label]) for link in path)
    return sum(there.emulation.delay_s + back.emulation.delay_s for there, back in ways)


def unit_pps(network: Network) -> float:
    return network.unit_bps / (8 * network.packet_size)


def _lanes_up(flow: Flow, phase: Phase) -> list[bool]:
    ups = [phase.down.isdisjoint(link.label for link in path) for path in flow.routes]
    return [any(ups)] if flow.branches else ups


def live_part(phase: Phase) -> Phase:
    """The phase without the paths that are down, and without the flows that have no other."""
    flows = (flow.without(phase.down) for flow in phase.flows)
    return replace(phase, flows=tuple(flow for flow in flows if flow.paths))


def solve_phase(phase: Phase, network: Network) -> Optimum:
    """A path over a link that is down gets a rate and a price of zero."""
    if not phase.down:
        return _solve_live(phase, network)
    lanes = {flow.name: _lanes_up(flow, phase) for flow in phase.flows}
    optimum = _solve_live(live_part(phase), network)

    def by_lane(values: dict[str, list[float]]) -> dict[str, list[float]]:
        rest = {name: iter(each) for name, each in values.items()}
        return {
            name: [next(rest[name]) if up else 0.0 for up in ups] for name, ups in lanes.items()
        }

    return replace(
        optimum,
        phase=phase,
        rates_bps=dict.fromkeys(lanes, 0.0) | optimum.rates_bps,
        path_prices=dict.fromkeys(lanes, 0.0) | optimum.path_prices,
        splits_bps=by_lane(optimum.splits_bps),
        split_prices=by_lane(optimum.split_prices),
    )


def _solve_live(phase: Phase, network: Network) -> Optimum:
    if is_sliced(phase, network):
        return solve_classes(phase, network, _solve_one_class)
    if network.control.algorithm.along_path != "sum" and phase.flows:
        demands = {flow.name: demand_of(flow, network) for flow in phase.flows}
        return solve_bottlenecks(phase, demands, network.unit_bps)
    return _solve_one_class(phase, network)


def _solve_one_class(phase: Phase, network: Network) -> Optimum:
    zeros, unit_bps = dict.fromkeys(phase.capacities_bps, 0.0), network.unit_bps
    if not phase.flows:
        return Optimum(phase, {}, {}, zeros, zeros, frozenset(), None, 0.0)
    names = [flow.name for flow in phase.flows]
    demands = [demand_of(flow, network) for flow in phase.flows]
    paths = [[[link.label for link in path] for path in flow.resources] for flow in phase.flows]
    sharers = Counter(label for each in paths for path in each for label in path)
    capacities = {label: phase.capacities_bps[label] / unit_bps for label in sharers}
    labels, capacity = list(sharers), np.array(list(capacities.values()))
    rows = {label: row for row, label in enumerate(labels)}
    routes = [[[rows[label] for label in path] for path in each] for each in paths]
    flat = [path for each in routes for path in each]
    cuts = np.cumsum([len(each) for each in routes])[:-1]

    def error_of(rates: Floats, prices: Floats) -> float:
        splits = [part.tolist() for part in np.split(rates, cuts)]
        by_label = dict(zip(labels, prices.tolist(), strict=True))
        return violation(demands, paths, capacities, splits, by_label)

    # A zero price gives an infinite demand. The solvers handle that, so numpy need not warn.
    with np.errstate(all="ignore"):
        if len(flat) == len(routes):
            rates, prices = solve_pieces(demands, flat, capacity)
        elif minimums_fit(demands, routes, capacity):
            rates, prices = solve_mesh(demands, routes, capacity, error_of)
        else:
            held = [flow.name for flow in phase.flows if flow.preference.min_rate_bps]
            raise InputError(
                f"from {format_time(phase.start_s)}, the minimum rates of {quote(held)} do not fit "
                "their paths, however they are split. Lower them, or raise the capacities."
            )
        crowding = max(map(len, flat)) * max(sharers.values())
        bound = _safe_step(phase, network, demands, crowding) if len(flat) == len(routes) else None

    if (error := error_of(rates, prices)) > MAX_VIOLATION:
        raise RunError(
            f"the solver's answer for the phase from {phase.start_s:g} s misses the optimality "
            f"conditions by {error:.2g}. Bring the weights closer together, or set a unit near "
            "the flows' rates."
        )
    matrix, splits = incidence(flat), np.split(rates, cuts)
    freedom = find_freedom(demands, routes, splits, prices)
    each_price = zip(names, np.split(np.asarray(matrix.T @ prices), cuts), strict=True)
    split_prices = {name: part.tolist() for name, part in each_price}
    splits_bps = {
        name: (part * unit_bps).tolist() for name, part in zip(names, splits, strict=True)
    }
    return Optimum(
        phase,
        {name: sum(parts) for name, parts in splits_bps.items()},
        {name: min(parts) for name, parts in split_prices.items()},
        zeros | dict(zip(labels, prices.tolist(), strict=True)),
        zeros | dict(zip(labels, np.asarray(matrix @ rates * unit_bps).tolist(), strict=True)),
        frozenset(labels[link] for link in freedom.prices),
        bound,
        error,
        frozenset(names[flow] for flow in freedom.totals),
        splits_bps,
        split_prices,
        frozenset(names[flow] for flow in freedom.splits),
        crowding,
    )


def _safe_step(
    phase: Phase, network: Network, demands: Sequence[Demand], crowding: int
) -> float | None:
    straight = any(isinstance(demand.utility, Piecewise) for demand in demands)
    if straight or not network.control.algorithm.heeds_utility:
        return None
    curves = Demands.of(demands)
    path_capacities = [phase.path_capacity_bps(flow) / network.unit_bps for flow in phase.flows]
    gain = (
        curves.slope(np.where(np.isfinite(curves.high), curves.high, path_capacities)).max()
        * crowding
    )
    return float(2 / gain) if 1e-300 < gain < np.inf else None
