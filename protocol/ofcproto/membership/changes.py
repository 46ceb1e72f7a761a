"""The edits that membership makes to a network file's text. Each keeps the text's comments."""

import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

from ofcproto.config.text import mend
from ofcproto.crypto.keys import VERIFYING, format_key, format_public_key
from ofcproto.errors import InputError, quote
from ofcproto.membership.editing import Editor
from ofcproto.membership.inline import KeyPath
from ofcproto.names import fold


class _Document:
    """A text with its tables, whose keys are matched as loosely as the file's reader does."""

    def __init__(self, text: str) -> None:
        try:
            self._tables = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            self._tables = tomllib.loads(text := mend(text))
        self.editor = Editor(text)

    def at(self, path: KeyPath) -> Any:
        value: Any = self._tables
        for key in path:
            value = value[key]
        return value

    def children(self, path: KeyPath) -> list[KeyPath]:
        """A list's last item comes first, so that deleting one does not renumber the rest."""
        if isinstance(value := self.at(path), list):
            return [(*path, index) for index in reversed(range(len(value)))]
        return [(*path, key) for key in value] if isinstance(value, dict) else []

    def keys(self, path: KeyPath, key: str) -> list[KeyPath]:
        """A table's keys that mean `key`. Lists of tables may have several spellings."""
        children = self.children(path)
        return [each for each in children if _plain(str(each[-1])) == key]

    def under(self, path: KeyPath, key: str) -> Iterator[KeyPath]:
        for found in self.keys(path, key):
            yield from self.children(found)

    def naming(self, path: KeyPath, key: str, node: str) -> list[KeyPath]:
        """Where a table's `key` names a node: as its value, in its list, or as one of its keys."""
        places = []
        for found in self.keys(path, key):
            value = self.at(found)
            for each in self.children(found) if isinstance(value, dict | list) else [found]:
                if fold(str(each[-1] if isinstance(value, dict) else self.at(each))) == fold(node):
                    places.append(each)
        return places

    def spelling(self, key: str) -> KeyPath:
        return next(iter(self.keys((), key)), (key,))


def _plain(key: str) -> str:
    return fold(key).replace("-", "_").replace(" ", "_")


def add_node(text: str, name: str, keys: Mapping[str, object], *links: Mapping[str, object]) -> str:
    """Add a node with these keys, and its links."""
    document = _Document(text)
    document.editor.add_table((*document.spelling("nodes"), name), keys)
    text = document.editor.text
    for link in links:
        document = _Document(text)
        document.editor.add_table((*document.spelling("links"), -1), link)
        text = document.editor.text
    return text


def set_node_keys(text: str, name: str, keys: Mapping[str, object], drop: str = "") -> str:
    """Set keys of a node that is written as a table, and delete the key `drop`."""
    document = _Document(text)
    if not (found := document.naming((), "nodes", name)):
        raise InputError(f"no node is called {quote(name)}.")
    node = found[0]
    for key, value in keys.items():
        document.editor.set(next(iter(document.keys(node, key)), (*node, key)), value)
    for path in document.keys(node, drop):
        document.editor.delete(path)
    return document.editor.text


def redeem(text: str, name: str, public_key: bytes) -> str:
    """Put a newcomer's key in the place of its invitation."""
    return set_node_keys(text, name, {"public_key": format_public_key(public_key)}, "invitation")


def set_signing_key(text: str, key: bytes) -> str:
    document, value = _Document(text), format_key(key, VERIFYING)
    if not (found := document.keys((), "signing_key")):
        return f'signing_key = "{value}"\n{text}'
    document.editor.set(found[0], value)
    return document.editor.text


def remove_node(text: str, name: str) -> str:
    """Remove a node with its links, cap and services, its rights at others, and their use of it."""
    document = _Document(text)
    paths = [path for key in ("nodes", "caps", "ssh") for path in document.naming((), key, name)]
    for link in document.under((), "links"):
        if document.naming(link, "between", name):
            paths.append(link)
    for service in document.under((), "services"):
        if document.naming(service, "node", name):
            paths.append(service)
        else:
            paths += document.naming(service, "listen", name)
            paths += document.naming(service, "allow", name)
    closed = []
    for node in set(document.under((), "nodes")).difference(paths):
        if document.naming(node, "internet_via", name):
            if document.naming(node, "internet_fallback", "block"):
                raise InputError(
                    f"nodes.{node[-1]}: its exit is {quote(name)}, and without one it would send "
                    "in clear. Give it another internet_via, or delete its internet_fallback. "
                    "Then run this again."
                )
            paths += [each for each in document.children(node) if _is_internet_key(each)]
        for allow in document.keys(node, "allow"):
            rules = document.children(allow) if isinstance(document.at(allow), list) else [allow]
            found = [path for rule in rules for path in _rights_of(document, rule, name)]
            paths += found
            if found == rules != []:
                closed.append(str(node[-1]))
    for path in paths:
        document.editor.delete(path)
    text = document.editor.text
    for node_name in closed:  # with no `allow` at all, everything would be allowed
        text = set_node_keys(text, node_name, {"allow": []})
    return text


def _is_internet_key(path: KeyPath) -> bool:
    return _plain(str(path[-1])).startswith("internet_")


def _rights_of(document: _Document, rule: KeyPath, name: str) -> list[KeyPath]:
    """Where an `allow` rule names a node, or the whole rule if it names no other."""
    named = document.naming(rule, "from", name)
    return [rule] if named and set(document.under(rule, "from")) <= set(named) else named
