"""`ofcd install` and `uninstall`: the user ofc, the two systemd units, and their start.

The first line of the daemon's unit records what there is to undo.
"""

import os
import pwd
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import msgspec

from ofcd.runtime import linux, loader
from ofcd.runtime.console import echo
from ofcd.runtime.files import give_file, write_file
from ofcd.runtime.identity import identify
from ofcd.runtime.running import files_beside
from ofcd.runtime.unit_files import TEMPORARY, closed_folder, is_under
from ofcproto.errors import InputError, RunError
from ofcproto.names import DEFAULT_UDP_PORT, Address

_USER = "ofc"
_FOLDER = Path("/etc/ofc")
_MADE_BY_SYSTEMD = Path("/var/log/ofc"), Path("/var/lib/ofc")
_UNITS = ("ofcd", "ofc-up")
_DAEMON_UNIT, _UP_UNIT = (Path(f"/etc/systemd/system/{name}.service") for name in _UNITS)
_MARK = b"# For ofcd uninstall, format 1: "
_OFC = (sys.executable, "-Pm", "ofc")


class _Record(msgspec.Struct):
    """Paths are bytes, since they need not be text."""

    file: bytes
    origin: bytes
    """Where the file was before."""
    owners: list[tuple[int, int]]
    """The user and group that the folder and the file had."""
    made_user: bool


def _run(*command: str | Path) -> bytes:
    path = f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"
    try:
        return subprocess.check_output(command, env=os.environ | {"PATH": path})
    except (OSError, subprocess.CalledProcessError):
        raise RunError(
            f"{shlex.join(map(str, command))} has failed. For a unit, see journalctl -u ofcd "
            "-u ofc-up. Then run ofcd install again, or ofcd uninstall."
        ) from None


def _read_record() -> _Record | None:
    if os.geteuid():
        raise RunError("this changes the host's users and units. Run it with sudo.")
    if not shutil.which("systemctl"):
        raise RunError("this host has no systemd. Have it run: ofc up FILE --start-daemon")
    with suppress(FileNotFoundError, msgspec.DecodeError):
        line = _DAEMON_UNIT.read_bytes().partition(b"\n")[0]
        return msgspec.json.decode(line.removeprefix(_MARK), type=_Record)
    return None


def _move(paths: list[Path], folder: Path) -> None:
    for path in paths:
        shutil.move(path, folder / path.name)


def install(
    given: Path, node: str | None, client: Address | None, daemon_unit: Callable[[Path], str]
) -> None:
    """A second run writes the units again, and restarts them."""
    record, origin = _read_record(), given.parent.resolve() / given.name
    network = loader.load(origin).network
    name, file, paths = identify(network, origin, node), origin, files_beside(origin, network)
    # The daemon of a signed network gets the whole folder, so nothing else may be in it.
    is_shared = network.signing_key and set(origin.parent.iterdir()).difference(paths)
    if record is None:
        if is_shared or is_under(origin, TEMPORARY) or closed_folder(origin):
            file = _FOLDER / origin.name
        at = network.nodes[name] or client
        _check_free(origin, file, at.port if at else DEFAULT_UDP_PORT)
        owners = [(each.st_uid, each.st_gid) for each in (origin.parent.stat(), origin.stat())]
        record = _Record(bytes(file), bytes(origin), owners, made_user=not _find_user())
    elif record.file != bytes(file):
        raise InputError(f"{os.fsdecode(record.file)} is installed. First run ofcd uninstall.")
    header = _MARK + msgspec.json.encode(record) + b"\n"
    write_file(_DAEMON_UNIT, header, 0o644)
    if not _find_user():
        _run("useradd", "--system", "--no-create-home", "--shell", "/usr/sbin/nologin", _USER)
    if file != origin:
        _FOLDER.mkdir(exist_ok=True)
        _FOLDER.chmod(0o755)
        _move(paths, _FOLDER)
        echo(f"Moved {origin} and its keys to {_FOLDER}, where the user ofc can have them.")
    user = pwd.getpwnam(_USER)
    for path in files_beside(file, network):
        give_file(path, user.pw_uid, user.pw_gid)
    if network.signing_key:
        os.chown(file.parent, user.pw_uid, user.pw_gid)
    options = ["--node", name, *(["--daemon", str(client)] if client else [])]
    write_file(_UP_UNIT, _run(*_OFC, "up", file, "--unit", *options), 0o644)
    write_file(_DAEMON_UNIT, header + daemon_unit(file).encode(), 0o644)
    for words in (["daemon-reload"], ["enable", *_UNITS], ["restart", *_UNITS]):
        _run("systemctl", *words)
    echo(f"The units ofcd and ofc-up run {file}, now and after each boot. To see how they do:")
    echo("  ofcd status")
    echo("  journalctl -u ofcd -u ofc-up")


def _find_user() -> bool:
    return any(each.pw_name == _USER for each in pwd.getpwall())


def _check_free(origin: Path, file: Path, port: int) -> None:
    for unit in filter(os.path.lexists, (_DAEMON_UNIT, _UP_UNIT)):
        raise InputError(f"{unit} is not from ofcd install, and is kept. Disable and remove it.")
    if file != origin and any(_FOLDER.glob("*")):
        raise InputError(
            f"the units need {origin} and its keys in a folder of their own that every user can "
            f"enter, and {_FOLDER} is in use. Move them to another, such as /var/lib/ofc."
        )
    if linux.udp_users(port):
        raise RunError(f"UDP port {port} is in use. If OFC is running, stop it first.")


def uninstall() -> None:
    """The network's files and keys are never deleted."""
    if (record := _read_record()) is None:
        raise InputError("ofcd install has not been run on this host, so there is nothing to undo.")
    file, origin = Path(os.fsdecode(record.file)), Path(os.fsdecode(record.origin))
    if _UP_UNIT.exists():
        with suppress(RunError):  # an install that was cut short has left units that cannot load
            _run("systemctl", "disable", "--now", *_UNITS)
        _run(*_OFC, "down")
    network = None
    with suppress(InputError):
        network = loader.load(file).network
    paths, (folder_owner, owner) = files_beside(file, network), record.owners
    for path in paths:
        give_file(path, *owner)
    if file == origin:
        with suppress(FileNotFoundError):
            os.chown(file.parent, *folder_owner)
    else:
        is_taken = any(os.path.lexists(origin.with_name(path.name)) for path in paths)
        if origin.parent.is_dir() and not is_taken:
            _move(paths, origin.parent)
            file = origin
        with suppress(OSError):
            os.chown(_FOLDER, 0, 0)
            _FOLDER.rmdir()
    for folder in _MADE_BY_SYSTEMD:
        with suppress(OSError):  # it has logs, or a quota's count
            folder.rmdir()
    if record.made_user and _find_user():
        _run("userdel", _USER)
    _UP_UNIT.unlink(missing_ok=True)
    _DAEMON_UNIT.unlink()
    _run("systemctl", "daemon-reload")
    echo(f"OFC is stopped, and its units are gone. {file} and its keys are kept.")
