"""What the systemd units of both programs share: quoting, and the paths that they cannot reach."""

import logging
import os
import re
import stat
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ofcproto.errors import escape

log = logging.getLogger(__name__)

# PrivateTmp hides what these hold from a unit.
TEMPORARY = (Path("/tmp"), Path("/var/tmp"))


def program(module: str, file: Path) -> list[str]:
    """The words that run this installation. Warns if a unit could not reach it, or `file`."""
    for path in (Path(sys.executable).resolve(), Path(__file__), file):
        warn_if_unreachable(path)
        if is_under(path, TEMPORARY):
            log.warning("the unit has a private /tmp, so it will not find %s. Move it.", path)
    # -I keeps the working folder off Python's path.
    return [sys.executable, "-I", "-m", module]


def is_under(path: Path, folders: Sequence[Path]) -> bool:
    return any(path.is_relative_to(folder) for folder in folders)


def closed_folder(path: Path) -> Path | None:
    """The first folder on the way to `path` that other users cannot enter."""
    for folder in reversed(path.parents):
        with suppress(OSError):
            if not folder.stat().st_mode & stat.S_IXOTH:
                return folder
    return None


def warn_if_unreachable(path: Path) -> None:
    if folder := closed_folder(path):
        log.warning("the user ofc may be unable to enter %s, which holds %s.", folder, path)


def command(words: Sequence[str]) -> str:
    return " ".join(quote_word(word.replace("$", "$$"), r"""[\s"'\\]|^;$""") for word in words)


def quote_word(text: str, needs_quotes: str = r"""[\s"'\\:]""") -> str:
    """Quote one word as systemd.syntax(7) says, with the bytes of control characters as \\xNN."""

    def character(each: str) -> str:
        if escape(each) != each:
            return "".join(f"\\x{byte:02x}" for byte in os.fsencode(each))
        return {"\\": "\\\\", '"': '\\"', "%": "%%"}.get(each, each)

    word = "".join(map(character, text))
    return f'"{word}"' if re.search(needs_quotes, word) else word
