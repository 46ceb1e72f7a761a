"""Flows for an imported network: the file's demands, or seeded random ones."""

import random
from collections.abc import Iterator, Sequence

from ofc.lab.importer.graph import Graph
from ofc.lab.importer.links import ImportedLink
from ofcproto.errors import InputError, prefixed, quote
from ofcproto.units import parse_number

DEFAULT_COUNT = 20
MAX_WEIGHT = 20

ImportedFlow = tuple[str, str, float]
"""The ids of a flow's source and destination, and its weight."""


def _components(graph: Graph, links: Sequence[ImportedLink]) -> dict[str, list[str]]:
    """For each node, the nodes that it can reach, itself included."""
    components = {node: [node] for node in graph.nodes}
    for link in links:
        small, large = sorted((components[end] for end in link.ends), key=len)
        if small is not large:
            large += small
            components |= dict.fromkeys(small, large)
    return components


def random_flows(
    graph: Graph, links: Sequence[ImportedLink], count: int, seed: int
) -> list[ImportedFlow]:
    rng = random.Random(seed)
    components = _components(graph, links)
    joined = [node for node in graph.nodes if len(components[node]) > 1]
    flows = []
    for origin in rng.choices(joined, k=count):
        while (to := rng.choice(components[origin])) == origin:
            pass
        flows.append((origin, to, float(rng.randint(1, MAX_WEIGHT))))
    return flows


def demanded_flows(
    graph: Graph, links: Sequence[ImportedLink], notes: list[str]
) -> list[ImportedFlow]:
    """The file's demands, largest first, with weights in proportion and a mean of 1."""
    components = _components(graph, links)
    flows = []
    for source, target, amount in _entries(graph.demands):
        origin, to = graph.node(source, "demands"), graph.node(target, "demands")
        with prefixed(f"demands ({quote(origin)} to {quote(to)}): "):
            weight = parse_number(amount, zero=True)
        if weight and origin != to:
            flows.append((origin, to, weight))
    routed = [flow for flow in flows if components[flow[0]] is components[flow[1]]]
    if len(routed) < len(flows):
        notes.append(f"Left out {len(flows) - len(routed)} demands between nodes with no route.")
    mean = sum(weight / len(routed) for _, _, weight in routed)
    return sorted(((a, b, weight / mean) for a, b, weight in routed), key=lambda flow: -flow[2])


def _entries(demands: object) -> Iterator[tuple[object, object, object]]:
    if isinstance(demands, dict) and all(isinstance(row, dict) for row in demands.values()):
        for source, row in demands.items():
            yield from ((source, target, amount) for target, amount in row.items())
    elif isinstance(demands, list) and all(isinstance(item, dict) for item in demands):
        for item in demands:
            yield item.get("source"), item.get("target"), item.get("demand", item.get("value", 1))
    else:
        raise InputError(
            'demands: expected {"SOURCE": {"TARGET": AMOUNT}}, '
            "or a list of objects with source, target and demand."
        )
