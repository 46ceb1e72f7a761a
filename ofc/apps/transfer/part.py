"""A part: a file that is still arriving. It has a hidden name until it is whole and on the disk.

Each file name has one part name, so that a later transfer finds the part and resumes it. The
transfer that writes a part holds a lock on it. Another transfer of the same name meanwhile writes
to a temporary file instead.
"""

import fcntl
import hashlib
import os
import re
import secrets
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from ofc.apps.transfer import disk
from ofc.apps.transfer.content import Block, Hash, as_bytes, hash_file, read_blocks, signature
from ofc.apps.transfer.folder import Folder
from ofc.apps.transfer.messages import End, EntryPath
from ofc.apps.transfer.store import EntryError, Inspection

# The 1 is the format's version. A part holds the start of its file, and nothing else.
PART_NAME = re.compile(rb"\.ofc1-[0-9a-f]{32}\.part", re.IGNORECASE)
EXISTS = "a different file has that name there. To replace it, run ofc receive with --overwrite"
IS_DIRECTORY = "a directory has that name there"
_DAMAGED = "what arrived has the wrong hash, and was not kept. Send it again"
_DISTURBED = "its unfinished copy was changed, moved or deleted meanwhile. Send it again"
# The receiver ends the transfer of a dead sender within this time, which frees its lock.
_LOCK_WAIT_S = 4.0
_LOCK_POLL_S = 0.05
# A part is written to the disk, and dropped from the cache, in steps of this size.
_WRITE_BEHIND_BYTES = 32 * 1024 * 1024


def part_name(name: bytes) -> bytes:
    return f".ofc1-{hashlib.sha256(name).hexdigest()[:32]}.part".encode()


@contextmanager
def temporary_name(folder: Folder) -> Iterator[bytes]:
    """Yield a hidden name that nobody else uses, and remove it afterwards."""
    name = part_name(secrets.token_bytes(16))
    try:
        yield name
    finally:
        folder.remove(name)


def is_resumable(file: int) -> bool:
    """Writing to a part with a second name would change that file too. A crash can leave one."""
    status = os.fstat(file)
    return stat.S_ISREG(status.st_mode) and status.st_nlink == 1


@contextmanager
def open_part(
    folder: Folder, name: bytes, on_busy: Callable[[], None]
) -> Iterator[tuple[bytes, int]]:
    """Yield the hidden name and the descriptor of a file that only this transfer writes."""
    hidden, deadline_s = part_name(name), time.monotonic() + _LOCK_WAIT_S
    while time.monotonic() < deadline_s:
        with folder.open(hidden, os.O_RDWR | os.O_CREAT) as file:
            if not _try_lock(file):
                on_busy()
                time.sleep(_LOCK_POLL_S)
            elif folder.names(hidden, file):
                if is_resumable(file):
                    yield hidden, file
                    return
                folder.remove(hidden)
    flags = os.O_RDWR | os.O_CREAT | os.O_EXCL
    with temporary_name(folder) as hidden, folder.open(hidden, flags) as file:
        yield hidden, file


def _try_lock(file: int) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@dataclass
class Part:
    """Writes an open part, checks it, and gives it the file's name."""

    folder: Folder
    path: EntryPath
    hidden_name: bytes
    file: int
    mode: int
    overwrite: bool
    hash: bytes | None = None
    """Set once the part is whole and has this hash."""
    _size: int = 0
    _written_behind: int = 0
    _digest: Hash | None = None
    """The hash of a large part so far. None if the hash must be read from the file."""
    _stamp: tuple[int, int] = (0, 0)
    """The size and time that this transfer's last change left, to notice changes by others."""

    @property
    def name(self) -> bytes:
        return self.path[-1]

    def resume(self, found: Inspection, offset: int) -> None:
        """Make the part hold the first `offset` bytes that the sender was told are here.

        Another transfer may have extended or finished the part since then, or may still hold it.
        The bytes are then copied from wherever they are now.
        """

        def has_start(file: int) -> bool:
            return signature(file) == found.part_signature or (
                stat.S_ISREG(os.fstat(file).st_mode)
                and hash_file(file, offset).digest() == found.holding.part_hash
            )

        if not offset or has_start(self.file):
            if found.entry.size is None or found.entry.size > _WRITE_BEHIND_BYTES:
                self._digest = found.part_digest if offset else Hash()
            self._set_size(offset)
            return
        for name in (part_name(self.name), self.name):
            with suppress(FileNotFoundError, PermissionError), self.folder.open(name) as other:
                if has_start(other):
                    self._set_size(0)
                    for block in read_blocks(other, 0, offset):
                        self.write(block)
                    return
        if not os.fstat(self.file).st_size:
            self._remove()
        raise EntryError(_DISTURBED)

    def _read_stamp(self) -> tuple[int, int]:
        status = os.fstat(self.file)
        return status.st_size, status.st_mtime_ns

    def _set_size(self, size: int) -> None:
        # Truncating to 0 makes ext4 write the file out at its close, so a new one is left alone.
        if os.lseek(self.file, 0, os.SEEK_END) != size:
            os.ftruncate(self.file, size)
            os.lseek(self.file, size, os.SEEK_SET)
        self._size = size
        self._note_change()

    def _note_change(self) -> None:
        if self._digest:
            self._stamp = self._read_stamp()

    def _trusted_digest(self) -> Hash | None:
        if self._digest and self._read_stamp() != self._stamp:
            self._digest = None
        return self._digest

    def write(self, block: Block) -> None:
        if digest := self._trusted_digest():
            digest.update(as_bytes(block))
        if isinstance(block, int):
            self._set_size(self._size + block)
            return
        disk.write_all(self.file, block)
        self._size += len(block)
        self._note_change()
        if self._size - self._written_behind >= _WRITE_BEHIND_BYTES:
            disk.start_writing(self.file)
            self._written_behind = self._size

    def end(self, end: End) -> None:
        """Check the hash, and set the mode and time.

        Other programs can write to a part too, so the hash is read back from the file. A large
        part would have to come from the disk again, so it is read only if its stamp has changed.
        """
        digest = self._trusted_digest()
        disk.set_mode(self.file, self.mode | 0o600)  # a part that is left must stay writable
        disk.set_time(self.file, end.modified_ns)
        self._stamp = self._read_stamp()
        if (digest or hash_file(self.file)).digest() != end.hash:
            self._remove()
            raise EntryError(_DAMAGED)
        self.hash = end.hash

    def write_out(self) -> None:
        try:
            os.fsync(self.file)
        except OSError:
            self._remove()  # after a failed flush, the cache can hold data that the disk lacks
            raise

    def publish(self) -> None:
        """Give the part the file's name, unless an identical file has it."""
        if self._read_stamp() != self._stamp:
            raise EntryError(_DISTURBED)
        try:
            self._take_name()
        except IsADirectoryError:
            raise EntryError(IS_DIRECTORY) from None
        except FileExistsError:
            if not self.folder.flush_if_identical(self.name, self._size, self.hash):
                raise EntryError(EXISTS) from None
        self._remove()

    def write_out_mode(self) -> None:
        """Take away the owner's rights that only the part needed."""
        if self.mode | 0o600 != self.mode:
            disk.set_mode(self.file, self.mode)
            os.fsync(self.file)

    def _take_name(self) -> None:
        """Give the name to the open file, even if another file takes the part's name meanwhile.

        Where that takes more than one step, the file first gets a second, random name. Once that is
        known to be the right file, it is safe to rename.
        """
        if self.folder.link_open_file(self.file, self.name):
            return
        with temporary_name(self.folder) as private:
            try:
                self.folder.link(self.hidden_name, private)
            except OSError:  # the file system has no hard links, or the part is gone
                self._check_named(self.hidden_name)
                if not self.overwrite and self.folder.status(self.name):
                    raise FileExistsError from None
                self.folder.rename(self.hidden_name, self.name)
                self._check_named(self.name)
                return
            self._check_named(private)
            # Unlike a rename, a link never replaces a file.
            (self.folder.rename if self.overwrite else self.folder.link)(private, self.name)

    def _check_named(self, name: bytes) -> None:
        if not self.folder.names(name, self.file):
            raise EntryError(_DISTURBED)

    def _remove(self) -> None:
        if self.folder.names(self.hidden_name, self.file):
            self.folder.remove(self.hidden_name)
