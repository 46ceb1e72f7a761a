"""The store of `ofc receive DIRECTORY`.

Every name is opened from its parent's descriptor and no link is followed, so no entry can lead
outside the directory.
"""

import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from ofc.apps.transfer import disk, links, part
from ofc.apps.transfer.batch import Batch, descriptor_slots
from ofc.apps.transfer.content import hash_file, signature
from ofc.apps.transfer.folder import Folder
from ofc.apps.transfer.messages import Entry, EntryPath, Holding
from ofc.apps.transfer.progress import show_path
from ofc.apps.transfer.store import EntryError, FileWriter, Inspection, Outcome
from ofcproto.errors import InputError, RunError, quote

_MOVED = "was moved or replaced during the transfer. Send it again"


class Directory:
    """The directory that a path names. Each transfer looks the path up again."""

    def __init__(self, path: str, overwrite: bool) -> None:
        self._overwrite = overwrite
        self._slots = descriptor_slots()
        os.umask(umask := os.umask(0o077))
        self._allowed_mode = 0o777 & ~umask
        try:
            self._path = Path(path).absolute()
            os.close(self._open(parents=True))
        except OSError as error:
            raise InputError(f"cannot receive into {quote(path)}: {error.strerror}.") from None
        if not os.access(path, os.W_OK | os.X_OK):
            raise InputError(f"cannot receive into {quote(path)}: it is not writable.")

    def _open(self, parents: bool) -> int:
        with suppress(FileExistsError):
            self._path.mkdir(parents=parents)
        return os.open(self._path, os.O_RDONLY | os.O_DIRECTORY)

    @contextmanager
    def session(self) -> Iterator["DirectorySession"]:
        # A parent that has gone may be a disk that was unmounted, so it is not made again.
        root = self._open(parents=False)
        batch = Batch(self._slots)
        session = DirectorySession(self._path, root, self._overwrite, self._allowed_mode, batch)
        try:
            yield session
        finally:
            session.commit()  # a file that is whole is stored even if the transfer fails
            os.close(root)


@dataclass
class DirectorySession:
    """Stores the entries of one transfer, and at its end finishes their directories."""

    path: Path
    root: int
    overwrite: bool
    allowed_mode: int
    batch: Batch
    _directories: dict[EntryPath, Entry] = field(default_factory=dict)
    _created: set[EntryPath] = field(default_factory=set)
    _used: set[EntryPath] = field(default_factory=lambda: {()})
    _current: tuple[EntryPath, Folder] | None = None

    @property
    def must_commit(self) -> bool:
        return self.batch.is_full

    def _parent(self, entry: Entry) -> Folder:
        """An entry's folder. It stays open for the next entry, which is usually beside it."""
        path = entry.path[:-1]
        if not self._current or self._current[0] != path:
            self._close_current()
            self._current = path, self._open_folder(path)
            self._used.update(path[: depth + 1] for depth in range(len(path)))
        return self._current[1]

    def _close_current(self) -> None:
        if self._current:
            self._current[1].close()
            self._current = None

    def _open_folder(self, path: EntryPath) -> Folder:
        descriptor = os.open(".", os.O_RDONLY | os.O_DIRECTORY, dir_fd=self.root)
        for name in path:
            with closing(Folder(descriptor)) as outer:
                descriptor = outer.enter(name)
        # A directory that is read-only here but not at the sender was protected on purpose.
        entry = self._directories.get(path)
        return Folder(descriptor, bool(entry and (self.overwrite or not entry.mode & stat.S_IWUSR)))

    def _mode(self, entry: Entry) -> int:
        return entry.mode & self.allowed_mode

    def _is_in_place(self) -> bool:
        with suppress(FileNotFoundError):
            return os.path.samestat(self.path.stat(), os.fstat(self.root))
        return False

    def _check_folder(self, of: part.Part) -> None:
        """Raise if the part's folder is no longer where the sender expects it."""
        with suppress(FileNotFoundError), closing(self._open_folder(of.path[:-1])) as now:
            if self._is_in_place() and now.identity == of.folder.identity:
                return
        raise EntryError(f"its directory {_MOVED}")

    def inspect(self, entry: Entry) -> Inspection:
        found = Inspection(entry)
        try:
            _check_names(entry.path)
            folder = self._parent(entry)
            if entry.directory:
                self._make_directory(entry, folder)
            elif entry.link:
                self._make_link(entry, entry.link, folder)
            else:
                self._inspect_file(found, folder)
        except EntryError as refusal:
            found.holding = Holding(refusal=str(refusal))
        except OSError as error:
            found.holding = Holding(refusal=f"the receiver says: {error.strerror}")
        return found

    def _stays_inside(self, path: EntryPath, target: bytes) -> bool:
        return links.stays_inside(path[0], path[1:], target, at=self.root)

    def _make_directory(self, entry: Entry, parent: Folder) -> None:
        # Until the end of the transfer, the receiver must be able to enter the directory.
        name, mode = entry.path[-1], self._mode(entry) | 0o500
        target = parent.read_link(name)
        if target and self.overwrite and self._stays_inside(entry.path, target):
            parent.remove(name)
        with suppress(FileExistsError):
            parent.change(os.mkdir, name, mode, dir_fd=parent.descriptor)
            self._created.add(entry.path)
        with closing(self._open_folder(entry.path)) as folder:
            if self.overwrite:
                folder.set_mode(mode)
        self._directories[entry.path] = entry
        self._used.add(entry.path)

    def _make_link(self, entry: Entry, target: bytes, folder: Folder) -> None:
        name, at = entry.path[-1], folder.descriptor
        if not self._stays_inside(entry.path, target):
            raise EntryError("the link would lead outside its tree there")
        if not folder.status(name):
            with suppress(FileExistsError):  # another transfer was quicker
                folder.change(os.symlink, target, name, dir_fd=at)
        elif not self.overwrite and folder.read_link(name) == target:
            return
        if folder.read_link(name) != target:
            if refusal := self._refusal_to_replace(folder.status(name)):
                raise EntryError(refusal)
            with part.temporary_name(folder) as temporary:
                folder.change(os.symlink, target, temporary, dir_fd=at)
                folder.rename(temporary, name)
        if entry.modified_ns is not None:
            with suppress(OSError, OverflowError):
                times = (time.time_ns(), entry.modified_ns)
                os.utime(name, ns=times, dir_fd=at, follow_symlinks=False)

    def _refusal_to_replace(self, status: os.stat_result | None) -> str | None:
        if status and stat.S_ISDIR(status.st_mode):
            return part.IS_DIRECTORY
        return part.EXISTS if status and not self.overwrite else None

    def _inspect_file(self, found: Inspection, folder: Folder) -> None:
        entry, name = found.entry, found.entry.path[-1]
        whole_hash = part_hash = None
        part_size = part_space = 0
        # Whatever another program puts in a new directory is noticed when the part is named.
        is_new = entry.path[:-1] in self._created
        status = None if is_new else folder.status(name)
        if status and self._may_keep(entry, status):
            with suppress(PermissionError, FileNotFoundError), folder.open(name) as file:
                found.whole_signature = signature(file)
                whole_hash = hash_file(file).digest()
                # Now, because a sender without `Keep` does not say that the hash matched.
                # The drive's cache is emptied when `finish` flushes the folder.
                os.fsync(file)
        refusal = self._refusal_to_replace(status)
        if not (refusal or folder.is_writable):
            refusal = "its directory there is not writable"
        if entry.size and not (refusal or is_new):
            with suppress(OSError), folder.open(part.part_name(name)) as file:
                if part.is_resumable(file):
                    found.part_signature, held = signature(file), os.fstat(file)
                    found.part_digest = hash_file(file, size := min(held.st_size, entry.size))
                    part_hash = found.part_digest.digest()
                    part_size, part_space = size, held.st_blocks * 512
        needed = (entry.size or 0) if entry.data_size is None else entry.data_size
        if not refusal and needed - part_space > folder.free_bytes:
            refusal = f"no space is left on the receiver's disk: {folder.free_bytes} bytes are free"
        found.holding = Holding(whole_hash, refusal, part_size, part_hash)

    def _may_keep(self, entry: Entry, status: os.stat_result) -> bool:
        """Whether an existing file could serve as the entry, if their hashes match."""
        if not stat.S_ISREG(status.st_mode) or status.st_size != entry.size:
            return False
        # New attributes would also change the file's other names, and only its owner may set them.
        is_ours = status.st_nlink == 1 and os.geteuid() in (0, status.st_uid)
        return is_ours or not self._needs_attributes(entry, status)

    def _needs_attributes(self, entry: Entry, status: os.stat_result) -> bool:
        if not self.overwrite or entry.modified_ns is None:
            return False
        wanted = (self._mode(entry), entry.modified_ns)
        return (stat.S_IMODE(status.st_mode), status.st_mtime_ns) != wanted

    def keep(self, found: Inspection) -> None:
        entry = found.entry
        with suppress(FileNotFoundError), self._parent(entry).open(entry.path[-1]) as file:
            status, is_unchanged = os.fstat(file), signature(file) == found.whole_signature
            if is_unchanged and not self._needs_attributes(entry, status):
                return
            if is_unchanged or (
                self._may_keep(entry, status)
                and hash_file(file).digest() == found.holding.whole_hash
            ):
                if self._needs_attributes(entry, status):
                    disk.set_mode(file, self._mode(entry))
                    disk.set_time(file, entry.modified_ns)
                os.fsync(file)
                return
        raise EntryError("the receiver's copy changed during the transfer. Send it again")

    @contextmanager
    def open(
        self, found: Inspection, offset: int, on_busy: Callable[[], None]
    ) -> Iterator[FileWriter]:
        entry = found.entry
        with ExitStack() as descriptors:
            try:
                folder = descriptors.enter_context(closing(self._parent(entry).copy()))
                opening = part.open_part(folder, entry.path[-1], on_busy)
                hidden, file = descriptors.enter_context(opening)
            except FileNotFoundError:
                raise EntryError(f"its directory {_MOVED}") from None
            writer = part.Part(folder, entry.path, hidden, file, self._mode(entry), self.overwrite)
            writer.resume(found, offset)
            yield writer
            if writer.hash:
                self.batch.add(writer, descriptors.pop_all())

    def commit(self) -> list[Outcome]:
        self._close_current()
        return self.batch.commit(self._check_folder)

    def check_destination(self) -> None:
        if not self._is_in_place():
            raise RunError(f"the receiver's directory {_MOVED}.")

    def finish(self) -> None:
        self.check_destination()
        # Deepest first, because a directory's final mode may forbid entering it.
        for path in sorted(self._used, key=len, reverse=True):
            try:
                with closing(self._open_folder(path)) as folder:
                    if entry := self._directories.get(path):
                        if self.overwrite or path in self._created:
                            folder.set_mode(self._mode(entry))
                        disk.set_time(folder.descriptor, entry.modified_ns)
                    disk.flush_if_supported(folder.descriptor)
            except (FileNotFoundError, EntryError):
                raise RunError(f"{show_path(path)} {_MOVED}.") from None
        disk.flush_parents(self.path)


def _check_names(path: EntryPath) -> None:
    for name in path:
        if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
            raise EntryError("its name would lead outside the directory")
        if part.PART_NAME.fullmatch(name):
            raise EntryError("its name is that of an unfinished transfer")
