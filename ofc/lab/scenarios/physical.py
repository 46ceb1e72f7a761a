"""A link with no emulated rate passes any overload, which flatters traffic that heeds no price."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Mapping

from ofc.lab.scenarios.sizes import size_bits
from ofcproto.errors import quote
from ofcproto.model.capacities import Capacities
from ofcproto.model.scenario import CapacityEvent, Scenario

# A passing overload, as at a flow's start, is not worth a warning.
NOTABLE_OVERLOAD = 0.1
OVERLOAD_ADVICE = (
    "a link with no emulated rate passes any overload. Give those links an emulate.rate, as "
    "ofc generate --queue does."
)


def with_physical_rates(scenario: Scenario) -> Scenario:
    """Give each link that has no emulated rate its capacity as one."""
    network = scenario.network
    bare = {
        label: dataclasses.replace(
            link, emulation=dataclasses.replace(link.emulation, rate=link.capacity)
        )
        for label, link in network.links.items()
        if not (link.emulation.rate or link.is_auto)
    }
    events = []
    for event in scenario.events:
        events.append(event)
        if isinstance(event, CapacityEvent) and event.link in bare:
            events.append(dataclasses.replace(event, emulated=True))
    network = dataclasses.replace(network, links=network.links | bare)
    return dataclasses.replace(scenario, network=network, events=tuple(events))


def overloads(scenario: Scenario, ends_s: Mapping[str, float]) -> dict[str, float]:
    """For each link with no emulated rate, the share of its data that arrived too soon."""
    network = scenario.network
    capacities = Capacities(network)
    known = capacities.configured_bps.keys() - capacities.emulated_bps.keys()
    known -= {event.link for event in scenario.events if isinstance(event, CapacityEvent)}
    transfers: defaultdict[str, list[tuple[float, float, float]]] = defaultdict(list)
    for flow in scenario.flows:
        if flow.name in ends_s and len(flow.paths) == 1:
            for label in known.intersection(flow.labels):
                sending_s = size_bits(flow, network) / capacities.configured_bps[label]
                transfers[label].append((flow.start_s, sending_s, ends_s[flow.name]))
    return {label: _early_share(each) for label, each in transfers.items()}


def overload_notes(shares: Mapping[str, float]) -> Iterator[str]:
    if labels := sorted(label for label, share in shares.items() if share > NOTABLE_OVERLOAD):
        yield (
            f"Flows completed sooner than {quote(labels)} could have carried them, since "
            + OVERLOAD_ADVICE
        )


def _early_share(transfers: list[tuple[float, float, float]]) -> float:
    """How much of a link's work it would have had left, when the flows that brought it ended.

    Each transfer has its start, the time that the link needs for it, and its end.
    """
    free_s = last_end_s = early_s = 0.0
    for start_s, sending_s, end_s in sorted(transfers):
        if start_s >= free_s:
            early_s += max(0.0, free_s - last_end_s)
        free_s, last_end_s = max(free_s, start_s) + sending_s, max(last_end_s, end_s)
    early_s += max(0.0, free_s - last_end_s)
    return early_s / sum(sending_s for _, sending_s, _ in transfers)
