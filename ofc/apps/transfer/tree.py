"""Lists the files, directories and links that the sender's paths stand for."""

import os
import stat
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ofc.apps.transfer.links import stays_inside
from ofc.apps.transfer.messages import MAX_DEPTH, Entry
from ofc.apps.transfer.progress import show_path
from ofcproto.errors import InputError, quote

STDIN = "-"


class Item(NamedTuple):
    """An entry, and its path on this host."""

    entry: Entry
    source: bytes | None
    """None for standard input."""


Reporter = Callable[[bytes, str], None]
"""Takes a path on this host, and the reason that it is not sent."""


def find_roots(paths: Sequence[str], rename: str | None) -> list[Item]:
    """Check the paths that the user gave. Links among these are followed."""
    if rename is not None and len(paths) > 1:
        raise InputError("--as gives one name, and there are several paths. Send one at a time.")
    if rename in ("", ".", "..") or "/" in (rename or ""):
        raise InputError(f"--as needs a plain name with no slash, not {quote(rename)}.")
    roots = [_root(path, rename) for path in paths]
    for path, count in Counter(root.entry.path for root in roots).items():
        if count > 1:
            name = quote(show_path(path))
            raise InputError(f"two of the paths are called {name}. Send them apart.")
    return roots


def _root(path: str, rename: str | None) -> Item:
    if path == STDIN:
        # Descriptor 0 would otherwise be the next file or socket that the process opens.
        if sys.__stdin__ is None:
            raise InputError("standard input is closed. Redirect it, or name a file.")
        return Item(Entry((os.fsencode(rename or "stdin"),)), None)
    source = os.fsencode(path)
    try:
        status = Path(path).stat()
        if stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode):
            os.close(os.open(source, os.O_RDONLY))
    except OSError as error:
        raise InputError(f"cannot read {quote(show_path(source))}: {error.strerror}.") from None
    own_name = Path(path).name if Path(path).name not in ("", "..") else Path(path).resolve().name
    if not (name := os.fsencode(rename or own_name)):
        raise InputError(f"{quote(path)} has no name to arrive under. Give it one with --as.")
    return Item(_entry((name,), source, status), source)


def _entry(path: tuple[bytes, ...], source: bytes, status: os.stat_result) -> Entry:
    mode, modified_ns = status.st_mode & 0o777, status.st_mtime_ns
    if stat.S_ISDIR(status.st_mode):
        return Entry(path, 0, mode, directory=True, modified_ns=modified_ns)
    if stat.S_ISLNK(status.st_mode):
        target = os.readlink(source)  # noqa: PTH115, because pathlib would tidy the target
        return Entry(path, 0, modified_ns=modified_ns, link=target)
    if stat.S_ISREG(status.st_mode):
        space = status.st_blocks * 512
        data_size = space if space < status.st_size else None
        return Entry(path, status.st_size, mode, modified_ns=modified_ns, data_size=data_size)
    return Entry(path)


def walk(roots: Sequence[Item], left_out: Reporter, failed: Reporter) -> Iterator[Item]:
    """Yield every item, each directory before what it holds."""
    for root in roots:
        yield from _Walk(root.source or b"", left_out, failed).descend(root)


@dataclass
class _Walk:
    top: bytes
    left_out: Reporter
    failed: Reporter

    def descend(self, item: Item) -> Iterator[Item]:
        yield item
        if item.entry.directory and item.source:
            for child in self._children(item.entry.path, item.source):
                yield from self.descend(child)

    def _children(self, path: tuple[bytes, ...], source: bytes) -> Iterator[Item]:
        if len(path) >= MAX_DEPTH:
            self.failed(source, f"it is more than {MAX_DEPTH} directories deep")
            return
        try:
            children = sorted(os.scandir(source), key=lambda child: child.name)
        except OSError as error:
            self.failed(source, str(error.strerror))
            return
        for child in children:
            try:
                entry = _entry((*path, child.name), child.path, child.stat(follow_symlinks=False))
            except OSError as error:
                self.failed(child.path, str(error.strerror))
                continue
            if entry.size is None:
                self.left_out(child.path, "not a regular file")
            elif entry.link and not stays_inside(self.top, entry.path[1:], entry.link):
                self.left_out(child.path, "a link that may lead outside the tree")
            else:
                yield Item(entry, child.path)
