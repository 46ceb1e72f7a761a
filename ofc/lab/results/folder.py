"""Writes and reads the files in a folder of results."""

import csv
import os
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, Protocol, TypeVar

import msgspec

from ofc.lab.results.display import Displayed, Look
from ofcd.runtime import files
from ofcproto.config.text import decode
from ofcproto.config.version import check_format
from ofcproto.errors import InputError, RunError

S = TypeVar("S")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, and rename it to `path` once the caller has written it."""
    try:
        with files.replacing(path) as draft:
            yield Path(draft.name)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}.") from None


def make_folder(out: Path | None, name: str) -> Path:
    """Make sure, before a run, that its results can be written. The default folder is new."""
    folder = out or Path("results")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        if out:
            return out
        stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
        for number in count(1):
            new = folder / (stem if number == 1 else f"{stem}-{number}")
            with suppress(FileExistsError):
                new.mkdir()
                break
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write results there: {error.strerror}. Choose a folder with --out."
        ) from None
    return new


def save_bytes(path: Path, data: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(data)


def write_csv(path: Path, rows: Iterable[Iterable[object]]) -> None:
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def write_summary(folder: Path, summary: object) -> None:
    """It goes last, so a folder that has it is whole."""
    save_bytes(folder / "summary.json", msgspec.json.format(msgspec.json.encode(summary)) + b"\n")


@contextmanager
def reading(path: Path) -> Iterator[str]:
    advice = "Give a folder with the files as a run wrote them."
    try:
        yield decode(path.read_bytes(), [])
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}. {advice}") from None
    except InputError as error:
        raise InputError(f"{path}, {error} {advice}") from None


class Header(msgspec.Struct):
    """The keys of `summary.json` that say how to read the rest."""

    format: int
    kind: str = ""


def decode_summary(text: str, summary_type: type[S], supported_format: int) -> S:
    """Check the format number of a `summary.json`, then decode it."""
    try:
        check_format(msgspec.json.decode(text, type=Header).format, supported_format)
        return msgspec.json.decode(text, type=summary_type)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{error}.") from None


class _Saved(Protocol):
    @property
    def summary(self) -> Any: ...

    def save(self, folder: Path) -> None: ...


def save(
    result: _Saved,
    folder: str | os.PathLike[str],
    *,
    width: str | float | None = None,
    titles: bool = True,
) -> None:
    """Write the files that `ofc simulate --out` writes. `width` and `titles` are the figures'."""
    look = Look.of(width, titles)
    made = make_folder(Path(folder), result.summary.scenario)
    result.save(made)
    Displayed.viewer().write(result, made, look)
