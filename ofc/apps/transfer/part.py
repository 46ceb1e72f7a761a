"""A file that is still arriving. It has a hidden name, and takes its own only when whole."""

import fcntl
import hashlib
import os
import re
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from ofc.apps.transfer.hashing import Hash
from ofc.apps.transfer.messages import End
from ofc.apps.transfer.store import write_all
from ofc.apps.transfer.tally import show
from ofcproto.errors import RunError

# The 1 is the format's version. A part is the start of its file, and nothing else.
PART_NAME = re.compile(rb"\.ofc1-[0-9a-f]{32}\.part", re.IGNORECASE)
SAFELY = os.O_NOFOLLOW | os.O_NONBLOCK
EXISTS = "a different file has that name there. To replace it, run ofc receive with --overwrite"
_DAMAGED = "arrived with the wrong hash, and was not kept. Send it again."
# Longer than a dead sender's transfer takes to give way.
_LOCK_WAIT_S = 4.0
_WRITE_BEHIND_BYTES = 32 * 1024 * 1024


@dataclass
class Part:
    path: tuple[bytes, ...]
    folder: int
    file: int
    digest: Hash
    mode: int
    overwrite: bool
    _unflushed: int = 0

    def write(self, data: bytes) -> None:
        self.digest.update(data)
        write_all(self.file, data)
        self._unflushed += len(data)
        if self._unflushed >= _WRITE_BEHIND_BYTES and hasattr(os, "posix_fadvise"):
            # This starts the disk's work, which leaves little for the flush at the end.
            os.posix_fadvise(self.file, 0, 0, os.POSIX_FADV_DONTNEED)
            self._unflushed = 0

    def commit(self, end: End) -> None:
        name, folder = self.path[-1], self.folder
        part = part_name(name)
        if end.hash != self.digest.digest():
            os.unlink(part, dir_fd=folder)
            raise RunError(f"{show(self.path)} {_DAMAGED}")
        with suppress(OSError, OverflowError):  # some file systems keep neither
            if end.modified_ns is not None:
                os.utime(self.file, ns=(time.time_ns(), end.modified_ns))
        with suppress(OSError):
            os.fchmod(self.file, self.mode | 0o600)
        os.fsync(self.file)
        if self.overwrite or not self._link(part, name):
            os.rename(part, name, src_dir_fd=folder, dst_dir_fd=folder)
        with suppress(OSError):  # not before: a part that is left must stay writable
            os.fchmod(self.file, self.mode)
        os.fsync(folder)

    def _link(self, part: bytes, name: bytes) -> bool:
        """Unlike a rename, this never replaces. Return False where there are no hard links."""
        try:
            os.link(part, name, src_dir_fd=self.folder, dst_dir_fd=self.folder)
        except OSError:
            with suppress(FileNotFoundError):
                os.stat(name, dir_fd=self.folder, follow_symlinks=False)
                raise RunError(f"cannot store {show(self.path)}: {EXISTS}.") from None
            return False
        os.unlink(part, dir_fd=self.folder)
        return True


def part_name(name: bytes) -> bytes:
    return f".ofc1-{hashlib.sha256(name).hexdigest()[:32]}.part".encode()


@contextmanager
def opened(name: bytes, flags: int, folder: int) -> Iterator[int]:
    file = os.open(name, flags | SAFELY, 0o600, dir_fd=folder)
    try:
        yield file
    finally:
        os.close(file)


def is_plain(file: int) -> bool:
    """A crash can leave a part that is also the finished file."""
    status = os.fstat(file)
    return stat.S_ISREG(status.st_mode) and status.st_nlink == 1


@contextmanager
def locked_part(path: tuple[bytes, ...], folder: int, on_busy: Callable[[], None]) -> Iterator[int]:
    name, deadline_s = part_name(path[-1]), time.monotonic() + _LOCK_WAIT_S
    while time.monotonic() < deadline_s:
        with opened(name, os.O_RDWR | os.O_CREAT, folder) as file:
            if not _lock(file):
                on_busy()
                time.sleep(0.1)
            elif _is_named(file, name, folder):
                if is_plain(file):
                    yield file
                    return
                os.unlink(name, dir_fd=folder)
    raise RunError(f"another sender is sending {show(path)}. Wait until it is done.")


def _lock(file: int) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _is_named(file: int, name: bytes, folder: int) -> bool:
    try:
        return os.path.samestat(os.fstat(file), os.stat(name, dir_fd=folder, follow_symlinks=False))
    except FileNotFoundError:
        return False
