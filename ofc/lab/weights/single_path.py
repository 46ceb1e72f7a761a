"""Max-min fair rates and supporting prices, where every flow has one path."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from ofc.lab.weights.allocation import NEAR, Unattainable, is_at_maximum
from ofcproto.errors import quote
from ofcproto.model.scenario import Flow, Phase

_SAME = 1e-9


def max_min_bps(phase: Phase) -> dict[str, float]:
    """Raise all rates together, and hold each once it meets its maximum or a full link."""
    rates: dict[str, float] = {}
    room = dict(phase.capacities_bps)
    rising = list(phase.flows)
    while rising:
        sharers: defaultdict[str, list[Flow]] = defaultdict(list)
        for flow in rising:
            for link in flow.resources[0]:
                sharers[link.label].append(flow)
        levels = {label: _filling_level(flows, room[label]) for label, flows in sharers.items()}
        level = min(levels.values())
        for flow in rising:
            if any(levels[link.label] <= level * (1 + _SAME) for link in flow.resources[0]):
                rates[flow.name] = _at_level(flow, level)
                for link in flow.resources[0]:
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


def path_prices(
    phase: Phase, wanted_bps: Mapping[str, float], at_peak: Collection[str]
) -> dict[str, float]:
    """Each flow's path price when every full link costs 1. `at_peak` flows must pay nothing."""
    loads_bps: defaultdict[str, float] = defaultdict(float)
    for flow in phase.flows:
        for link in flow.resources[0]:
            loads_bps[link.label] += wanted_bps[flow.name]
    fullness = {label: load / phase.capacities_bps[label] for label, load in loads_bps.items()}
    if fullness[worst := max(fullness, key=fullness.__getitem__)] > 1 + NEAR:
        raise Unattainable.overload(phase, worst, loads_bps[worst])
    free = {link.label: f.name for f in phase.flows if f.name in at_peak for link in f.resources[0]}
    priced = {label for label, share in fullness.items() if share >= 1 - NEAR} - set(free)

    prices = {
        f.name: float(sum(link.label in priced for link in f.resources[0])) for f in phase.flows
    }
    for flow in phase.flows:
        if prices[flow.name] or is_at_maximum(flow, wanted_bps[flow.name]):
            continue
        name = quote(flow.name)
        label = max((link.label for link in flow.resources[0]), key=fullness.__getitem__)
        if fullness[label] >= 1 - NEAR:
            raise Unattainable.because(
                phase,
                f"{name} needs a price on {quote(label)}, and at any price {quote(free[label])} "
                "would leave the peak of its quadratic utility. Raise that flow's max_rate.",
            )
        spare_bps = min(
            phase.capacities_bps[k.label] - loads_bps[k.label] for k in flow.resources[0]
        )
        raise Unattainable.spare(phase, flow, "crosses no full link", spare_bps)
    return prices
