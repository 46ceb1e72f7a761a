"""Reads GraphML, with its defaults, nested graphs and edges of mixed direction."""

from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ofc.lab.importer.graph import Attributes, Graph, clean
from ofcproto.errors import InputError, quote


def read_graphml(text: str, notes: list[str]) -> Graph:
    if "<!ENTITY" in text:
        raise InputError("it defines XML entities, which GraphML has no use for. Remove them.")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"this is not valid XML: {error}. Is the file whole?") from None
    if root.find("{*}networkStructure") is not None:
        raise InputError("this is SNDlib's XML. Import the same network in its native format.")
    if not (graphs := root.findall("{*}graph")):
        raise InputError("there is no <graph> element. Is this GraphML?")
    if len(graphs) > 1:
        notes.append(f"The file has {len(graphs)} graphs, and only the first was read.")
    if hyperedges := graphs[0].findall(".//{*}hyperedge"):
        notes.append(f"Left out {len(hyperedges)} hyperedges, since a link has two ends.")

    keys = root.findall("{*}key")
    names = {key.get("id", ""): key.get("attr.name") or key.get("id", "") for key in keys}
    graph = Graph()
    defaults = _defaults(keys, names, "node")
    for node in graphs[0].iterfind(".//{*}node"):
        # yEd keeps a node's label in its drawing.
        drawn = clean({"label": node.findtext("{*}data//{*}NodeLabel")})
        graph.add_node(node.get("id"), defaults | drawn | _data(node, names))
    defaults = _defaults(keys, names, "edge")
    for edge, directed in _edges(graphs[0], directed=False):
        attributes = defaults | _data(edge, names)
        graph.add_edge(
            edge.get("source"), edge.get("target"), attributes, edge.get("directed", directed)
        )
    return graph


def _defaults(keys: list[Element], names: dict[str, str], kind: str) -> Attributes:
    """A key with no `for` applies to all elements. A key for this kind overrides such a key."""
    defaults: Attributes = {}
    for domain in ("all", kind):
        for key in keys:
            if key.get("for", "all").strip() == domain:
                defaults |= clean({names[key.get("id", "")]: key.findtext("{*}default")})
    return defaults


def _data(item: Element, names: dict[str, str]) -> Attributes:
    found: Attributes = {}
    for data in item.iterfind("{*}data"):
        key = data.get("key", "")
        found |= clean({names.get(key, key): data.text})
    return found


def _edges(graph: Element, directed: bool) -> Iterator[tuple[Element, bool]]:
    """Each edge, with the default direction of the innermost graph that declares it."""
    if (default := graph.get("edgedefault")) is not None:
        if (word := default.strip().lower()) not in ("directed", "undirected"):
            raise InputError(f"edgedefault is {quote(default)}. Write directed or undirected.")
        directed = word == "directed"
    for child in graph:
        if child.tag.rpartition("}")[2] == "edge":
            yield child, directed
        for nested in child.iterfind("{*}graph"):
            yield from _edges(nested, directed)
