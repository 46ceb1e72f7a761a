"""Writes the unit file, and tells systemd when the daemon is ready, reloading or stopping."""

import logging
import os
import re
import shlex
import socket
import stat
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import resources
from pathlib import Path

from ofcd.runtime import linux
from ofcproto.errors import InputError, escape

log = logging.getLogger(__name__)

# The unit's LogsDirectory, which systemd creates and gives to the user ofc.
_LOGS = Path("/var/log/ofc")
# PrivateTmp hides what these hold from the daemon.
_TEMPORARY = (Path("/tmp"), Path("/var/tmp"))
# The unit replaces these, or makes them read-only.
_KERNEL = (Path("/dev"), Path("/proc"), Path("/sys"))
_STDOUT = ("-", "/dev/stdout")
# Run as root before each start, with the statistics file as $0. Neither command follows a link.
_PREPARE_FILE = 'test -e "$0" || install -D -m 644 /dev/null "$0"; chown -h ofc "$0"'


def notify(text: str) -> None:
    """See sd_notify(3). Does nothing outside systemd."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            target = linux.abstract_address(address[1:]) if address.startswith("@") else address
            sock.sendto(text.encode(errors="replace"), target)


def unit(file: Path, options: Sequence[str], stats: Path | None, is_signed: bool) -> str:
    """A unit that runs this installation of OFC, and lets it write to `stats` and a signed file."""
    # -I keeps the working folder off Python's path.
    program = [sys.executable, "-I", "-m", "ofcd"]
    for path in (Path(sys.executable).resolve(), Path(__file__), file):
        _warn_if_unreachable(path)
        if _is_under(path, _TEMPORARY):
            log.warning("the unit has a private /tmp, so it will not find %s. Move it.", path)
    settings: list[str] = []
    if stats and str(stats) in _STDOUT:
        options = [*options, "--stats", "-"]
    elif stats:
        stats = Path(os.path.realpath(stats))
        options, settings = [*options, "--stats", str(stats)], _settings_to_write(stats)
    if is_signed:
        settings += _settings_to_rewrite(file)
    template = resources.files("ofcd").joinpath("ofcd.service").read_text(encoding="utf-8")
    return template.format(
        run=_command([*program, "run", str(file), *options]),
        reload=_command([*program, "reload"]),
        stats="".join(line + "\n" for line in settings),
    )


def _settings_to_write(stats: Path) -> list[str]:
    """The lines that let the daemon write to this one file, and to nothing beside it."""
    if stats.parent == _LOGS or stats == Path(os.devnull):
        return []
    advice = f"Choose a file such as {_LOGS}/stats.jsonl, or - for the journal."
    # Unlike a command, a setting that names a path has no way to write a control character.
    if escape(str(stats)) != str(stats):
        raise InputError(f"--stats {stats}: the path has a control character. {advice}")
    in_file = any(os.path.isfile(parent) for parent in stats.parents)  # noqa: PTH113
    if stats == _LOGS or os.path.isdir(stats) or in_file or _is_under(stats, _KERNEL):  # noqa: PTH112
        raise InputError(f"--stats {stats}: the unit could not write a file there. {advice}")
    if stats.is_relative_to(_LOGS):
        return [f"ExecStartPre={_command(['/bin/mkdir', '-p', str(stats.parent)])}"]
    settings = [
        "# Creates the --stats file for the user ofc, and lets the daemon write to it.",
        f"ExecStartPre=+{_command(['/bin/sh', '-c', _PREPARE_FILE, str(stats)])}",
        f"ReadWritePaths={_word(str(stats))}",
    ]
    if _is_under(stats, _TEMPORARY):
        return [*settings, f"BindPaths={_word(str(stats))}"]
    _warn_if_unreachable(stats)
    return settings


def _settings_to_rewrite(file: Path) -> list[str]:
    """The lines that let the daemon replace a file, which a rename does through its folder."""
    folder = os.path.realpath(file.parent)
    if escape(folder) != folder:
        raise InputError(f"{folder}: a unit cannot name a path with a control character. Move it.")
    owner = None
    with suppress(KeyError):
        owner = Path(folder).owner()
    if owner != "ofc":
        log.warning(
            "the daemon stores new versions in %s, which must belong to the user ofc. If it holds "
            "nothing else, run: chown -R ofc %s",
            folder, shlex.quote(folder),
        )  # fmt: skip
    comment = "# The daemon stores each new version of the network file here."
    return [comment, f"ReadWritePaths={_word(folder)}"]


def _is_under(path: Path, folders: Sequence[Path]) -> bool:
    return any(path.is_relative_to(folder) for folder in folders)


def _warn_if_unreachable(path: Path) -> None:
    for folder in reversed(path.parents):
        with suppress(OSError):
            if not folder.stat().st_mode & stat.S_IXOTH:
                log.warning("the user ofc may be unable to enter %s, which holds %s.", folder, path)
                return


def _command(words: Sequence[str]) -> str:
    return " ".join(_word(word.replace("$", "$$"), r"""[\s"'\\]|^;$""") for word in words)


def _word(text: str, needs_quotes: str = r"""[\s"'\\:]""") -> str:
    """Quote one word as systemd.syntax(7) says, with the bytes of control characters as \\xNN."""

    def character(each: str) -> str:
        if escape(each) != each:
            return "".join(f"\\x{byte:02x}" for byte in os.fsencode(each))
        return {"\\": "\\\\", '"': '\\"', "%": "%%"}.get(each, each)

    word = "".join(map(character, text))
    return f'"{word}"' if re.search(needs_quotes, word) else word
