"""What the receiver needs of the place where files go: a directory, or standard output."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Protocol

from ofc.apps.transfer.content import Block, Hash, Signature
from ofc.apps.transfer.messages import End, Entry, EntryPath, Holding


class EntryError(Exception):
    """Why one entry cannot be sent or stored. The transfer goes on with the others."""


@dataclass
class Inspection:
    """An entry that was offered, and what the store had of it at that moment."""

    entry: Entry
    holding: Holding = field(default_factory=Holding)
    whole_signature: Signature | None = None
    part_signature: Signature | None = None
    part_digest: Hash | None = None


@dataclass
class Outcome:
    """What a commit did with one file. With no error, the file is on the disk under its name."""

    path: EntryPath
    error: EntryError | OSError | None = None


class FileWriter(Protocol):
    """Takes the content of one file, in order."""

    def write(self, block: Block) -> None: ...

    def end(self, end: End) -> None:
        """Check the hash. The session's next commit stores the file."""


class StoreSession(Protocol):
    """One transfer's use of a store. Its methods block, and run on the transfer's thread."""

    @property
    def must_commit(self) -> bool:
        """Whether no more files can wait for a commit."""

    def inspect(self, entry: Entry) -> Inspection: ...

    def keep(self, found: Inspection) -> None:
        """Accept the file that is already there as the one that was offered."""

    def open(
        self, found: Inspection, offset: int, on_busy: Callable[[], None]
    ) -> AbstractContextManager[FileWriter]:
        """`on_busy` is called while another transfer is writing the same file."""

    def commit(self) -> list[Outcome]:
        """Store the files that have ended since the last commit."""

    def check_destination(self) -> None:
        """Raise RunError if nothing more can be stored where the sender expects it."""

    def finish(self) -> None:
        """Flush all that is left. The transfer is confirmed once this returns."""


class Store(Protocol):
    """A destination for any number of transfers."""

    def session(self) -> AbstractContextManager[StoreSession]: ...
