"""The store of `ofc receive -`."""

import os
import stat
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Self

from ofc.apps.transfer import disk
from ofc.apps.transfer.content import Block, Hash, as_bytes
from ofc.apps.transfer.messages import End, Entry
from ofc.apps.transfer.store import Inspection, Outcome
from ofcproto.errors import InputError, RunError

_STDOUT = 1


class StandardOutput:
    """Takes one file. Its bytes go out before its hash is known: the exit status tells the rest."""

    must_commit = False

    def __init__(self) -> None:
        # Descriptor 1 would otherwise be the next file or socket that the process opens.
        if sys.__stdout__ is None:
            raise InputError("standard output is closed. Redirect it, or name a directory.")
        self._hash = Hash()
        self._taken = threading.Lock()

    def session(self) -> AbstractContextManager[Self]:
        return nullcontext(self)

    def inspect(self, entry: Entry) -> Inspection:
        if entry.directory or entry.link or not self._taken.acquire(blocking=False):
            raise RunError("the receiver writes to its standard output, which takes just one file.")
        return Inspection(entry)

    def keep(self, found: Inspection) -> None:
        raise RunError("standard output has no file to keep.")

    def open(
        self, found: Inspection, offset: int, on_busy: Callable[[], None]
    ) -> AbstractContextManager[Self]:
        return nullcontext(self)

    def write(self, block: Block) -> None:
        self._hash.update(data := as_bytes(block))
        disk.write_all(_STDOUT, data)

    def end(self, end: End) -> None:
        if end.hash != self._hash.digest():
            raise RunError("what was written to standard output has the wrong hash.")

    def commit(self) -> list[Outcome]:
        return []

    def check_destination(self) -> None:
        """A descriptor cannot move."""

    def finish(self) -> None:
        mode = os.fstat(_STDOUT).st_mode
        if stat.S_ISREG(mode) or stat.S_ISBLK(mode):
            disk.flush(_STDOUT)
        if stat.S_ISREG(mode):
            with suppress(FileNotFoundError, PermissionError):  # the file may have no name
                disk.flush_parents(Path(f"/dev/fd/{_STDOUT}"))
