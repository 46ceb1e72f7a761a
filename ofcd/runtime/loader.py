"""Reads a network file from disk."""

import logging
import sys
from pathlib import Path

from ofcproto import limits
from ofcproto.config.classes import slow_line_notes
from ofcproto.config.reader import read_scenario
from ofcproto.config.schedules import MAX_TRACE_BYTES, Opener
from ofcproto.config.text import read_toml
from ofcproto.config.topology import introduction_notes, standby_notes
from ofcproto.errors import InputError
from ofcproto.model.scenario import Scenario

log = logging.getLogger(__name__)


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Read at most `max_bytes` + 1 bytes, so that the caller can refuse a file that is too long."""
    try:
        with path.open("rb") as file:
            return file.read(max_bytes + 1)
    except OSError as error:
        is_closed = isinstance(error, PermissionError)
        advice = "Run this as its owner, or with sudo" if is_closed else "Check the path"
        raise InputError(f"{path}: cannot read it: {error.strerror}. {advice}.") from None


def opener(folder: Path) -> Opener:
    return lambda name: read_bytes(folder / name, MAX_TRACE_BYTES)


def load(path: Path) -> Scenario:
    return parse(path, read_bytes(path, limits.FILE_BYTES))


def parse(path: Path, raw: bytes) -> Scenario:
    notes: list[str] = []
    # A law named as module:Name may lie beside the file.
    folder = str(path.resolve().parent)
    sys.path.append(folder)
    try:
        scenario = read_scenario(read_toml(raw, notes), path.stem, opener(path.parent))
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
    finally:
        sys.path.remove(folder)
    network = scenario.network
    notes += slow_line_notes(network) + standby_notes(network) + introduction_notes(network)
    for note in notes:
        log.warning("%s: %s", path, note)
    return scenario
