"""The inverse problem: weights under which a wanted allocation is the optimum.

An allocation is optimal when prices on its full links make each flow want just its rate. So choose
such prices, and give each flow the weight at which its marginal utility meets its path's price.
Low and Lapsley's Theorem 4 is the case in which every link is full and has a flow of its own.
"""

import math
import statistics
from collections.abc import Mapping
from dataclasses import dataclass, replace

from ofc.lab.optimum import Optimum, live_part, solve_phase
from ofc.lab.weights import multipath, single_path
from ofc.lab.weights.allocation import NEAR, Unattainable
from ofcproto import limits
from ofcproto.errors import InputError, prefixed, quote, suggest
from ofcproto.laws.utilities import CURVED
from ofcproto.model.network import Network
from ofcproto.model.scenario import Flow, Phase, Scenario
from ofcproto.names import fold
from ofcproto.units import format_rate, format_time, parse_fraction, parse_rate


@dataclass(frozen=True)
class Weighting:
    """The weights, by flow, that make the wanted rates one phase's optimum."""

    wanted_bps: dict[str, float]
    weights: dict[str, float]
    optimum: Optimum
    """What the solver finds with those weights."""


def find_weights(
    scenario: Scenario, wanted: Mapping[str, str | float] | None, at_s: float | None
) -> list[Weighting]:
    """Weights for each phase whose flows are those in `wanted`. None means max-min fair rates."""
    network = scenario.network
    if not network.control.algorithm.heeds_utility:
        raise InputError(
            f'"{network.control.name}" takes no notice of weights. Use another algorithm, as auto.'
        )
    phases = [phase for phase in map(live_part, scenario.phases()) if phase.flows]
    if at_s is not None:
        phases = [phase for phase in phases if phase.start_s <= at_s < phase.end_s]
    if not phases:
        when = "" if at_s is None else f" at {format_time(at_s)}. Choose another time"
        raise InputError(f"{scenario.name} has no active flow{when}.")
    if wanted is None:
        return [_weigh(phase, network, _max_min_bps(phase)) for phase in phases]
    named = _by_flow(scenario, wanted)
    fitting = [phase for phase in phases if {flow.name for flow in phase.flows} == set(named)]
    if not fitting:
        nearest = min(phases, key=lambda p: len({flow.name for flow in p.flows} ^ set(named)))
        raise InputError(
            "give a rate for each flow of one phase, and for no other. Those active "
            f"from {format_time(nearest.start_s)}: {quote([f.name for f in nearest.flows])}."
        )
    return [_weigh(phase, network, _rates_bps(named, phase, network)) for phase in fitting]


def _by_flow(scenario: Scenario, wanted: Mapping[str, str | float]) -> dict[str, str | float]:
    names = {fold(flow.name): flow.name for flow in scenario.flows}
    for name in wanted:
        if fold(name) not in names:
            raise InputError(f"no flow is called {quote(name)}. {suggest(name, names.values())}")
    return {names[fold(name)]: rate for name, rate in wanted.items()}


def _rates_bps(
    named: Mapping[str, str | float], phase: Phase, network: Network
) -> dict[str, float]:
    rates_bps = {}
    for flow in phase.flows:
        with prefixed(f"the rate of {quote(flow.name)}: "):
            if isinstance(rate := named[flow.name], str) and rate.rstrip().endswith("%"):
                rates_bps[flow.name] = parse_fraction(rate) * phase.path_capacity_bps(flow)
            else:
                rates_bps[flow.name] = parse_rate(rate, zero=True).bps(network.packet_size)
    return rates_bps


def _marginal_utility(flow: Flow, rate_bps: float, phase: Phase, network: Network) -> float:
    """The flow's marginal utility at a rate, if its weight were 1."""
    preference, name = flow.preference, quote(flow.name)
    if preference.utility not in CURVED:
        raise InputError(
            f'{name} has the utility "{preference.utility}", whose weight cannot pick a rate along '
            f"a straight piece. Use one of: {', '.join(CURVED)}."
        )
    low_bps, high_bps = preference.min_rate_bps, preference.max_rate_bps
    if not low_bps * (1 - NEAR) <= rate_bps <= high_bps * (1 + NEAR):
        side, limit = ("above", "max") if rate_bps > high_bps else ("below", "min")
        raise Unattainable.because(
            phase, f"{format_rate(rate_bps)} is {side} the {limit}_rate of {name}."
        )
    utility = replace(preference, weight=1.0).demand(network.unit_bps).utility
    if (marginal := utility.marginal(rate_bps / network.unit_bps)) == math.inf:
        raise Unattainable.because(
            phase, f'{name} wants some rate at any price. Give it a rate, or the utility "log1p".'
        )
    return marginal


def _has_multipath(phase: Phase) -> bool:
    return any(len(flow.paths) > 1 for flow in phase.flows)


def _max_min_bps(phase: Phase) -> dict[str, float]:
    return multipath.max_min_bps(phase) if _has_multipath(phase) else single_path.max_min_bps(phase)


def _weigh(phase: Phase, network: Network, wanted_bps: dict[str, float]) -> Weighting:
    marginals = {
        flow.name: _marginal_utility(flow, wanted_bps[flow.name], phase, network)
        for flow in phase.flows
    }
    # A quadratic utility reaches its peak only on a path that costs nothing.
    at_peak = {name for name, marginal in marginals.items() if marginal <= 0}
    path_prices = multipath.path_prices if _has_multipath(phase) else single_path.path_prices
    prices = path_prices(phase, wanted_bps, at_peak)

    # Any common factor gives the same rates. This one keeps the weights' geometric mean, so a step
    # that suited the old weights still does.
    ratios = {name: price / marginals[name] for name, price in prices.items() if price}
    old = {flow.name: flow.preference.weight for flow in phase.flows}
    factor = statistics.geometric_mean([old[name] / ratios[name] for name in ratios] or [1.0])
    weights = old | {name: float(f"{factor * ratio:.6g}") for name, ratio in ratios.items()}
    if not limits.MIN_WEIGHT <= min(weights.values()) <= max(weights.values()) <= limits.MAX_WEIGHT:
        raise Unattainable.because(
            phase,
            f"they would have to run from {min(weights.values()):.1e} to "
            f"{max(weights.values()):.1e}, beyond what a file accepts. Use a lower alpha.",
        )
    flows = tuple(
        replace(flow, preference=replace(flow.preference, weight=weights[flow.name]))
        for flow in phase.flows
    )
    return Weighting(wanted_bps, weights, solve_phase(replace(phase, flows=flows), network))
