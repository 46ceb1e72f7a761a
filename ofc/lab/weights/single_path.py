"""Max-min fair rates and supporting prices, where every flow has one path."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from ofc.lab.optimum.bottlenecks import solve_bottlenecks
from ofc.lab.weights.allocation import NEAR, Unattainable, is_at_maximum
from ofcproto.errors import quote
from ofcproto.laws.utilities import Alpha, Demand
from ofcproto.model.scenario import Phase


def max_min_bps(phase: Phase) -> dict[str, float]:
    """Flows of equal utility that each answer only their dearest link are max-min fair."""
    demands = {
        flow.name: Demand(Alpha(1.0), flow.preference.min_rate_bps, flow.preference.max_rate_bps)
        for flow in phase.flows
    }
    return solve_bottlenecks(phase, demands, unit_bps=1.0).rates_bps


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

    prices = {f.name: float(sum(k.label in priced for k in f.resources[0])) for f in phase.flows}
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
