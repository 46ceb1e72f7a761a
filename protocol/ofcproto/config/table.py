"""A TOML table that knows its place in the file, so that every error can name that place."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from ofcproto.errors import InputError, quote, suggest
from ofcproto.names import fold, printable
from ofcproto.units import parse_time

T = TypeVar("T")
D = TypeVar("D")


class Table:
    """Typed access to one table. Keys match in any letter case, and with `-` or a space for `_`."""

    def __init__(self, value: object, place: str, keys: Collection[str] | None) -> None:
        self.place = place
        if not isinstance(value, dict):
            raise self.error("", f"expected a table of key = value pairs, not {quote(value)}.")
        self._values: dict[str, object] = {}
        for written, item in value.items():
            key = fold(str(written)).replace("-", "_").replace(" ", "_")
            if key in self._values:
                # TOML takes [[links]] and [[Links]] for two lists.
                earlier = self._values[key]
                if not (_is_tables(earlier) and _is_tables(item)):
                    raise self.error(key, "this key is given twice. Remove one.")
                item = [*earlier, *item]  # type: ignore[misc]
            self._values[key] = item
        if keys is not None:
            self.allow(keys)

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def has_others(self, keys: Collection[str]) -> bool:
        return any(key not in keys for key in self._values)

    def allow(self, keys: Collection[str], owner: str = "") -> None:
        for key in self._values:
            if key not in keys:
                raise self.error(key, f"unknown key{owner}. {suggest(key, keys)}")

    def _place_of(self, key: str) -> str:
        return ".".join(part for part in (self.place, printable(key)[:80]) if part)

    def error(self, key: str, message: str) -> InputError:
        place = self._place_of(key)
        return InputError(f"{place}: {message}" if place else message)

    @contextmanager
    def at(self, key: str = "") -> Iterator[None]:
        """Prefix any InputError raised inside with the place of a key, or of the whole table."""
        try:
            yield
        except InputError as error:
            raise self.error(key, str(error)) from None

    def get(self, key: str, parse: Callable[[object], T], default: D) -> T | D:
        if key not in self._values:
            return default
        with self.at(key):
            return parse(self._values[key])

    def need(self, key: str, parse: Callable[[object], T], example: str) -> T:
        if key not in self._values:
            raise self.error("", f"{key} is missing. Add it, for example {key} = {example}.")
        with self.at(key):
            return parse(self._values[key])

    def entries(self, key: str, expected: str, maximum: float = math.inf) -> dict[str, object]:
        """A table whose keys are the user's own names. It is empty if it is left out."""
        if not isinstance(written := self._values.get(key, {}), dict):
            raise self.error(key, f"expected {expected}, not {quote(written)}.")
        self._check_count(key, len(written), maximum)
        return written

    def refuse(self, keys: Iterable[str], message: str) -> None:
        """Raise an error at the first of these keys that is present. `{key}` stands for it."""
        if key := next((key for key in keys if key in self), None):
            raise self.error(key, message.format(key=key))

    def _check_count(self, key: str, count: int, maximum: float) -> None:
        if count > maximum:
            raise self.error(key, f"there are {count}, over the limit of {maximum}. Use fewer.")

    def table(self, key: str, keys: Collection[str] | None) -> "Table":
        return Table(self._values.get(key, {}), self._place_of(key), keys)

    def tables(self, key: str, keys: Collection[str] | None, maximum: int) -> list["Table"]:
        items = self._values.get(key, [])
        if not isinstance(items, list):
            raise self.error(key, f"expected a list of tables. Start each one with [[{key}]].")
        self._check_count(key, len(items), maximum)
        return [Table(item, f"{key}[{index}]", keys) for index, item in enumerate(items)]


def _is_tables(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def as_list(value: object) -> list[object]:
    """Where a list is expected, one value may stand alone."""
    return value if isinstance(value, list) else [value]


def pair_of(parse: Callable[[object], T], example: str) -> Callable[[object], tuple[T, T]]:
    def parse_pair(value: object) -> tuple[T, T]:
        if not isinstance(value, list) or len(value) != 2:
            raise InputError(f"expected two values, such as {example}, not {quote(value)}.")
        return parse(value[0]), parse(value[1])

    return parse_pair


def each_way(parse: Callable[[object], T]) -> Callable[[object], tuple[T, T]]:
    """One value for both directions of a link, or a list with one for each."""
    parse_pair = pair_of(parse, "[there, back]")
    return lambda value: parse_pair(value if isinstance(value, list) else [value, value])


def parse_flag(value: object) -> bool:
    if (word := fold(str(value))) not in ("true", "false"):
        raise InputError(f"expected true or false, not {quote(value)}.")
    return word == "true"


def parse_text(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"expected text in quotes, not {quote(value)}.")
    return printable(" ".join(value.split()))


def parse_word(value: object, words: Collection[str]) -> str:
    if (word := parse_text(value).lower()) not in words:
        raise InputError(f"{quote(value)} is not known here. {suggest(word, words)}")
    return word


def parse_moment(value: object) -> float:
    """A time that may be zero."""
    return parse_time(value, zero=True)
