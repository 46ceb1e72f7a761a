"""A scenario as the tables of its file, so that a study can change a key and read it again."""

import logging
import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from ofc.lab.scenarios import with_flows
from ofcd.runtime.loader import opener, read_bytes
from ofcproto import limits
from ofcproto.config.reader import read_scenario
from ofcproto.config.text import read_toml
from ofcproto.errors import InputError
from ofcproto.model.scenario import Scenario

log = logging.getLogger(__name__)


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
        try:
            tables = read_toml(raw, notes)
        except InputError as error:
            raise InputError(f"{path}, {error}") from None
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
            return with_flows(read_scenario(self.tables, self.name, open_file))


# What each live Scenario was read from. A Scenario cannot be hashed, so its id is the key.
_ORIGINS: dict[int, ScenarioDocument | Path] = {}


def remember(scenario: Scenario, origin: ScenarioDocument | Path) -> Scenario:
    """Note the document or file that a scenario was read from, and return the scenario."""
    _ORIGINS[id(scenario)] = origin
    weakref.finalize(scenario, _ORIGINS.pop, id(scenario))
    return scenario


def folder_of(scenario: Scenario) -> Path | None:
    origin = _ORIGINS.get(id(scenario))
    return origin.folder if isinstance(origin, ScenarioDocument) else origin and origin.parent


def recall(scenario: Scenario) -> ScenarioDocument:
    """The document that gives this scenario."""
    origin = _ORIGINS.get(id(scenario))
    if isinstance(origin, ScenarioDocument):
        return origin
    if origin and (document := ScenarioDocument.of_file(origin)).read() == scenario:
        return document
    raise InputError(
        "a sweep changes the keys of a file, and this scenario or its file has changed since it "
        "was read. Pass a file, a dict, or what load or parse has just returned."
    )
