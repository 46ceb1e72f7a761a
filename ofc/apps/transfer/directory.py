"""A directory that receives files.

Every name is opened from its parent's descriptor and no link is followed, so none leads outside.
"""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ofc.apps.transfer.hashing import hash_start, signature
from ofc.apps.transfer.messages import Entry, Holding
from ofc.apps.transfer.part import (
    EXISTS,
    PART_NAME,
    SAFELY,
    Part,
    is_plain,
    locked_part,
    opened,
    part_name,
)
from ofc.apps.transfer.store import Slot, Writer
from ofc.apps.transfer.tally import show
from ofcproto.errors import InputError, quote


class _Refused(Exception):
    """Why one entry cannot be taken."""


class Directory:
    def __init__(self, path: str, overwrite: bool) -> None:
        self._overwrite = overwrite
        os.umask(umask := os.umask(0o077))
        self._allowed_mode = 0o777 & ~umask
        try:
            with suppress(FileExistsError):
                Path(path).mkdir(parents=True)
            self._root = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            raise InputError(f"cannot receive into {quote(path)}: {error.strerror}.") from None
        if not os.access(path, os.W_OK | os.X_OK):
            raise InputError(f"cannot receive into {quote(path)}: it is not writable.")

    @contextmanager
    def _parent(self, path: tuple[bytes, ...]) -> Iterator[int]:
        for name in path:
            if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
                raise _Refused("its name would lead outside the directory")
            if PART_NAME.fullmatch(name):
                raise _Refused("its name is that of an unfinished transfer")
        folder = os.dup(self._root)
        try:
            for name in path[:-1]:
                folder, outer = _enter(folder, name), folder
                os.close(outer)
            yield folder
        finally:
            os.close(folder)

    def inspect(self, entry: Entry) -> Slot:
        slot = Slot(entry)
        try:
            with self._parent(entry.path) as folder:
                if entry.directory:
                    with suppress(FileExistsError):
                        os.mkdir(entry.path[-1], entry.mode & 0o777 | 0o700, dir_fd=folder)
                        os.fsync(folder)
                    os.close(_enter(folder, entry.path[-1]))
                else:
                    self._inspect_file(slot, folder)
        except _Refused as refusal:
            slot.holding = Holding(refusal=str(refusal))
        except OSError as error:
            slot.holding = Holding(refusal=f"the receiver says: {error.strerror}")
        return slot

    def _inspect_file(self, slot: Slot, folder: int) -> None:
        name, size = slot.entry.path[-1], slot.entry.size
        whole_hash = refusal = part_hash = None
        part_size = 0
        with suppress(FileNotFoundError):
            status = os.stat(name, dir_fd=folder, follow_symlinks=False)
            if stat.S_ISDIR(status.st_mode):
                raise _Refused("a directory has that name there")
            refusal = None if self._overwrite else EXISTS
            if stat.S_ISREG(status.st_mode) and status.st_size == size:
                with suppress(PermissionError), opened(name, os.O_RDONLY, folder) as file:
                    whole_hash = hash_start(file, status.st_size).digest()
        if size and not refusal:
            with suppress(OSError), opened(part_name(name), os.O_RDONLY, folder) as file:
                if is_plain(file):
                    before, part_size = signature(file), min(os.fstat(file).st_size, size)
                    slot.part = (before, hash_start(file, part_size))
                    part_hash = slot.part[1].digest()
            disk = os.fstatvfs(folder)
            if disk.f_blocks and size - part_size > (free := disk.f_bfree * disk.f_frsize):
                refusal = f"no space is left on the receiver's disk: {free} bytes are free"
        slot.holding = Holding(whole_hash, refusal, part_size if part_hash else 0, part_hash)

    @contextmanager
    def open(self, slot: Slot, offset: int, on_busy: Callable[[], None]) -> Iterator[Writer]:
        path = slot.entry.path
        with self._parent(path) as folder, locked_part(path, folder, on_busy) as file:
            if slot.part and offset and slot.part[0] == signature(file):
                digest = slot.part[1]
            else:
                digest = hash_start(file, offset)
            os.ftruncate(file, os.lseek(file, offset, os.SEEK_SET))
            mode = slot.entry.mode & self._allowed_mode
            yield Part(path, folder, file, digest, mode, self._overwrite)


def _enter(folder: int, name: bytes) -> int:
    try:
        return os.open(name, os.O_RDONLY | os.O_DIRECTORY | SAFELY, dir_fd=folder)
    except OSError as error:
        if error.errno in (errno.ELOOP, errno.ENOTDIR):
            raise _Refused(f"{show(name)} is a link or a file there, not a directory") from None
        raise
