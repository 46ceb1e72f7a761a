"""Lists what there is to send."""

import os
import stat
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ofc.apps.transfer.messages import MAX_DEPTH, Entry
from ofc.apps.transfer.tally import show
from ofcproto.errors import InputError, quote

STDIN = "-"


class Item(NamedTuple):
    entry: Entry
    source: bytes | None
    """None for standard input."""


Complain = Callable[[bytes, str], None]


def find_roots(paths: Sequence[str], rename: str | None) -> list[Item]:
    """Check what the user named. Links among these are followed."""
    if rename is not None and len(paths) > 1:
        raise InputError("--as gives one name, and there are several paths. Send one at a time.")
    if rename in ("", ".", "..") or "/" in (rename or ""):
        raise InputError(f"--as needs a plain name with no slash, not {quote(rename)}.")
    roots = [_root(path, rename) for path in paths]
    names = [root.entry.path for root in roots]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two of the paths are called {quote(show(name))}. Send them apart.")
    return roots


def _root(path: str, rename: str | None) -> Item:
    if path == STDIN:
        return Item(Entry((os.fsencode(rename or "stdin"),)), None)
    source = os.fsencode(path)
    try:
        status = Path(path).stat()
        if stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode):
            os.close(os.open(source, os.O_RDONLY))
    except OSError as error:
        raise InputError(f"cannot read {quote(show(source))}: {error.strerror}.") from None
    own_name = Path(path).name if Path(path).name not in ("", "..") else Path(path).resolve().name
    if not (name := os.fsencode(rename or own_name)):
        raise InputError(f"{quote(path)} has no name to arrive under. Give it one with --as.")
    return Item(_entry((name,), status), source)


def _entry(path: tuple[bytes, ...], status: os.stat_result) -> Entry:
    if stat.S_ISDIR(status.st_mode):
        return Entry(path, 0, status.st_mode & 0o777, directory=True)
    if stat.S_ISREG(status.st_mode):
        return Entry(path, status.st_size, status.st_mode & 0o777)
    return Entry(path)


def walk(roots: Sequence[Item], skipped: Complain, failed: Complain) -> Iterator[Item]:
    """Yield each directory before what it holds."""
    for item in roots:
        yield item
        if item.entry.directory and item.source:
            yield from walk(_list(item.entry.path, item.source, skipped, failed), skipped, failed)


def _list(
    path: tuple[bytes, ...], source: bytes, skipped: Complain, failed: Complain
) -> list[Item]:
    if len(path) >= MAX_DEPTH:
        failed(source, f"it is more than {MAX_DEPTH} directories deep")
        return []
    try:
        children = sorted(os.scandir(source), key=lambda child: child.name)
    except OSError as error:
        failed(source, str(error.strerror))
        return []
    items = []
    for child in children:
        try:
            entry = _entry((*path, child.name), child.stat(follow_symlinks=False))
        except OSError as error:
            failed(child.path, str(error.strerror))
            continue
        if entry.size is None:
            skipped(child.path, "a link" if child.is_symlink() else "not a regular file")
        else:
            items.append(Item(entry, child.path))
    return items
