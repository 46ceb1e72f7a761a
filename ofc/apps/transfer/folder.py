"""One open directory at the receiver. Names are opened from its descriptor, and never followed."""

import errno
import fcntl
import math
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import ParamSpec, TypeVar

from ofc.apps.transfer import disk
from ofc.apps.transfer.content import hash_file
from ofc.apps.transfer.progress import show_path
from ofc.apps.transfer.store import EntryError

P = ParamSpec("P")
T = TypeVar("T")

# O_NONBLOCK keeps a named pipe that has a file's name from blocking the open.
_NO_FOLLOW = os.O_NOFOLLOW | os.O_NONBLOCK


@dataclass
class Folder:
    """A directory's descriptor, with the operations on the names in it."""

    descriptor: int
    may_unlock: bool = False
    """Whether the directory may be made writable for a moment, if it is read-only."""

    @cached_property
    def identity(self) -> tuple[int, int]:
        status = os.fstat(self.descriptor)
        return status.st_dev, status.st_ino

    def copy(self) -> "Folder":
        """The same directory, with a descriptor that can outlive this one."""
        folder = Folder(os.dup(self.descriptor), self.may_unlock)
        folder.identity = self.identity
        return folder

    def close(self) -> None:
        os.close(self.descriptor)

    def enter(self, name: bytes) -> int:
        """Open a subdirectory."""
        try:
            return os.open(name, os.O_RDONLY | os.O_DIRECTORY | _NO_FOLLOW, dir_fd=self.descriptor)
        except OSError as error:
            if error.errno in (errno.ELOOP, errno.ENOTDIR):
                why = f"{show_path(name)} is a link or a file there, not a directory"
                raise EntryError(why) from None
            raise

    @contextmanager
    def open(self, name: bytes, flags: int = os.O_RDONLY) -> Iterator[int]:
        arguments = (name, flags | _NO_FOLLOW, 0o600)
        if flags & os.O_CREAT:
            file = self.change(os.open, *arguments, dir_fd=self.descriptor)
        else:
            file = os.open(*arguments, dir_fd=self.descriptor)
        try:
            yield file
        finally:
            os.close(file)

    def status(self, name: bytes) -> os.stat_result | None:
        try:
            return os.stat(name, dir_fd=self.descriptor, follow_symlinks=False)
        except FileNotFoundError:
            return None

    def read_link(self, name: bytes) -> bytes | None:
        status = self.status(name)
        is_link = status and stat.S_ISLNK(status.st_mode)
        return os.readlink(name, dir_fd=self.descriptor) if is_link else None

    def names(self, name: bytes, file: int) -> bool:
        """Whether `name` is a name of the open file."""
        status = self.status(name)
        return status is not None and os.path.samestat(status, os.fstat(file))

    def flush_if_identical(self, name: bytes, size: int, digest: bytes | None) -> bool:
        """Whether `name` is a file with this content. If so, it is on the disk on return."""
        status = self.status(name)
        if status and stat.S_ISREG(status.st_mode) and status.st_size == size:
            with suppress(PermissionError), self.open(name) as file:
                if hash_file(file).digest() == digest:
                    disk.flush(file)
                    return True
        return False

    def link(self, old: bytes, new: bytes) -> None:
        at = self.descriptor
        self.change(os.link, old, new, src_dir_fd=at, dst_dir_fd=at, follow_symlinks=False)

    def link_open_file(self, file: int, new: bytes) -> bool:
        """Give an open file a new name, if that is free and the system can. Linux can."""
        try:
            self.change(os.link, f"/proc/self/fd/{file}", new, dst_dir_fd=self.descriptor)
        except OSError:
            return False
        return True

    def rename(self, old: bytes, new: bytes) -> None:
        self.change(os.rename, old, new, src_dir_fd=self.descriptor, dst_dir_fd=self.descriptor)

    def remove(self, name: bytes) -> None:
        with suppress(FileNotFoundError):
            self.change(os.unlink, name, dir_fd=self.descriptor)

    @cached_property
    def free_bytes(self) -> float:
        space = os.fstatvfs(self.descriptor)
        return space.f_bfree * space.f_frsize if space.f_blocks else math.inf

    @cached_property
    def is_writable(self) -> bool:
        if self.may_unlock and os.fstat(self.descriptor).st_uid == os.geteuid():
            return True
        return os.access(".", os.W_OK | os.X_OK, dir_fd=self.descriptor)

    def change(self, call: Callable[P, T], *arguments: P.args, **options: P.kwargs) -> T:
        """Make a system call that adds or removes a name, even in a read-only directory.

        The directory is writable only during that call, so an interrupted transfer leaves its
        mode right.
        """
        try:
            return call(*arguments, **options)
        except PermissionError as error:
            if not (self.may_unlock and error.errno == errno.EACCES):
                raise
        with self._locked_mode() as mode:
            os.fchmod(self.descriptor, mode | stat.S_IWUSR)
            try:
                return call(*arguments, **options)
            finally:
                os.fchmod(self.descriptor, mode)

    def set_mode(self, mode: int) -> None:
        """Set the permission bits, and keep the set-group-ID and sticky bits."""
        with self._locked_mode() as old:
            if old & 0o777 != mode:
                disk.set_mode(self.descriptor, old & ~0o777 | mode)

    @contextmanager
    def _locked_mode(self) -> Iterator[int]:
        """Yield the mode, under a lock that hides another transfer's temporary one."""
        with suppress(OSError):  # NFS cannot lock a directory
            fcntl.flock(self.descriptor, fcntl.LOCK_EX)
        try:
            yield stat.S_IMODE(os.fstat(self.descriptor).st_mode)
        finally:
            with suppress(OSError):
                fcntl.flock(self.descriptor, fcntl.LOCK_UN)
