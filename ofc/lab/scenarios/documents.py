"""A scenario as the tables of its file, so that a study can change a key and read it again."""

import logging
import os
import sys
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from ofc.lab.scenarios.arguments import plain, plain_algorithm
from ofc.lab.scenarios.files import locate
from ofcd.runtime import loader
from ofcd.runtime.loader import opener, read_bytes
from ofcproto import limits
from ofcproto.config.reader import read_scenario
from ofcproto.config.text import read_toml
from ofcproto.errors import InputError, prefixed
from ofcproto.laws import Algorithm
from ofcproto.model.scenario import Scenario

log = logging.getLogger(__name__)
ScenarioLike = Scenario | Mapping[str, object] | str | os.PathLike[str]
"""A scenario, its tables, its file, or the name of a shipped one."""


@contextmanager
def importing_from(folder: Path | None) -> Iterator[None]:
    """Let a law that is named as module:Name be imported from a scenario's folder."""
    if folder is None:
        yield
        return
    sys.path.append(entry := str(folder.resolve()))
    try:
        yield
    finally:
        sys.path.remove(entry)


@dataclass(frozen=True)
class ScenarioDocument:
    """A scenario's tables, and the folder that holds the traces and laws that they name."""

    name: str
    tables: dict[str, Any]
    folder: Path

    @classmethod
    def of_file(cls, path: Path) -> Self:
        raw = read_bytes(path, limits.FILE_BYTES)
        notes: list[str] = []
        with prefixed(f"{path}, "):
            tables = read_toml(raw, notes)
        for note in notes:
            log.warning("%s: %s", path, note)
        return cls(path.stem, tables, path.absolute().parent)

    def read(self, files: dict[str, bytes] | None = None) -> Scenario:
        """Check the tables. The files that they name are looked up in `files`, or added to it."""
        known = {} if files is None else files

        def open_file(name: str) -> bytes:
            if name not in known:
                known[name] = opener(self.folder)(name)
            return known[name]

        with importing_from(self.folder):
            return _with_flows(read_scenario(self.tables, self.name, open_file))


def load(scenario: str | os.PathLike[str]) -> Scenario:
    """Read a scenario file, or a shipped scenario by its name."""
    path = locate(os.fspath(scenario))
    return _remember(_with_flows(loader.load(path), f"{path}, "), path.absolute())


def parse(document: str | Mapping[str, object], name: str = "scenario") -> Scenario:
    """Read a scenario from the text of a file, or from a dict with the same keys."""
    tables = read_toml(document.encode(), []) if isinstance(document, str) else plain(document)
    source = ScenarioDocument(name, tables, Path.cwd())
    return _remember(source.read(), source)


def loaded(scenario: ScenarioLike, algorithm: Algorithm | None = None) -> Scenario:
    """`algorithm` takes the place of the scenario's own."""
    if not isinstance(scenario, Scenario):
        scenario = parse(scenario) if isinstance(scenario, Mapping) else load(scenario)
    return scenario.with_algorithm(plain_algorithm(algorithm)) if algorithm else scenario


# What each live Scenario was read from. A Scenario cannot be hashed, so its id is the key.
_ORIGINS: dict[int, ScenarioDocument | Path] = {}


def _remember(scenario: Scenario, origin: ScenarioDocument | Path) -> Scenario:
    """Note the document or file that a scenario was read from, and return the scenario."""
    _ORIGINS[id(scenario)] = origin
    weakref.finalize(scenario, _ORIGINS.pop, id(scenario))
    return scenario


def folder_of(scenario: Scenario) -> Path | None:
    origin = _ORIGINS.get(id(scenario))
    return origin.folder if isinstance(origin, ScenarioDocument) else origin and origin.parent


def document_of(scenario: ScenarioLike) -> ScenarioDocument:
    if isinstance(scenario, Mapping):
        return ScenarioDocument("scenario", plain(scenario), Path.cwd())
    if not isinstance(scenario, Scenario):
        return ScenarioDocument.of_file(locate(os.fspath(scenario)))
    origin = _ORIGINS.get(id(scenario))
    if isinstance(origin, ScenarioDocument):
        return origin
    if origin and (document := ScenarioDocument.of_file(origin)).read() == scenario:
        return document
    raise InputError(
        "a sweep changes the keys of a file, and this scenario or its file has changed since it "
        "was read. Pass a file, a dict, or what load or parse has just returned."
    )


def _with_flows(scenario: Scenario, place: str = "") -> Scenario:
    if not (scenario.flows or scenario.workloads or scenario.calls):
        raise InputError(
            f"{place}flows: there are none, so this is a network and not a scenario. "
            'Add duration = "10s" and [[flows]].'
        )
    return scenario
