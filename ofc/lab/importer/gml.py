"""Reads GML: nested lists of keys and values, as in `graph [ node [ id 0 label "a" ] ]`."""

import html
import re
from typing import Any

from ofc.lab.importer.graph import Attributes, Graph, clean
from ofcproto.errors import InputError, quote

Pairs = list[tuple[str, Any]]
"""A GML list. A key may repeat, and a value is text or another such list."""

_TOKEN = re.compile(r'#.*|"[^"]*"|[\[\]"]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|nan)", re.I)
# Some writers leave a node's id unquoted even if it is a word.
_ID_KEYS = ("id", "source", "target")
# html.unescape alone would also take the "&not" in "R&notes" for an entity.
_ENTITY = re.compile(r"&#?\w{1,10};")


def read_gml(text: str, notes: list[str]) -> Graph:
    if not (graphs := _lists(_parse(text), "graph")):
        raise InputError("there is no graph [ ... ] at the top level. Is this GML?")
    if len(graphs) > 1:
        notes.append(f"The file has {len(graphs)} graphs, and only the first was read.")
    directed = _attributes(graphs[0]).get("directed", False)
    graph = Graph()
    for index, node in enumerate(map(_attributes, _lists(graphs[0], "node"))):
        if "id" not in node:
            raise InputError(f"nodes[{index}]: it has no id. Give it one.")
        graph.add_node(node["id"], node)
    for edge in map(_attributes, _lists(graphs[0], "edge")):
        graph.add_edge(edge.get("source"), edge.get("target"), edge, edge.get("directed", directed))
    return graph


def _lists(pairs: Pairs, key: str) -> list[Pairs]:
    return [value for name, value in pairs if name == key and isinstance(value, list)]


def _attributes(pairs: Pairs) -> Attributes:
    """The plain values. networkx writes a list, such as `pos`, as a key that repeats."""
    values: dict[str, list[str]] = {}
    for key, value in pairs:
        if isinstance(value, str):
            values.setdefault(key, []).append(value)
    single = {key: each[0] for key, each in values.items() if len(set(each)) == 1 and key != "pos"}
    return clean(values | single)


def _parse(text: str) -> Pairs:
    def error(position: int, message: str) -> InputError:
        line = text.count("\n", 0, position) + 1
        return InputError(f"line {line}: this is not valid GML: {message}")

    open_lists: list[Pairs] = [[]]
    key = None
    for match in _TOKEN.finditer(text):
        if (token := match[0]).startswith("#"):
            continue
        if token == '"':
            raise error(match.start(), "a quote is never closed. Is the file whole?")
        if key is None:
            if token == "]" and len(open_lists) > 1:
                open_lists.pop()
            elif _KEY.fullmatch(token):
                key = token.lower()
            else:
                advice = "Put text that has spaces in straight quotes."
                raise error(match.start(), f"expected a key, not {quote(token)}. {advice}")
            continue
        if token == "]":
            raise error(match.start(), f"{quote(key)} has no value. Give it one.")
        if token == "[":
            open_lists[-1].append((key, inner := Pairs()))
            open_lists.append(inner)
        elif not (token[0] == '"' or _NUMBER.fullmatch(token) or key in _ID_KEYS):
            advice = "Put text in straight quotes, and write decimals with a point."
            raise error(match.start(), f"{quote(token)} is not a number. {advice}")
        else:
            value = _ENTITY.sub(lambda entity: html.unescape(entity[0]), token.strip('"'))
            open_lists[-1].append((key, value))
        key = None
    if key or len(open_lists) > 1:
        raise error(len(text.rstrip()), "it ends inside a list. Is the file whole?")
    return open_lists[0]
