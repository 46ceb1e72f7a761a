"""The inverse problem: weights under which a wanted allocation is the optimum.

An allocation is optimal when prices on its full links make each flow want just its rate. So choose
such prices, and give each flow the weight at which its marginal utility meets its path's price.
Low and Lapsley's Theorem 4 is the case in which every link is full and has a flow of its own.
"""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ofc.lab.optimum import Optimum, solve_phase
from ofcproto import limits
from ofcproto.errors import InputError, RunError, quote, suggest
from ofcproto.laws.utilities import CURVED
from ofcproto.model.network import Network
from ofcproto.model.scenario import Flow, Phase, Scenario
from ofcproto.names import fold
from ofcproto.units import format_rate, format_time, parse_fraction, parse_rate

# A rate that is typed to three or four digits still fills its link.
_NEAR = 1e-3
_SAME = 1e-9


class Unattainable(RunError):
    """No weights make the allocation optimal."""


@dataclass(frozen=True)
class Weighting:
    wanted_bps: dict[str, float]
    weights: dict[str, float]
    optimum: Optimum
    """What the solver finds with those weights."""


def find_weights(
    scenario: Scenario, wanted: Mapping[str, str | float] | None, at_s: float | None
) -> list[Weighting]:
    """For each phase that the request fits. With no wanted rates, the max-min fair ones."""
    network = scenario.network
    if not network.control.algorithm.heeds_utility:
        raise InputError(
            f'"{network.control.name}" takes no notice of weights. Use another algorithm, as auto.'
        )
    phases = [phase for phase in scenario.phases() if phase.flows]
    if at_s is not None:
        phases = [phase for phase in phases if phase.start_s <= at_s < phase.end_s]
    if not phases:
        when = "" if at_s is None else f" at {format_time(at_s)}. Choose another time"
        raise InputError(f"{scenario.name} has no active flow{when}.")
    if split := [flow.name for phase in phases for flow in phase.flows if len(flow.paths) > 1]:
        raise InputError(
            f"{quote(split[0])} has several paths, and weights are found only for single ones. "
            "Give it one, or make a flow for each."
        )
    if wanted is None:
        return [_weigh(phase, network, max_min_bps(phase)) for phase in phases]
    named = _by_flow(scenario, wanted)
    fitting = [phase for phase in phases if {flow.name for flow in phase.flows} == set(named)]
    if not fitting:
        nearest = min(phases, key=lambda p: len({flow.name for flow in p.flows} ^ set(named)))
        raise InputError(
            "give a rate for each flow of one phase, and for no other. Those active "
            f"from {format_time(nearest.start_s)}: {quote([f.name for f in nearest.flows])}."
        )
    return [
        _weigh(
            phase,
            network,
            {f.name: _rate_bps(named[f.name], f, phase, network) for f in phase.flows},
        )
        for phase in fitting
    ]


def _by_flow(scenario: Scenario, wanted: Mapping[str, str | float]) -> dict[str, str | float]:
    names = {fold(flow.name): flow.name for flow in scenario.flows}
    for name in wanted:
        if fold(name) not in names:
            raise InputError(f"no flow is called {quote(name)}. {suggest(name, names.values())}")
    return {names[fold(name)]: rate for name, rate in wanted.items()}


def _rate_bps(rate: str | float, flow: Flow, phase: Phase, network: Network) -> float:
    try:
        if isinstance(rate, str) and rate.rstrip().endswith("%"):
            return parse_fraction(rate) * phase.reach_bps(flow)
        return parse_rate(rate, zero=True).bps(network.packet_size)
    except InputError as error:
        raise InputError(f"the rate of {quote(flow.name)}: {error}") from None


def max_min_bps(phase: Phase) -> dict[str, float]:
    """Raise all rates together, and hold each once it meets its maximum or a full link."""
    rates: dict[str, float] = {}
    room = dict(phase.capacities_bps)
    rising = list(phase.flows)
    while rising:
        sharers: defaultdict[str, list[Flow]] = defaultdict(list)
        for flow in rising:
            for link in flow.path:
                sharers[link.label].append(flow)
        levels = {label: _filling_level(flows, room[label]) for label, flows in sharers.items()}
        level = min(levels.values())
        for flow in rising:
            if any(levels[link.label] <= level * (1 + _SAME) for link in flow.path):
                rates[flow.name] = _at_level(flow, level)
                for link in flow.path:
                    room[link.label] -= rates[flow.name]
        rising = [flow for flow in rising if flow.name not in rates]
    return {flow.name: rates[flow.name] for flow in phase.flows}


def _at_level(flow: Flow, level_bps: float) -> float:
    return min(max(level_bps, flow.preference.min_rate_bps), flow.preference.max_rate_bps)


def _filling_level(flows: Sequence[Flow], room_bps: float) -> float:
    if sum(flow.preference.max_rate_bps for flow in flows) <= room_bps:
        return math.inf
    low, high = 0.0, max(room_bps, 0.0)
    for _ in range(64):
        middle = (low + high) / 2
        fits = sum(_at_level(flow, middle) for flow in flows) <= room_bps
        low, high = (middle, high) if fits else (low, middle)
    return low


def _weigh(phase: Phase, network: Network, wanted_bps: dict[str, float]) -> Weighting:
    def refuse(reason: str) -> Unattainable:
        span = f"{phase.start_s:g}-{phase.end_s:g} s"
        return Unattainable(f"no weights give this allocation in {span}: {reason}")

    loads_bps: defaultdict[str, float] = defaultdict(float)
    worths = {}
    for flow in phase.flows:
        wish, rate_bps, name = flow.preference, wanted_bps[flow.name], quote(flow.name)
        if wish.utility not in CURVED:
            raise InputError(
                f'{name} has the utility "{wish.utility}", whose weight cannot pick a rate along '
                f"a straight piece. Use one of: {', '.join(CURVED)}."
            )
        if not wish.min_rate_bps * (1 - _NEAR) <= rate_bps <= wish.max_rate_bps * (1 + _NEAR):
            side, limit = ("above", "max") if rate_bps > wish.max_rate_bps else ("below", "min")
            raise refuse(f"{format_rate(rate_bps)} is {side} the {limit}_rate of {name}.")
        # The marginal utility for each unit of weight.
        utility = replace(wish, weight=1.0).demand(network.unit_bps).utility
        worths[flow.name] = utility.marginal(rate_bps / network.unit_bps)
        if worths[flow.name] == math.inf:
            raise refuse(
                f'{name} wants some rate at any price. Give it a rate, or the utility "log1p".'
            )
        for link in flow.path:
            loads_bps[link.label] += rate_bps

    fullness = {label: load / phase.capacities_bps[label] for label, load in loads_bps.items()}
    if fullness[worst := max(fullness, key=fullness.__getitem__)] > 1 + _NEAR:
        raise refuse(
            f"it puts {format_rate(loads_bps[worst])} on {quote(worst)}, which carries "
            f"{format_rate(phase.capacities_bps[worst])} of packets. Lower the rates, or give "
            'them as shares, as in "40%".'
        )
    # A quadratic utility reaches its peak only where nothing has a price.
    sated = {k.label: f.name for f in phase.flows if worths[f.name] <= 0 for k in f.path}
    priced = {label for label, share in fullness.items() if share >= 1 - _NEAR} - set(sated)

    counts = Counter(f.name for f in phase.flows for link in f.path if link.label in priced)
    for flow in phase.flows:
        if counts[flow.name] or wanted_bps[flow.name] >= flow.preference.max_rate_bps * (1 - _NEAR):
            continue
        name = quote(flow.name)
        label = max((link.label for link in flow.path), key=fullness.__getitem__)
        if fullness[label] >= 1 - _NEAR:
            raise refuse(
                f"{name} needs a price on {quote(label)}, and at any price {quote(sated[label])} "
                "would leave the peak of its quadratic utility. Raise that flow's max_rate."
            )
        spare_bps = min(phase.capacities_bps[k.label] - loads_bps[k.label] for k in flow.path)
        raise refuse(
            f"{name} crosses no full link and is below its maximum, so with any weight it would "
            f"take more. Give it {format_rate(spare_bps)} more, or set its max_rate."
        )

    # Any common factor gives the same rates. This one keeps a step that suited the old weights.
    ratios = {name: count / worths[name] for name, count in counts.items()}
    old = {flow.name: flow.preference.weight for flow in phase.flows}
    price = statistics.geometric_mean([old[name] / ratios[name] for name in ratios] or [1.0])
    weights = old | {name: float(f"{price * ratio:.6g}") for name, ratio in ratios.items()}
    if not limits.MIN_WEIGHT <= min(weights.values()) <= max(weights.values()) <= limits.MAX_WEIGHT:
        raise refuse(
            f"they would have to run from {min(weights.values()):.1e} to "
            f"{max(weights.values()):.1e}, beyond what a file accepts. Use a lower alpha."
        )
    flows = tuple(
        replace(flow, preference=replace(flow.preference, weight=weights[flow.name]))
        for flow in phase.flows
    )
    return Weighting(wanted_bps, weights, solve_phase(replace(phase, flows=flows), network))
