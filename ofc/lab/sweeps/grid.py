"""The points of a sweep: every combination of the varied values, each checked as a scenario."""

import dataclasses
import hashlib
import importlib.metadata
import itertools
import json
import math
import sys
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any

import cloudpickle

from ofc.lab.scenarios.arguments import describe_algorithm, plain, plain_algorithm
from ofc.lab.scenarios.documents import ScenarioDocument, importing_from
from ofc.lab.sweeps import keys, released
from ofcproto.config.control import parameter_parser
from ofcproto.errors import InputError, quote, suggest
from ofcproto.laws import Algorithm, registry
from ofcproto.model.scenario import Scenario

MAX_RUNS = 10_000


@dataclass(frozen=True)
class Axis:
    """One varied key and its values."""

    name: str
    """As the user wrote it."""
    key: keys.Key
    values: list[Any]
    laws: dict[str, Algorithm]
    """The algorithms that were given as objects, by the text that stands for each in `values`."""

    @property
    def control_key(self) -> str | None:
        """The key within [control], if it is one."""
        is_control = len(self.key) == 2 and keys.normal(self.key[0]) == "control"
        return keys.normal(self.key[1]) if is_control else None


@dataclass(frozen=True)
class Point:
    """One combination of values."""

    values: dict[str, Any]
    """By the name of each axis."""
    digest: str
    """A hash of what decides a result, except the seed: keys, files, the law and our version."""
    released_digest: str

    def __str__(self) -> str:
        return _describe(self.values)


def show(value: object) -> str:
    """A value as it would be typed after --vary."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def _describe(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={show(value)[:80]}" for name, value in values.items())


class Grid:
    """A sweep's runs. Making one reads every point's scenario, so that a bad value is refused."""

    def __init__(
        self,
        document: ScenarioDocument,
        vary: Sequence[tuple[str, Iterable[object]]],
        seeds: int | Iterable[int],
        max_runs: int = MAX_RUNS,
    ) -> None:
        self.document = document
        # Counted first, since a range can be too long to list.
        given = [(name, _countable(name, values)) for name, values in vary]
        counted_seeds = range(seeds) if isinstance(seeds, Integral) else _countable("seeds", seeds)
        _check_size([len(values) for _, values in given], len(counted_seeds), max_runs)
        self.seeds = _read_seeds(counted_seeds)
        self.axes = [_read_axis(name, values, document) for name, values in given]
        _check_overlaps(self.axes, document.tables)
        self._files: dict[str, bytes] = {}
        self._file_digests: dict[str, str] = {}
        self._law_digests: dict[type[Algorithm], str] = {}
        names = [axis.name for axis in self.axes]
        self.points = [
            self._point(dict(zip(names, values, strict=True)))
            for values in itertools.product(*(axis.values for axis in self.axes))
        ]

    @cached_property
    def digest(self) -> str:
        """A hash of all the points. It does not depend on the seeds."""
        return _digest("".join(point.digest for point in self.points).encode())

    @cached_property
    def released_digest(self) -> str:
        return _digest("".join(point.released_digest for point in self.points).encode())

    def scenario(self, point: Point) -> Scenario:
        return self._read(point.values)[1]

    def _read(self, values: Mapping[str, Any]) -> tuple[dict[str, Any], Scenario]:
        """The tables and the scenario of a point."""
        tables, unused, law = self.document.tables, set[str](), None
        if chooser := next((a for a in self.axes if a.control_key == "algorithm"), None):
            law = chooser.laws.get(show(values[chooser.name]))
            tables, unused = self._for_algorithm(values[chooser.name], chooser)
        for axis in (axis for axis in self.axes if axis.control_key not in unused):
            if law is None or axis.control_key in (None, "unit"):
                tables = keys.with_value(tables, axis.key, values[axis.name])
            elif axis is not chooser:
                law = _with_parameter(law, axis, values[axis.name])
        scenario = dataclasses.replace(self.document, tables=tables).read(self._files)
        if law is None:
            return tables, scenario
        return tables | {"law": repr(law)}, scenario.with_algorithm(law)

    def _point(self, values: dict[str, Any]) -> Point:
        try:
            tables, scenario = self._read(values)
        except InputError as error:
            place = f"with {_describe(values)}" if values else self.document.name
            raise InputError(f"{place}: {error}{self._hint()}") from None
        text = json.dumps(tables, default=str)
        for name in self._files.keys() - self._file_digests.keys():
            self._file_digests[name] = _digest(self._files[name])
        files = sorted(d for name, d in self._file_digests.items() if json.dumps(name) in text)
        law = type(scenario.network.control.algorithm)
        if law not in self._law_digests:
            self._law_digests[law] = _digest(_code_of(law))

        def digest(version: str, code: str) -> str:
            return _digest("".join([f'["{version}", {text}]', *files, code]).encode())

        code = self._law_digests[law]
        released_code = released.law_digest(law) or code
        return Point(values, digest(self._version, code), digest(released.VERSION, released_code))

    @cached_property
    def _version(self) -> str:
        return importlib.metadata.version("ofc-net")

    def _hint(self) -> str:
        """Offer the full key for one that is given without its path."""
        tables = self.document.tables
        for axis in self.axes:
            is_new = len(axis.key) == 1 and keys.spelling_in(tables, axis.key[0]) not in tables
            if is_new and "." in (nearest := keys.nearest_key(axis.key[0], tables) or ""):
                return f" The nearest key to {quote(axis.name)} is {nearest}."
        return ""

    def _for_algorithm(self, name: object, axis: Axis) -> tuple[dict[str, Any], set[str]]:
        """The tables for one of the varied algorithms, and the keys that only the others have.

        The file's parameters belong to the file's algorithm, so any other gets only the unit.
        An object replaces the algorithm once the tables are read.
        """
        tables = self.document.tables
        control = keys.control_of(tables)
        own = control.get(keys.spelling_in(control, "algorithm"), "auto")
        objects = {text: type(each) for text, each in axis.laws.items()}
        with importing_from(self.document.folder):
            own_law = registry.find(registry.parse_algorithm(own))
            law, *laws = (
                objects.get(show(each)) or registry.find(registry.parse_algorithm(each))
                for each in (name, *axis.values)
            )
        if law is not own_law and show(name) not in objects:
            unit = {key: value for key, value in control.items() if keys.normal(key) == "unit"}
            tables = keys.with_value(tables, ("control",), unit)
        every_key = {key for each in laws for key in registry.parameter_fields(each)}
        return tables, every_key - registry.parameter_fields(law).keys()


def _with_parameter(law: Algorithm, axis: Axis, value: object) -> Algorithm:
    fields = registry.parameter_fields(type(law))
    if (field := fields.get(axis.control_key or "")) is None:
        hint = suggest(axis.control_key or "", fields)
        raise InputError(f"none of the algorithms has the key {quote(axis.name)}. {hint}")
    changes: dict[str, Any] = {field.name: parameter_parser(type(law), field.name)(value)}
    return dataclasses.replace(law, **changes)


def _countable(name: str, values: object) -> Collection[object]:
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"{quote(name)} needs a list of values, not {quote(values)}.")
    return values if isinstance(values, Collection) else list(values)


def _check_size(sizes: list[int], seeds: int, max_runs: int) -> None:
    if (runs := math.prod(sizes) * seeds) > max_runs:
        product = " x ".join([*map(str, sizes), f"{seeds} seed{'s' if seeds > 1 else ''}"])
        raise InputError(
            f"the sweep has {runs} runs ({product}), and the limit is {max_runs}. "
            "Use fewer values or seeds, or raise the limit with --max-runs."
        )


def _check_overlaps(axes: Sequence[Axis], tables: dict[str, Any]) -> None:
    """Refuse a key that later ones overwrite, since its column would describe no run.

    One place has many names, so each key is given a mark, which must still be there at the end.
    """
    marks: dict[str, Axis] = {}
    for index, axis in enumerate(axes):
        mark = f"<mark of axis {index}>"
        try:
            tables = keys.with_value(tables, axis.key, {mark: 0})
        except InputError:
            continue  # reading the first point explains it
        marks[mark] = axis
        text = repr(tables)
        if lost := next((each for mark, each in marks.items() if mark not in text), None):
            raise InputError(
                f"{quote(lost.name)} is varied twice, since {quote(axis.name)} sets it too. "
                "List its values once, or put the wider key first."
            )


def _read_axis(name: str, values: Iterable[object], document: ScenarioDocument) -> Axis:
    listed, laws = [], {}
    for value in map(plain, values):
        if isinstance(value, Algorithm | type):
            law = plain_algorithm(value)
            laws[value := describe_algorithm(law)] = law
        listed.append(value)
    if not listed:
        raise InputError(f"{quote(name)} has no values. Give it one or more.")
    if twice := [text for text, count in Counter(map(show, listed)).items() if count > 1]:
        raise InputError(f"{quote(name)} has the value {twice[0]} twice. Remove one.")
    if keys.normal(name) in ("seed", "seeds"):
        raise InputError("a seed is not a key of the scenario. Use --seeds N.")
    axis = Axis(name, keys.read_key(name, document.tables), listed, laws)
    if laws and axis.control_key != "algorithm":
        raise InputError(f'{quote(name)} cannot be an algorithm. List those under "algorithm".')
    return axis


def _read_seeds(seeds: Iterable[object]) -> list[int]:
    listed = [plain(seed) for seed in seeds]
    if not listed or not all(isinstance(seed, int) and 0 <= seed < 2**63 for seed in listed):
        raise InputError("seeds: give a count from 1, or a list of whole numbers from 0.")
    return list(dict.fromkeys(listed))


def _code_of(law: type[Algorithm]) -> bytes:
    """The module that defines a law, or for a law from a notebook, the class itself."""
    try:
        return Path(sys.modules[law.__module__].__file__ or "").read_bytes()
    except (KeyError, AttributeError, OSError):
        return bytes(cloudpickle.dumps(law))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
