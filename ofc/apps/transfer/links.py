"""Decides whether a symbolic link stays inside the tree that was sent. Both ends check this.

A target must be relative, and may never pass above the tree's top directory, even by way of other
links. It may use `..` only while every name so far is a real directory. That second rule keeps the
answer true for good: a later transfer can add or replace a link, but never replaces a directory.
"""

import os
import stat
from dataclasses import dataclass

# Linux follows at most this many links for one path, so a longer chain or a loop leads nowhere.
_MAX_LINKS = 40


class _Escapes(Exception):
    """The target may lead out of the tree."""


def stays_inside(top: bytes, path: tuple[bytes, ...], target: bytes, at: int | None = None) -> bool:
    """Whether a link at `path` below the directory `top` would stay inside that directory.

    `top` is relative to the directory descriptor `at`, if one is given.
    """
    try:
        _Resolver(top, at).resolve(path[:-1], target)
    except _Escapes:
        return False
    return bool(path)


@dataclass
class _Resolver:
    top: bytes
    at: int | None
    links_left: int = _MAX_LINKS

    def resolve(self, here: tuple[bytes, ...], target: bytes) -> tuple[bytes, ...]:
        if target.startswith(b"/") or b"\0" in target:
            raise _Escapes
        only_directories = True
        for name in target.split(b"/"):
            if name == b"..":
                if not (here and only_directories):
                    raise _Escapes
                here = here[:-1]
            elif name not in (b"", b"."):
                here, is_directory = self._step(here, name)
                only_directories &= is_directory
        return here

    def _step(self, here: tuple[bytes, ...], name: bytes) -> tuple[tuple[bytes, ...], bool]:
        """Where a name leads, and whether it is itself a directory."""
        if self.links_left < 0:
            return here, False
        path = b"/".join((self.top, *here, name))
        try:
            mode = os.stat(path, dir_fd=self.at, follow_symlinks=False).st_mode
            if stat.S_ISLNK(mode):
                self.links_left -= 1
                return self.resolve(here, os.readlink(path, dir_fd=self.at)), False
        except (FileNotFoundError, NotADirectoryError):
            return (*here, name), False
        except OSError:
            raise _Escapes from None
        return (*here, name), stat.S_ISDIR(mode)
