"""A topology as its file gives it, in one form for all the formats.

networkx is not used: it merges the Topology Zoo's parallel links in GraphML, which share an edge
key, and refuses the Zoo's GML files whose labels repeat.
"""

import json
from dataclasses import dataclass, field
from typing import Any

from ofcproto.errors import InputError, quote, suggest

Attributes = dict[str, Any]
"""The data of a node or an edge. Keys are in lower case, and no value is empty."""


@dataclass(frozen=True)
class Edge:
    """An edge between two nodes, which are given by their ids."""

    source: str
    target: str
    attributes: Attributes
    directed: bool


@dataclass
class Graph:
    """Nodes by id, edges, and the traffic demands if the file has any."""

    nodes: dict[str, Attributes] = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)
    demands: object = None
    capacity_unit_bps: float | None = None
    """What a speed of 1 means, if the file or its format has a unit."""

    def add_node(self, key: object, attributes: Attributes) -> None:
        if (name := _identifier(key)) in self.nodes:
            raise InputError(f"nodes: two have the id {quote(name)}. Give each its own.")
        self.nodes[name] = attributes

    def node(self, key: object, place: str) -> str:
        if (name := _identifier(key)) not in self.nodes:
            raise InputError(
                f"{place}: no node has the id {quote(key)}. {suggest(name, self.nodes)}"
            )
        return name

    def add_edge(
        self, source: object, target: object, attributes: Attributes, directed: object
    ) -> None:
        place = f"edges[{len(self.edges)}]"
        ends = self.node(source, place), self.node(target, place)
        word = str(directed).strip().lower()
        if word not in ("true", "false", "1", "0"):
            raise InputError(f"{place}: directed is {quote(directed)}. Write true or false.")
        self.edges.append(Edge(*ends, attributes, word in ("true", "1")))


def _identifier(key: object) -> str:
    # Tools that keep a whole table in floats write the id 1 as 1.0.
    key = int(key) if isinstance(key, float) and key.is_integer() else key
    return key.strip() if isinstance(key, str) else json.dumps(key)


def clean(pairs: dict[str, Any]) -> Attributes:
    """Trim keys and values, put keys in lower case, and drop empty values."""
    trimmed = {k.strip().lower(): v.strip() if isinstance(v, str) else v for k, v in pairs.items()}
    return {key: value for key, value in trimmed.items() if value not in (None, "")}


def first_of(attributes: Attributes, *keys: str) -> Any:
    """The value of the first of `keys` that is present, or None."""
    return next((attributes[key] for key in keys if key in attributes), None)
