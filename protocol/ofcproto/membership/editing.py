"""Changes a TOML text, and leaves every line that the change is not about as it was.

tomlkit rewrites single statements. It is not given the whole text, because it takes the comments
above a table for the end of the table before, and would delete them with that table.
"""

import re
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import tomlkit

KeyPath = tuple[str | int, ...]
"""The keys and list indexes that lead to a value, spelt as in the text."""

_TOKEN = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5} | \'\'\'.*?'{3,5} | "(?:\\.|[^"\\])*" | '[^']*'
    | \#[^\n]* | [][{}=\n]''',
    re.VERBOSE | re.DOTALL,
)


class _Statement(NamedTuple):
    """A table's header, a key with its value, or a line that is blank or a comment."""

    text: str
    table: KeyPath
    key: KeyPath = ()
    is_header: bool = False

    @property
    def path(self) -> KeyPath:
        return self.table + self.key


def _split(text: str) -> Iterator[tuple[str, str]]:
    """Each statement, and what it has before its first `=`, which is empty if it has none."""
    start, depth, key = 0, 0, ""
    for token in _TOKEN.finditer(text):
        depth += (token[0] in "[{") - (token[0] in "]}")
        if token[0] == "=" and not key:
            key = text[start : token.start()]
        elif token[0] == "\n" and not depth:
            yield text[start : token.end()], key
            start, key = token.end(), ""


def _keys(statement: str) -> tuple[str, ...]:
    keys, value = [], tomllib.loads(statement)
    while isinstance(value, dict) and value:
        ((key, value),) = value.items()
        keys.append(key)
    return tuple(keys)


def _starts_with(path: KeyPath, prefix: KeyPath) -> bool:
    return path[: len(prefix)] == prefix


def _dotted(path: KeyPath) -> str:
    return ".".join(tomlkit.key(key).as_string() for key in path if isinstance(key, str))


def _inline(value: object) -> Any:
    if not isinstance(value, Mapping):
        return tomlkit.item(value)
    table = tomlkit.inline_table()
    table.update(value)
    return table


def _assignment(key: KeyPath, value: object) -> str:
    return f"{_dotted(key)} = {_inline(value).as_string()}\n"


class Editor:
    """Edits valid TOML. Paths are those of the text that it was given, whatever has been deleted
    since, except inside an inline list: delete from those last item first.
    """

    def __init__(self, text: str) -> None:
        self._statements: list[_Statement] = []
        self._appended = ""
        table: KeyPath = ()
        last_index: dict[KeyPath, int] = {}
        for statement, key in _split(text if text.endswith("\n") else text + "\n"):
            is_header = statement.lstrip().startswith("[")
            if is_header:
                table = self._table_of(statement, last_index)
            keys = _keys(key + "= 0") if key else ()
            self._statements.append(_Statement(statement, table, keys, is_header))

    @staticmethod
    def _table_of(header: str, last_index: dict[KeyPath, int]) -> KeyPath:
        keys = _keys(header)
        table: KeyPath = ()
        for count, key in enumerate(keys, start=1):
            table += (key,)
            if count == len(keys) and header.lstrip().startswith("[["):
                last_index[table] = last_index.get(table, -1) + 1
            if table in last_index:
                table += (last_index[table],)
        return table

    @property
    def text(self) -> str:
        text = "".join(statement.text for statement in self._statements)
        return text.rstrip("\n") + "\n" + self._appended

    def delete(self, path: KeyPath) -> None:
        """Delete a value or a table. Comments on lines of their own stay."""
        if self._edit_inside(path, None):
            return
        kept: list[_Statement] = []
        follows_deletion = False
        for each in self._statements:
            if (each.key or each.is_header) and _starts_with(each.path, path):
                follows_deletion = True
                continue
            is_second_blank = kept and not (kept[-1].text + each.text).strip()
            if not (follows_deletion and is_second_blank):
                kept.append(each)
            follows_deletion = False
        self._statements = kept

    def set(self, path: KeyPath, value: object) -> None:
        """Replace a value, or add one after the last key of its table, which must have a key."""
        if self._edit_inside(path, value, or_at=True):
            return
        parent = path[:-1]
        at, last = [
            (at, each)
            for at, each in enumerate(self._statements)
            if each.key and _starts_with(each.path, parent) and _starts_with(parent, each.table)
        ][-1]
        key = path[len(last.table) :]
        self._statements.insert(at + 1, _Statement(_assignment(key, value), last.table, key))

    def add_table(self, path: KeyPath, values: Mapping[str, object]) -> None:
        """Add a table at the end of the text. A path that ends in -1 adds it to a list."""
        if not self._edit_inside(path, values):
            header = f"[[{_dotted(path)}]]" if path[-1] == -1 else f"[{_dotted(path)}]"
            lines = [_assignment((key,), value) for key, value in values.items()]
            self._appended += f"\n{header}\n{''.join(lines)}"

    def _edit_inside(self, path: KeyPath, value: object, or_at: bool = False) -> bool:
        """Change what lies within one statement's value, if the path leads there. None deletes."""
        for at, each in enumerate(self._statements):
            if each.key and _starts_with(path, each.path) and (or_at or path != each.path):
                parent: Any = (document := tomlkit.parse(each.text))
                *keys, last = path[len(each.table) :]
                for key in keys:
                    parent = parent[key]
                if value is None:
                    del parent[last]
                elif last == -1:
                    parent.append(_inline(value))
                else:
                    parent[last] = _inline(value)
                self._statements[at] = each._replace(text=document.as_string())
                return True
        return False
