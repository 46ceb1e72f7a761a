"""Writes to a descriptor, and makes what was written survive a power cut."""

import errno
import fcntl
import os
import select
import time
from contextlib import suppress
from pathlib import Path

_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOTTY)


def write_all(file: int, data: bytes | memoryview) -> None:
    view = memoryview(data)
    while view:
        try:
            view = view[os.write(file, view) :]
        except BlockingIOError:
            select.select([], [file], [])


def start_writing(file: int) -> None:
    """On Linux, start writing a file to the disk, so that a flush waits less.

    Only pages that are already written leave the cache, so each call covers the whole file.
    """
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)


def flush(file: int) -> None:
    """Return once a file is on the disk."""
    os.fsync(file)
    empty_drive_cache(file)


def empty_drive_cache(file: int) -> None:
    """On macOS, `fsync` leaves data in the drive's cache. This stores that of every file on it."""
    if full_flush := getattr(fcntl, "F_FULLFSYNC", None):
        try:
            fcntl.fcntl(file, full_flush)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise


def flush_if_supported(file: int) -> None:
    """Pipes cannot be flushed, and neither can the directories of some network file systems."""
    try:
        flush(file)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def flush_parents(path: Path) -> None:
    """Flush the directories above `path` on its file system, since any of them may be new."""
    path = path.resolve()
    device = path.stat().st_dev
    for parent in path.parents:
        if parent.stat().st_dev != device:
            return
        with suppress(PermissionError):  # flushing a directory needs the right to read it
            directory = os.open(parent, os.O_RDONLY | os.O_DIRECTORY)
            try:
                flush_if_supported(directory)
            finally:
                os.close(directory)


def set_mode(file: int, mode: int) -> None:
    """Set the permission bits, if the file system has them and this user owns the file."""
    with suppress(OSError):
        os.fchmod(file, mode)


def set_time(file: int, modified_ns: int | None) -> None:
    """Set the modification time, if there is one and the file system takes it."""
    with suppress(OSError, OverflowError):
        if modified_ns is not None:
            os.utime(file, ns=(time.time_ns(), modified_ns))
