"""`runs.jsonl`: each finished run's values, written at once so that a stopped sweep can resume."""

import errno
import fcntl
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import msgspec

from ofc.lab.results.folder import save_bytes
from ofc.lab.results.measures import Values
from ofc.lab.sweeps.runs import Run
from ofcproto.errors import InputError, RunError

FORMAT = 1


class _Line(msgspec.Struct):
    point: str
    seed: int
    values: Values
    format: int = FORMAT
    outcome: str | msgspec.UnsetType | None = msgspec.UNSET
    """Release 0.2.0 has none, and would refuse text among the values."""


class Journal:
    """The values of finished runs, by the digest of their point and their seed.

    A changed scenario has other digests, so its old runs are never taken for new ones.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / "runs.jsonl"
        self.runs: dict[tuple[str, int], Run] = {}

    def __enter__(self) -> Self:
        try:
            self._file = self._path.open("a+b", buffering=0)
        except OSError as error:
            raise InputError(f"{self._path}: cannot open it: {error.strerror}.") from None
        try:
            # Unlike flock's, this lock is not inherited by the workers.
            fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):  # else the file system has no locks
                self._file.close()
                raise InputError(
                    f"another sweep is writing to {self._path.parent}. "
                    "Wait for it, or choose another folder with --out."
                ) from None
        self._file.seek(0)
        text = self._file.read()
        for raw in text.splitlines():
            # A kill can leave half a line. That run is simply done again.
            with suppress(ValueError, msgspec.DecodeError):
                line = msgspec.json.decode(raw, type=_Line)
                if line.format > FORMAT:
                    self._file.close()
                    raise InputError(
                        f"{self._path} is from a newer OFC. Upgrade, or choose another folder."
                    )
                run = self.runs[line.point, line.seed] = {**line.values}
                if line.outcome is not msgspec.UNSET:
                    run["outcome"] = line.outcome
        if text and not text.endswith(b"\n"):
            self._append(b"\n")
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, point: str, seed: int, run: Run) -> None:
        self._append(_encode(point, seed, run))
        self.runs[point, seed] = run

    def sort(self) -> None:
        """Rewrite the file in an order that does not depend on which run finished first."""
        save_bytes(self._path, b"".join(_encode(*key, self.runs[key]) for key in sorted(self.runs)))

    def _append(self, data: bytes) -> None:
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise RunError(f"cannot write {self._path}: {error.strerror}.") from None


def _encode(point: str, seed: int, run: Run) -> bytes:
    values: dict[str, Any] = dict(run)
    outcome = values.pop("outcome", msgspec.UNSET)
    return msgspec.json.encode(_Line(point, seed, values, outcome=outcome)) + b"\n"
