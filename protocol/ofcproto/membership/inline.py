"""Edits inside one TOML value: a list or an inline table, however it is laid out."""

import re
import tomllib
from collections.abc import Mapping
from typing import NamedTuple

KeyPath = tuple[str | int, ...]
"""The keys and list indexes that lead to a value, spelt as in the text."""

_STRING_OR_COMMENT = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5} | \'\'\'.*?'{3,5} | "(?:\\.|[^"\\])*" | '[^']*' | \#[^\n]*''',
    re.VERBOSE | re.DOTALL,
)
_PUNCTUATION = re.compile(r"[][{},]")
_CONTENT = re.compile(r"\S(?:.*\S)?", re.DOTALL)


def outline(text: str) -> str:
    """The text with x for each character of a string, and a space for each of a comment."""
    return _STRING_OR_COMMENT.sub(lambda at: (" " if at[0][0] == "#" else "x") * len(at[0]), text)


def keys_in(statement: str) -> tuple[str, ...]:
    keys, value = [], tomllib.loads(statement)
    while isinstance(value, dict) and value:
        ((key, value),) = value.items()
        keys.append(key)
    return tuple(keys)


def starts_with(path: KeyPath, prefix: KeyPath) -> bool:
    return path[: len(prefix)] == prefix


def format_keys(path: KeyPath) -> str:
    import tomlkit  # every daemon of a signed network loads this module, and few of them edit

    return ".".join(tomlkit.key(key).as_string() for key in path if isinstance(key, str))


def format_pair(key: KeyPath, value: object) -> str:
    return f"{format_keys(key)} = {_format_value(value)}"


def _format_value(value: object) -> str:
    import tomlkit

    if not isinstance(value, Mapping):
        return str(tomlkit.item(value).as_string())
    return f"{{ {', '.join(format_pair((key,), each) for key, each in value.items())} }}"


class _Item(NamedTuple):
    """A value with its key or index, and where each part is in the text."""

    key: KeyPath
    start: int
    value: int
    end: int
    comma: int | None


def _item(text: str, shape: str, span: re.Match[str], key: KeyPath, comma: int | None) -> _Item:
    """With no `key`, the span starts with its own."""
    start, end = span.span()
    if key:
        return _Item(key, start, start, end, comma)
    equals = shape.index("=", start)
    value = end - len(shape[equals + 1 : end].lstrip())
    return _Item(keys_in(text[start:equals] + "= 0"), start, value, end, comma)


def _items(text: str, shape: str, opening: int) -> tuple[list[_Item], int]:
    """What is inside the bracket at `opening`, and where it closes."""
    items: list[_Item] = []
    start, depth = opening + 1, 0
    for mark in _PUNCTUATION.finditer(shape, start):
        depth += (mark[0] in "[{") - (mark[0] in "]}")
        if depth < 0 or (mark[0] == "," and depth == 0):
            if span := _CONTENT.search(shape, start, mark.start()):
                index = (len(items),) if shape[opening] == "[" else ()
                items.append(_item(text, shape, span, index, None if depth else mark.start()))
            start = mark.end()
        if depth < 0:
            break
    return items, start - 1


def edit(statement: str, path: KeyPath, value: object) -> str:
    """Set what `path` leads to from the value of `key = value`. None deletes, and -1 appends."""
    shape = outline(statement)
    span = _CONTENT.search(shape)
    assert span
    return _edit(statement, _item(statement, shape, span, (), None), path, value)


def _edit(text: str, outer: _Item, path: KeyPath, value: object) -> str:
    if not path:
        return text[: outer.value] + _format_value(value) + text[outer.end :]
    items, closing = _items(text, outline(text), outer.value)
    for at, item in enumerate(items):
        if value is None and starts_with(item.key, path):
            text = _remove(text, item, items[at - 1] if at else None)
            # With dotted keys, more items may belong to the same table.
            return text if item.key == path else _edit(text, outer, path, None)
        if starts_with(path, item.key):
            return _edit(text, item, path[len(item.key) :], value)
    if value is None:
        return text
    new = _format_value(value) if path == (-1,) else format_pair(path, value)
    return (
        _append(text, items[-1], closing, new) if items else text[:closing] + new + text[closing:]
    )


def _remove(text: str, item: _Item, previous: _Item | None) -> str:
    """Comments stay."""
    before, after = text[: item.start], text[item.end :]
    if item.comma is not None:
        after = (text[item.end : item.comma] + text[item.comma + 1 :]).lstrip(" \t")
    elif previous and previous.comma:
        before = text[: previous.comma] + text[previous.comma + 1 : item.start]
    trimmed = before.rstrip(" \t")
    if trimmed.endswith("\n"):
        return trimmed + after[1:] if after.startswith("\n") else before + after
    return (before if item.comma else trimmed) + after


def _append(text: str, last: _Item, closing: int, new: str) -> str:
    """The new item gets a line of its own if the last one has."""
    indent = text[text.rfind("\n", 0, last.start) + 1 : last.start]
    line = text.rfind("\n", last.comma or last.end, closing) + 1
    if indent.strip() or not line:
        return f"{text[: last.end]}, {new}{text[last.end :]}"
    if last.comma:
        return f"{text[:line]}{indent}{new},\n{text[line:]}"
    return f"{text[: last.end]},{text[last.end : line]}{indent}{new}\n{text[line:]}"
