"""`ofcd install` and `uninstall`: the user ofc, the two systemd units, and their start.

The first line of the daemon's unit records what there is to undo.
"""

import os
import pwd
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec

from ofcd.membership.store import signing_key_beside
from ofcd.runtime import linux, loader
from ofcd.runtime.console import echo
from ofcd.runtime.files import give_file, remove_drafts, write_file
from ofcd.runtime.identity import identify
from ofcd.runtime.running import files_beside
from ofcd.runtime.unit_files import TEMPORARY, closed_folder, is_under
from ofcproto.errors import InputError, RunError
from ofcproto.model.network import Network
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

    @property
    def paths(self) -> tuple[Path, Path]:
        return Path(os.fsdecode(self.file)), Path(os.fsdecode(self.origin))


@contextmanager
def _explaining(command: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        path = error.filename2 or error.filename or _DAEMON_UNIT.parent
        raise RunError(
            f"{path}: {error.strerror}. Mend that, and run the same ofcd {command} again."
        ) from None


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
    for unit in (_DAEMON_UNIT, _UP_UNIT):
        remove_drafts(unit)
    with suppress(FileNotFoundError, msgspec.DecodeError):
        line = _DAEMON_UNIT.read_bytes().partition(b"\n")[0]
        return msgspec.json.decode(line.removeprefix(_MARK), type=_Record)
    return None


def _move(paths: list[Path], folder: Path) -> None:
    """Each file is whole in one of the two places, whenever this fails."""
    for path in paths:
        try:
            shutil.move(path, folder / path.name)
        except BaseException:
            if os.path.lexists(path):
                (folder / path.name).unlink(missing_ok=True)
            raise


def _load(record: _Record) -> Network:
    """A run that was cut short may have left the file in either place."""
    file, origin = record.paths
    return loader.load(file if file.exists() else origin).network


def _is_parted(file: Path, other: Path, network: Network | None) -> bool:
    """Whether the files beside these two can be put together, with none replaced."""
    paths = files_beside(file, network)
    return not any(os.path.lexists(other.with_name(path.name)) for path in paths)


def _plan(origin: Path, node: str | None, client: Address | None) -> _Record:
    network, file = loader.load(origin).network, origin
    # The daemon of a signed network gets the whole folder, so nothing else may be in it.
    others = set(origin.parent.iterdir()).difference(files_beside(origin, network))
    if (network.signing_key and others) or is_under(origin, TEMPORARY) or closed_folder(origin):
        file = _FOLDER / origin.name
    at = network.nodes[identify(network, origin, node)] or client
    _check_free(origin, file, at.port if at else DEFAULT_UDP_PORT)
    owners = [(each.st_uid, each.st_gid) for each in (origin.parent.stat(), origin.stat())]
    return _Record(bytes(file), bytes(origin), owners, made_user=not _find_user())


@_explaining("install")
def install(
    given: Path, node: str | None, client: Address | None, daemon_unit: Callable[[Path], str]
) -> None:
    """A second run finishes what the first has left, writes the units again, and restarts them."""
    given, found = given.parent.resolve() / given.name, _read_record()
    record = found or _plan(given, node, client)
    (file, origin), network = record.paths, _load(record)
    is_moved = given == origin != file
    if given != file and not (is_moved and _is_parted(origin, file, network)):
        raise InputError(f"{file} is installed. First run ofcd uninstall.")
    header = _MARK + msgspec.json.encode(record) + b"\n"
    if not found:
        write_file(_DAEMON_UNIT, header, 0o644)
    if not _find_user():
        _run("useradd", "--system", "--no-create-home", "--shell", "/usr/sbin/nologin", _USER)
    if is_moved and (left := files_beside(origin, network)):
        _FOLDER.mkdir(exist_ok=True)
        _FOLDER.chmod(0o755)
        _move(left, _FOLDER)
        echo(f"Moved {origin} and its keys to {_FOLDER}, where the user ofc can have them.")
    name = identify(network, file, node)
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
    at = network.nodes[name] or client
    port = f" --daemon 127.0.0.1:{at.port}" if at and at.port != DEFAULT_UDP_PORT else ""
    echo(f"  ofcd status{port}")
    echo("  journalctl -u ofcd -u ofc-up")
    if signing_key_beside(file).exists():
        echo(f"To add a host: sudo ofcd invite {shlex.quote(str(file))} NAME")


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


@_explaining("uninstall")
def uninstall() -> None:
    """The network's files and keys are never deleted."""
    if (record := _read_record()) is None:
        raise InputError("ofcd install has not been run on this host, so there is nothing to undo.")
    file, origin = record.paths
    if _UP_UNIT.exists():
        with suppress(RunError):  # an install that was cut short has left units that cannot load
            _run("systemctl", "disable", "--now", *_UNITS)
        _run(*_OFC, "down")
    network = None
    with suppress(InputError):
        network = _load(record)
    paths, (folder_owner, owner) = files_beside(file, network), record.owners
    for path in paths:
        give_file(path, *owner)
    if file == origin:
        with suppress(FileNotFoundError):
            os.chown(file.parent, *folder_owner)
    else:
        if origin.parent.is_dir() and _is_parted(file, origin, network):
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
