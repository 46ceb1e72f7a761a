"""Keeps the nodes' names in /etc/hosts, which the C library and systemd-resolved both read."""

import errno
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from ofcd.runtime.files import write_file
from ofcproto.errors import quote
from ofcproto.model.network import Network
from ofcproto.names import host_name

HOSTS = Path("/etc/hosts")
# If the host's owner makes this folder, it gets the names too. dnsmasq can watch it, as hostsdir.
WATCHED = Path("/var/lib/ofc-hosts")


def host_lines(network: Network) -> tuple[str, list[str]]:
    """The lines for a hosts file, and the nodes whose names cannot stand in one."""
    lines, unfit = [], []
    for node, options in network.node_options.items() if network.domain else ():
        if name := host_name(node):
            lines += [f"{ip} {name}.{network.domain}\n" for ip in options.ips]
        elif options.ips:
            unfit.append(node)
    return "".join(lines), unfit


def publish(device: str, network: Network | None) -> Iterator[str]:
    """Write the network's names, or with None take them away. Yield the problems. It blocks."""
    lines, unfit = host_lines(network) if network else ("", [])
    if unfit:
        yield f"DNS cannot spell the name {quote(unfit[0])}. Use letters, digits and dashes."
    for path, write, remedy in (
        (HOSTS, _write_section, "Under systemd, run ofcd install again."),
        (WATCHED / device, _write_whole, "Give its folder to the user of ofc up."),
    ):
        try:
            write(path, device, lines.encode())
        except OSError as error:
            if lines:
                advice = "Make room there." if error.errno == errno.ENOSPC else remedy
                yield f"the nodes' names cannot be written to {path}: {error.strerror}. {advice}"


def _write_whole(path: Path, device: str, lines: bytes) -> None:
    if not lines:
        path.unlink(missing_ok=True)
    elif path.parent.is_dir() and not (path.exists() and path.read_bytes() == lines):
        write_file(path, lines, 0o644)


def _write_section(path: Path, device: str, lines: bytes) -> None:
    """Write in place, since a container's hosts file is a mount point that cannot be renamed."""
    if with_section(old := path.read_bytes(), device, lines) == old:
        return
    with path.open("r+b", buffering=0) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        new = with_section(old := file.read(), device, lines)
        # Room comes first, so that a full disk loses nothing.
        try:
            if len(new) > len(old):
                os.posix_fallocate(file.fileno(), 0, len(new))
        except OSError:
            file.truncate(len(old))
            raise
        os.pwrite(file.fileno(), new, 0)
        file.truncate(len(new))


def with_section(text: bytes, device: str, lines: bytes) -> bytes:
    """A hosts file with the device's lines replaced. All else stays, byte for byte.

    Each of ours is marked, so that a line which the owner writes among them is not lost.
    """
    mark = f" # ofc up, {device}".encode()
    wanted, found = [line + mark for line in lines.splitlines()], text.split(b"\n")
    if [line for line in found if line.rstrip().endswith(mark)] == wanted:
        return text
    kept = b"\n".join(line for line in found if not line.rstrip().endswith(mark))
    # Ours come last, but before a last line that has no end.
    head, newline, tail = kept.rpartition(b"\n")
    return head + newline + b"".join(line + b"\n" for line in wanted) + tail
