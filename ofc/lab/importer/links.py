"""Turns a graph's nodes and edges into legal node names and two-way links."""

import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass

from ofc.lab.importer.graph import Graph
from ofc.lab.importer.quantities import QuantityReader
from ofcproto import limits
from ofcproto.errors import prefixed, quote
from ofcproto.names import fold, printable

_MAX_ASSUMPTIONS = 30


@dataclass
class ImportedLink:
    """A two-way link. Each list has one value for both directions, or one for each."""

    ends: tuple[str, str]
    capacities_bps: list[float | None]
    delays_s: list[float | None]
    name: str = ""


def name_nodes(graph: Graph) -> dict[str, str]:
    """Each node's name by its id: its label, made legal and distinct."""
    names: dict[str, str] = {}
    taken: set[str] = set()
    for key, node in graph.nodes.items():
        label = printable(str(node.get("label", node.get("name", key))))
        stem = " ".join(re.sub("[:>*]", " ", label).split()).encode()[: limits.NAME_BYTES - 6]
        name = base = stem.decode(errors="ignore").strip() or "node"
        number = 1
        while fold(name) in taken:
            number += 1
            name = f"{base} {number}"
        taken.add(fold(name))
        names[key] = name
    return names


def find_links(graph: Graph, reader: QuantityReader, notes: list[str]) -> list[ImportedLink]:
    """Make a link of each undirected edge, and of each pair of opposite directed edges."""
    links: list[ImportedLink] = []
    unpaired: defaultdict[tuple[str, str], list[ImportedLink]] = defaultdict(list)
    for index, edge in enumerate(graph.edges):
        source, target = edge.source, edge.target
        if source == target:
            notes.append(f"Left out a link from node {quote(source)} to itself.")
            continue
        with prefixed(f"edges[{index}] ({quote(source)} to {quote(target)}): "):
            capacity_bps, delay_s = reader.capacity_bps(edge), reader.delay_s(edge)
        if edge.directed and (waiting := unpaired[target, source]):
            link = waiting.pop(0)
            link.capacities_bps.append(capacity_bps)
            link.delays_s.append(delay_s)
        else:
            links.append(link := ImportedLink((source, target), [capacity_bps], [delay_s]))
            if edge.directed:
                unpaired[source, target].append(link)

    assumptions = reader.assumptions.most_common()
    notes += [f"{text}, for {_edges(count)}." for text, count in assumptions[:_MAX_ASSUMPTIONS]]
    if more := assumptions[_MAX_ASSUMPTIONS:]:
        notes.append(f"Made {len(more)} more such assumptions; check the capacities below.")
    if one_way := sum(map(len, unpaired.values())):
        notes.append(f"Made {_edges(one_way)} with no opposite edge two-way, as every link is.")
    return _number_parallel(links)


def _edges(count: int) -> str:
    return "1 edge" if count == 1 else f"{count} edges"


def _number_parallel(links: list[ImportedLink]) -> list[ImportedLink]:
    """Flows take the first of parallel links, so the fastest is put first."""
    parallel = Counter(frozenset(link.ends) for link in links)
    seen = Counter[frozenset[str]]()
    links.sort(
        key=lambda k: -(k.capacities_bps[0] or 0) if parallel[frozenset(k.ends)] > 1 else -math.inf
    )
    for link in links:
        if parallel[ends := frozenset(link.ends)] > 1:
            seen[ends] += 1
            link.name = str(seen[ends])
    return links
