"""Tells a topology's format from its contents, and calls that format's reader."""

import re

from ofc.lab.importer.gml import read_gml
from ofc.lab.importer.graph import Graph
from ofc.lab.importer.graphml import read_graphml
from ofc.lab.importer.node_link import read_node_link
from ofc.lab.importer.sndlib import read_sndlib
from ofcproto.config.text import decode
from ofcproto.errors import InputError


def read_graph(raw: bytes, notes: list[str]) -> Graph:
    text = _text_in_declared_encoding(raw) or decode(raw, notes)
    start = text.lstrip()[:7].lower()
    try:
        if start.startswith("<"):
            return read_graphml(text.strip(), notes)
        if start.startswith("{"):
            return read_node_link(text.strip())
        if start == "?sndlib" or re.search(r"^[ \t]*NODES[ \t]*\(", text, re.M | re.I):
            return read_sndlib(text, notes)
        if re.search(r"\bgraph\s*\[", text, re.I):
            return read_gml(text, notes)
    except RecursionError:
        raise InputError("it is nested too deeply to be a network.") from None
    raise InputError(
        "this is not GraphML, GML, node-link JSON or SNDlib's native format. "
        "Convert it to one of those."
    )


def _text_in_declared_encoding(raw: bytes) -> str | None:
    """Decode an XML file that declares an encoding. UTF-8 is tried first, because editors
    convert files to it and leave the declaration as it was."""
    if not (declared := re.match(rb"""<\?xml[^>]*encoding=["']([\w.-]+)""", raw)):
        return None
    for encoding in ("utf-8", declared[1].decode()):
        try:
            return raw.decode(encoding)
        except (UnicodeError, LookupError):
            continue
    return None
