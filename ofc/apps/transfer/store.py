"""Where received files go, and the simplest such place: standard output."""

import os
import select
import stat
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Protocol

from ofc.apps.transfer.hashing import Hash, Signature
from ofc.apps.transfer.messages import End, Entry, Holding
from ofcproto.errors import RunError


@dataclass
class Slot:
    """An entry that was offered, and what was found of it."""

    entry: Entry
    holding: Holding = field(default_factory=Holding)
    part: tuple[Signature, Hash] | None = None


class Writer(Protocol):
    def write(self, data: bytes) -> None: ...

    def commit(self, end: End) -> None: ...


class Store(Protocol):
    def inspect(self, entry: Entry) -> Slot: ...

    def open(
        self, slot: Slot, offset: int, on_busy: Callable[[], None]
    ) -> AbstractContextManager[Writer]: ...


def write_all(file: int, data: bytes) -> None:
    view = memoryview(data)
    while view:
        try:
            view = view[os.write(file, view) :]
        except BlockingIOError:
            select.select([], [file], [])


class Output:
    """Takes one file. Its bytes go out before the hash is known, so only the exit status tells."""

    def __init__(self) -> None:
        self._hash = Hash()
        self._offered = False

    def inspect(self, entry: Entry) -> Slot:
        if entry.directory or self._offered:
            raise RunError("the receiver writes to its standard output, which takes just one file.")
        self._offered = True
        return Slot(entry)

    @contextmanager
    def open(self, slot: Slot, offset: int, on_busy: Callable[[], None]) -> Iterator[Writer]:
        yield self

    def write(self, data: bytes) -> None:
        self._hash.update(data)
        write_all(1, data)

    def commit(self, end: End) -> None:
        if end.hash != self._hash.digest():
            raise RunError("what was written to standard output has the wrong hash.")
        if stat.S_ISREG(os.fstat(1).st_mode):
            os.fsync(1)
