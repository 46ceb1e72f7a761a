"""Reads GraphML and node-link JSON into one plain form.

networkx is not used: it merges the Topology Zoo's parallel links, which share an edge key.
"""

import json
import re
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from ofcproto.config.text import decode
from ofcproto.errors import InputError, quote, suggest

Attributes = dict[str, Any]
"""With keys in lower case, and none that is empty."""


@dataclass
class Graph:
    nodes: dict[str, Attributes] = field(default_factory=dict)
    edges: list[tuple[str, str, Attributes]] = field(default_factory=list)
    directed: bool = False
    demands: object = None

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

    def add_edge(self, source: object, target: object, attributes: Attributes) -> None:
        place = f"edges[{len(self.edges)}]"
        self.edges.append((self.node(source, place), self.node(target, place), attributes))


def _identifier(key: object) -> str:
    return key.strip() if isinstance(key, str) else json.dumps(key)


def _attributes(pairs: dict[str, Any]) -> Attributes:
    trimmed = {k.strip().lower(): v.strip() if isinstance(v, str) else v for k, v in pairs.items()}
    return {key: value for key, value in trimmed.items() if value not in (None, "")}


def read_graph(raw: bytes, notes: list[str]) -> Graph:
    text = _declared_text(raw) or decode(raw, notes).strip()
    try:
        if text.startswith("<"):
            return _read_graphml(text)
        if text.startswith("{"):
            return _read_node_link(text)
    except RecursionError:
        raise InputError("it is nested too deeply to be a network.") from None
    raise InputError("this is neither GraphML nor node-link JSON. Convert it to one of those.")


def _declared_text(raw: bytes) -> str | None:
    """The text of an XML file that names a code page, and is not UTF-8 in spite of that."""
    if not (declared := re.match(rb"""<\?xml[^>]*encoding=["']([\w.-]+)""", raw)):
        return None
    for encoding in ("utf-8", declared[1].decode()):
        try:
            return raw.decode(encoding)
        except (UnicodeError, LookupError):
            continue
    return None


def _read_graphml(text: str) -> Graph:
    if "<!ENTITY" in text:
        raise InputError("it defines XML entities, which GraphML has no use for. Remove them.")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"this is not valid XML: {error}. Is the file whole?") from None
    if (element := root.find("{*}graph")) is None:
        raise InputError("there is no <graph> element. Is this GraphML?")
    keys = root.findall("{*}key")
    names = {key.get("id"): key.get("attr.name") or key.get("id", "") for key in keys}

    def attributes(item: ElementTree.Element, kind: str) -> Attributes:
        defaults = {
            names[key.get("id")]: key.findtext("{*}default")
            for key in keys
            if key.get("for") in (kind, "all")
        }
        data = item.findall("{*}data")
        given = {names.get(each.get("key"), each.get("key", "")): each.text for each in data}
        return _attributes(defaults) | _attributes(given)

    graph = Graph(directed=element.get("edgedefault") == "directed")
    for node in element.iterfind(".//{*}node"):
        graph.add_node(node.get("id"), attributes(node, "node"))
    for edge in element.iterfind(".//{*}edge"):
        graph.add_edge(edge.get("source"), edge.get("target"), attributes(edge, "edge"))
    return graph


def _read_node_link(text: str) -> Graph:
    try:
        document = _attributes(json.loads(text))
    except ValueError as error:
        raise InputError(f"this is not valid JSON: {error}. Is the file whole?") from None

    def objects(*keys: str) -> list[Attributes]:
        items = next((document[key] for key in keys if key in document), None)
        if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
            raise InputError(f"{keys[0]}: expected a list of objects. Is this node-link JSON?")
        return [_attributes(item) for item in items]

    about = _attributes(document["graph"]) if isinstance(document.get("graph"), dict) else {}
    graph = Graph(
        directed=document.get("directed") is True,
        demands=about.get("demands", document.get("demands")),
    )
    for index, node in enumerate(objects("nodes")):
        graph.add_node(node.get("id", index), node)
    for edge in objects("links", "edges"):
        graph.add_edge(edge.get("source"), edge.get("target"), edge)
    return graph
