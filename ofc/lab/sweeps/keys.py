"""The keys of a sweep, such as `control.step` or `links[0].emulate.delay`, and their values."""

import difflib
import re
import tomllib
from collections.abc import Iterator
from typing import Any

from ofcproto.errors import InputError, quote, suggest
from ofcproto.laws import registry
from ofcproto.names import fold

Key = tuple[str, ...]
"""The parts of a key, from the top of the file down."""

_PART = re.compile(r'\.?(?:\[([^\]]+)\]|"([^"]+)"|([^.\[\]"]+))')
# A quoted string, or any one character.
_TOKEN = re.compile(r""""[^"]*"|'[^']*'|.""", re.S)


def split_option(text: str) -> tuple[str, list[object]]:
    """Read KEY=V1,V2. A comma inside brackets or quotes belongs to its value."""
    key, equals, rest = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--vary {quote(text)}: write it like control.step=0.01,0.02.")
    words, depth = [""], 0
    for token in _TOKEN.findall(rest):
        depth += (token in "[{") - (token in "]}")
        if token == "," and not depth:
            words.append("")
        else:
            words[-1] += token
    if depth or not all(word.strip() for word in words):
        raise InputError(
            f"--vary {quote(text)}: a value is empty or its brackets are not closed. "
            "Put commas between the values, and no spaces."
        )
    return key.strip(), [_read_value(word.strip()) for word in words]


def _read_value(word: str) -> object:
    """A value as the file would have it, except that text needs no quotes, even in a list."""
    try:
        value = tomllib.loads(f"value = {word}")["value"]
    except (ValueError, RecursionError):
        is_list = word.startswith("[") and word.endswith("]")
        return split_option(f"list={word[1:-1]}")[1] if is_list else word
    return value if isinstance(value, str | int | float | list | dict) else word


def normal(name: object) -> str:
    """Keys match as they do in a file: in any letter case, and with `-` or a space for `_`."""
    return fold(str(name).strip()).replace("-", "_").replace(" ", "_")


def read_key(text: str, tables: dict[str, Any]) -> Key:
    """Split a key into its parts. A key of [control] may stand alone."""
    matches = list(_PART.finditer(text))
    if not matches or "".join(match[0] for match in matches) != text:
        raise InputError(f"{quote(text)} is not a key. Write it like links[0].capacity.")
    parts = tuple(match[match.lastindex or 0].strip() for match in matches)
    if len(parts) == 1 and normal(parts[0]) in _control_keys(tables):
        return ("control", *parts)
    return parts


def _control_keys(tables: dict[str, Any]) -> set[str]:
    return {"algorithm", "unit", *registry.all_keys(), *map(normal, control_of(tables))}


def control_of(tables: dict[str, Any]) -> dict[str, Any]:
    control = tables.get(spelling_in(tables, "control"))
    return control if isinstance(control, dict) else {}


def spelling_in(table: dict[str, Any], part: str) -> str:
    """The key as the table spells it, if the table has it."""
    return next((key for key in table if normal(key) == normal(part)), part)


def with_value(holder: Any, key: Key, value: object, place: str = "") -> Any:
    """A copy of a table or list in which `key` has `value`. Unchanged parts are shared."""
    if not key:
        return value
    part, rest = key[0], key[1:]
    if isinstance(holder, dict):
        name = spelling_in(holder, part)
        if name not in holder and rest and (rest[0].isdecimal() or rest[0] == "*"):
            raise InputError(f"the scenario has no list {quote(part)}. {suggest(part, holder)}")
        return holder | {name: with_value(holder.get(name, {}), rest, value, part)}
    if not isinstance(holder, list):
        raise InputError(f"{place} is one value, so it has no {quote(part)}. Vary it as a whole.")
    if not (chosen := _select(holder, part, place)):
        # With no item named, as in links.capacity, the key applies to every item.
        tables = [item for item in holder if isinstance(item, dict)]
        known = {"emulate", *(normal(name) for table in tables for name in table)}
        if not tables or part.isdecimal() or (rest and normal(part) not in known):
            names = [name for index in range(len(holder)) for name in _names(holder, index, place)]
            raise InputError(
                f"none of the {len(holder)} {place} is {quote(part)}; they are numbered from 0. "
                + (suggest(part, names) if names else "")
            )
        chosen, rest = set(range(len(holder))), key
    return [
        with_value(item, rest, value, place) if index in chosen else item
        for index, item in enumerate(holder)
    ]


def _select(items: list[Any], part: str, place: str) -> set[int]:
    """The items that a part of a key picks: all for `*`, else by number, else by name."""
    if part == "*":
        return set(range(len(items)))
    if part.isdecimal() and int(part[:9]) < len(items):
        return {int(part[:9])}
    return {i for i in range(len(items)) if fold(part) in map(fold, _names(items, i, place))}


def _names(items: list[Any], index: int, place: str) -> Iterator[str]:
    if not isinstance(item := items[index], dict):
        return
    name, ends = (item.get(spelling_in(item, key)) for key in ("name", "between"))
    if isinstance(ends, list) and len(ends) == 2:
        suffix = f":{name}" if name else ""
        yield from (f"{ends[0]}>{ends[1]}{suffix}", f"{ends[1]}>{ends[0]}{suffix}")
    if name or normal(place) == "flows":
        yield str(name or f"flow{index + 1}")


def nearest_key(word: str, tables: dict[str, Any]) -> str | None:
    """A full key whose last part is like `word`, for a user who left out the path."""
    paths = {name: f"control.{name}" for name in sorted(_control_keys(tables))}
    for path in _paths(tables):
        paths[path[-1]] = ".".join(path)
    close = difflib.get_close_matches(normal(word)[:80], paths, n=1, cutoff=0.7)
    return paths[close[0]] if close else None


def _paths(holder: Any) -> Iterator[Key]:
    if isinstance(holder, list):
        for item in holder:
            yield from _paths(item)
    elif isinstance(holder, dict):
        for name, value in holder.items():
            yield (normal(name),)
            if normal(name) != "nodes":
                yield from ((normal(name), *path) for path in _paths(value))
