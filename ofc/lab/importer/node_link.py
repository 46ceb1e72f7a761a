"""Reads node-link JSON, as networkx, D3 and TopoHub write it."""

import json

from ofc.lab.importer.graph import Attributes, Graph, clean, first_of
from ofcproto.errors import InputError


def read_node_link(text: str) -> Graph:
    try:
        document = clean(json.loads(text))
    except ValueError as error:
        raise InputError(f"this is not valid JSON: {error}. Is the file whole?") from None

    def objects(*keys: str) -> list[Attributes]:
        items = first_of(document, *keys)
        if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
            raise InputError(f"{keys[0]}: expected a list of objects. Is this node-link JSON?")
        return [clean(item) for item in items]

    about = clean(document["graph"]) if isinstance(document.get("graph"), dict) else {}
    graph = Graph(demands=about.get("demands", document.get("demands")))
    for index, node in enumerate(objects("nodes")):
        graph.add_node(node.get("id", index), node)
    for edge in objects("links", "edges"):
        directed = edge.get("directed", document.get("directed", False))
        graph.add_edge(edge.get("source"), edge.get("target"), edge, directed)
    return graph
