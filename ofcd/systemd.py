"""Writes the daemon's systemd unit."""

import logging
import os
import shlex
from contextlib import suppress
from importlib import resources
from pathlib import Path

from ofcd.runtime import loader
from ofcd.runtime.identity import identify
from ofcd.runtime.unit_files import (
    TEMPORARY,
    command,
    is_under,
    program,
    quote_word,
    warn_if_unreachable,
)
from ofcproto.errors import InputError, escape
from ofcproto.names import Address

log = logging.getLogger(__name__)

# The unit's LogsDirectory, which systemd creates and gives to the user ofc.
_LOGS = Path("/var/log/ofc")
# The unit replaces these, or makes them read-only.
_KERNEL = (Path("/dev"), Path("/proc"), Path("/sys"))
_STDOUT = ("-", "/dev/stdout")
# Run as root before each start, with the statistics file as $0. Neither command follows a link.
_PREPARE_FILE = 'test -e "$0" || install -D -m 644 /dev/null "$0"; chown -h ofc "$0"'
_FIRST_UNPRIVILEGED_PORT = 1024
_NO_PRIVILEGES = "CapabilityBoundingSet=\nPrivateUsers=yes"
_LOW_PORTS = """\
# For a port below 1024. With PrivateUsers, the capability would not apply to the host's ports.
AmbientCapabilities=CAP_NET_BIND_SERVICE
CapabilityBoundingSet=CAP_NET_BIND_SERVICE"""


def unit(
    file: Path,
    node: str | None,
    stats: Path | None,
    metrics: Address | None,
    client_address: Address | None,
) -> str:
    """A unit that runs this installation's `ofcd run` with these arguments."""
    network = loader.load(file).network
    name, is_signed = identify(network, file, node), bool(network.signing_key)
    options = [] if is_signed else ["--node", name]  # a later version may rename the node
    if client_address:
        options += ["--daemon", str(client_address)]
    if metrics:
        options += ["--metrics", str(metrics)]
    link_ends = [network.ends(link)[0] for link in network.outgoing[name]]
    listening = [network.nodes[name] or client_address, metrics, *link_ends]
    file = file.absolute()
    has_low_port = any(at and at.port < _FIRST_UNPRIVILEGED_PORT for at in listening)
    ofcd = program("ofcd", file)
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
        run=command([*ofcd, "run", str(file), *options]),
        reload=command([*ofcd, "reload"]),
        privileges=_LOW_PORTS if has_low_port else _NO_PRIVILEGES,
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
    if stats == _LOGS or os.path.isdir(stats) or in_file or is_under(stats, _KERNEL):  # noqa: PTH112
        raise InputError(f"--stats {stats}: the unit could not write a file there. {advice}")
    if stats.is_relative_to(_LOGS):
        return [f"ExecStartPre={command(['/bin/mkdir', '-p', str(stats.parent)])}"]
    settings = [
        "# Creates the --stats file for the user ofc, and lets the daemon write to it.",
        f"ExecStartPre=+{command(['/bin/sh', '-c', _PREPARE_FILE, str(stats)])}",
        f"ReadWritePaths={quote_word(str(stats))}",
    ]
    if is_under(stats, TEMPORARY):
        return [*settings, f"BindPaths={quote_word(str(stats))}"]
    warn_if_unreachable(stats)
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
            folder,
            shlex.quote(folder),
        )
    comment = "# The daemon stores each new version of the network file here."
    return [comment, f"ReadWritePaths={quote_word(folder)}"]
