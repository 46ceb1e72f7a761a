"""Writes a file whole or not at all, and lets processes take turns at changing one.

Root may do this in a folder that belongs to the daemon's user, so nothing is written through a
symbolic link. Failures are OSErrors, which the caller explains.
"""

import fcntl
import glob
import os
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ofcproto.errors import RunError

_LOCK_WAIT_S = 10.0
_LOCK_POLL_S = 0.01


@contextmanager
def replacing(
    path: Path, mode: int | None = None, owner: os.stat_result | None = None
) -> Iterator[BinaryIO]:
    """Yield a hidden file, which takes the place of `path` once the caller has written it.

    Without `mode`, the umask decides. The file gets the user and group of `owner`, as far as this
    process may give them.
    """

    def create(name: str, flags: int) -> int:
        return os.open(name, flags, 0o666 if mode is None else mode & 0o600)

    draft = path.with_name(f".{secrets.token_hex(4)}.{path.name}")
    with open(draft, "xb", opener=create) as file:
        try:
            _set_access(file.fileno(), mode, owner)
            yield file
            file.flush()
            os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    _sync(path.parent)


def write_file(
    path: Path, content: bytes, mode: int | None = None, owner: os.stat_result | None = None
) -> None:
    with replacing(path, mode, owner) as file:
        file.write(content)


def remove_drafts(path: Path) -> None:
    """Remove what killed writers of `path` have left. No other may be running."""
    with suppress(OSError):
        for draft in path.parent.glob(f".{'[0-9a-f]' * 8}.{glob.escape(path.name)}"):
            draft.unlink()


def give_file(path: Path, uid: int, gid: int) -> None:
    """Change a file's owner. A link that the folder's owner has made wins them no other file."""
    with suppress(OSError), os.fdopen(os.open(path, os.O_NOFOLLOW | os.O_NONBLOCK)) as file:
        if os.fstat(file.fileno()).st_nlink == 1:
            os.fchown(file.fileno(), uid, gid)


def _set_access(descriptor: int, mode: int | None, owner: os.stat_result | None) -> None:
    if owner:
        with suppress(OSError):  # only root can give a file away, and only a member to a group
            os.fchown(descriptor, owner.st_uid if os.geteuid() == 0 else -1, owner.st_gid)
    if mode is not None:
        with suppress(PermissionError):  # FAT has no modes
            os.fchmod(descriptor, mode)


def _sync(folder: Path) -> None:
    with suppress(OSError):  # some file systems cannot sync a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def locked_secret(path: Path) -> Iterator[None]:
    """Lock a file that exists. Any reader could hold the lock, so the file must be a private one.

    Replacing the file ends the lock, so that must be the holder's last step.
    """
    with _holding(path, lambda: os.open(path, os.O_RDONLY), path):
        yield


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold this from reading `path`, or finding it missing, until it is written.

    The lock is on a hidden file beside it, which only those who may write to the folder can open.
    The kernel ends the lock of a killed holder, and the next holder removes that file.
    """
    lock, folder = path.with_name(f".{path.name}.lock"), path.parent.stat()

    def open_lock() -> int | None:
        flags = os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK
        try:
            descriptor = os.open(lock, flags | os.O_CREAT | os.O_EXCL, 0o200)
        except FileExistsError:
            try:
                return os.open(lock, flags)
            except (FileNotFoundError, PermissionError):  # just removed, or not yet handed over
                if not os.access(path.parent, os.W_OK):
                    raise
                return None
        _set_access(descriptor, folder.st_mode & 0o222, folder)
        return descriptor

    with _holding(lock, open_lock, path):
        try:
            yield
        finally:
            with suppress(OSError):
                lock.unlink()


@contextmanager
def _holding(lock: Path, open_lock: Callable[[], int | None], guarded: Path) -> Iterator[None]:
    deadline_s = time.monotonic() + _LOCK_WAIT_S
    while time.monotonic() < deadline_s:
        if (descriptor := open_lock()) is not None:
            try:
                if _take(descriptor, lock):
                    remove_drafts(guarded)
                    yield
                    return
            finally:
                os.close(descriptor)
        time.sleep(_LOCK_POLL_S)
    raise RunError(
        f"another program is still changing {guarded}: it has held a lock on {lock.name} for "
        f"{_LOCK_WAIT_S:g} s. Let it finish, and try again."
    )


def _take(descriptor: int, lock: Path) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder may have removed or replaced the file since it was opened.
        return os.path.samestat(os.fstat(descriptor), lock.stat())
    except (BlockingIOError, FileNotFoundError):
        return False
    except OSError:  # the file system has no locks
        return True
