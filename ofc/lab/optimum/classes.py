"""The allocation of a phase whose flows are in several classes.

Each class maximises its own flows' utility, within a slice of every link. A slice depends on what
the other classes leave there, so the classes are solved in turn until no slice moves.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TypeVar

from ofc.lab.optimum.allocation import ClassShare, Optimum
from ofcproto.errors import InputError, RunError
from ofcproto.laws.auto import TRICKLE
from ofcproto.laws.classes import DEFAULT_CLASS, Claim, fill
from ofcproto.model.network import Network
from ofcproto.model.scenario import Flow, Phase

T = TypeVar("T")
Solver = Callable[[Phase, Network], Optimum]

_TOLERANCE = 1e-7
# A slice that is what others leave is a difference, known only to this share of the link.
_ROUNDING = 1e-11
# Classes that feed on each other's leavings can swing, so later rounds take half steps.
_FULL_STEP_ROUNDS = 12
_MAX_ROUNDS = 400


def is_sliced(phase: Phase, network: Network) -> bool:
    return any(
        flow.traffic_class != DEFAULT_CLASS or network.class_tree.ceiling(DEFAULT_CLASS) < math.inf
        for flow in phase.flows
    )


def solve_classes(phase: Phase, network: Network, solve: Solver) -> Optimum:
    """`solve` finds the optimum of flows that are all in one class."""
    tree, unit_bps = network.class_tree, network.unit_bps
    members: defaultdict[str, list[Flow]] = defaultdict(list)
    wants: defaultdict[str, dict[str, float]] = defaultdict(dict)
    for flow in phase.flows:
        members[flow.traffic_class].append(flow)
        for label in flow.labels:
            wants[label][flow.traffic_class] = math.inf
    optima: dict[str, Optimum] = {}
    for round_ in range(_MAX_ROUNDS):
        is_settled = True
        for name, flows in members.items():
            slices_bps = {
                label: tree.entitlement(phase.capacities_bps[label] / unit_bps, each, name)
                * unit_bps
                for label, each in wants.items()
                if name in each
            }
            if old := optima.get(name):
                if _fits(old, slices_bps, phase.capacities_bps):
                    continue
                if round_ >= _FULL_STEP_ROUNDS:
                    before_bps = old.phase.capacities_bps
                    slices_bps = {k: (bps + before_bps[k]) / 2 for k, bps in slices_bps.items()}
            part = replace(phase, flows=_within(flows, slices_bps), capacities_bps=slices_bps)
            optima[name] = new = _solve_class(part, network, solve)
            is_settled = False
            for label in slices_bps:
                is_held = new.link_prices[label] > 0
                wants[label][name] = math.inf if is_held else new.loads_bps[label] / unit_bps
        if is_settled:
            return _merge(phase, network, optima, wants)
    raise RunError(
        f"the solver found no steady slices for the classes in the phase from {phase.start_s:g} s. "
        "Change a class's weight slightly, or use fewer classes."
    )


def _fits(
    optimum: Optimum, slices_bps: Mapping[str, float], capacities_bps: Mapping[str, float]
) -> bool:
    """Whether a class's optimum still holds: it fills each slice that it pays for, and no more."""
    for label, slice_bps in slices_bps.items():
        is_held = optimum.link_prices[label] > 0
        used_bps = optimum.phase.capacities_bps[label] if is_held else optimum.loads_bps[label]
        excess_bps = min(used_bps, optimum.phase.capacities_bps[label]) - slice_bps
        slack_bps = _TOLERANCE * slice_bps + _ROUNDING * capacities_bps[label]
        if (abs(excess_bps) if is_held else excess_bps) > slack_bps:
            return False
    return True


def _within(flows: list[Flow], slices_bps: Mapping[str, float]) -> tuple[Flow, ...]:
    """Cut the highest minimum rates until they fit each slice, as a link's limit does."""
    minimums = {flow.name: flow.preference.min_rate_bps for flow in flows}
    crossing: defaultdict[str, list[str]] = defaultdict(list)
    for flow in (flow for flow in flows if minimums[flow.name]):
        for label in set.intersection(*({k.label for k in path} for path in flow.resources)):
            crossing[label].append(flow.name)
    for label in sorted(crossing, key=lambda label: (slices_bps[label], label)):
        claims = [Claim(1.0, 0.0, minimums[name]) for name in crossing[label]]
        fitted = fill((1 - TRICKLE) * slices_bps[label], claims)
        minimums.update(zip(crossing[label], fitted, strict=True))
    return tuple(_with_minimum(flow, minimums[flow.name]) for flow in flows)


def _with_minimum(flow: Flow, min_rate_bps: float) -> Flow:
    if min_rate_bps == flow.preference.min_rate_bps:
        return flow
    return replace(flow, preference=replace(flow.preference, min_rate_bps=min_rate_bps))


def _solve_class(phase: Phase, network: Network, solve: Solver) -> Optimum:
    try:
        return solve(phase, network)
    except InputError:  # no split of its flows with several paths meets their minimum rates
        flows = (_with_minimum(flow, 0.0) if flow.paths[1:] else flow for flow in phase.flows)
        return solve(replace(phase, flows=tuple(flows)), network)


def _merge(
    phase: Phase,
    network: Network,
    optima: Mapping[str, Optimum],
    wants: Mapping[str, Mapping[str, float]],
) -> Optimum:
    def by_flow(column: Callable[[Optimum], Mapping[str, T]]) -> dict[str, T]:
        return {flow.name: column(optima[flow.traffic_class])[flow.name] for flow in phase.flows}

    def union(column: Callable[[Optimum], Iterable[str]]) -> frozenset[str]:
        return frozenset(each for optimum in optima.values() for each in column(optimum))

    classes = {}
    for label, each in wants.items():
        shares = network.class_tree.divide(phase.capacities_bps[label] / network.unit_bps, each)
        classes[label] = {
            name: ClassShare(
                optima[name].loads_bps[label],
                price := optima[name].link_prices[label],
                shares[name].capped_by if price else "",
                label not in optima[name].shared_prices,
            )
            for name in each
        }
    zeros = dict.fromkeys(phase.capacities_bps, 0.0)
    # As at a daemon, a link's own price is the highest of a class that its capacity holds back.
    prices = {
        label: max((share.price for share in each.values() if not share.capped_by), default=0.0)
        for label, each in classes.items()
    }
    return Optimum(
        phase,
        rates_bps=by_flow(lambda optimum: optimum.rates_bps),
        path_prices=by_flow(lambda optimum: optimum.path_prices),
        link_prices=zeros | prices,
        loads_bps=zeros
        | {k: sum(s.load_bps for s in each.values()) for k, each in classes.items()},
        shared_prices=frozenset(
            label
            for label, each in classes.items()
            if not all(share.price_is_unique or share.capped_by for share in each.values())
        ),
        safe_step=None,
        violation=max(optimum.violation for optimum in optima.values()),
        shared_rates=union(lambda optimum: optimum.shared_rates),
        splits_bps=by_flow(lambda optimum: optimum.splits_bps),
        split_prices=by_flow(lambda optimum: optimum.split_prices),
        shared_splits=union(lambda optimum: optimum.shared_splits),
        crowding=max(optimum.crowding for optimum in optima.values()),
        classes=classes,
    )
