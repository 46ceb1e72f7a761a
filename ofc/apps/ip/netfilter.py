"""Keeps the device's nftables tables, and the forwarding that goes with them. All of it blocks."""

import errno
import os
import re
import shutil
import socket
import subprocess
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote, unquote

from ofc.apps.ip.rulesets import FROM_USER, IS_OPEN_TCP, TO_EXIT
from ofcproto.errors import RunError

SYSCTLS = Path("/proc/sys/net")
FORWARDING = {4: "ipv4/ip_forward", 6: "ipv6/conf/all/forwarding"}
# What the kernel changes along with each of those.
_SIDE_EFFECTS = {
    4: ("ipv4/conf/*/forwarding", "ipv4/conf/all/accept_redirects"),
    6: ("ipv6/conf/*/forwarding",),
}
_NETLINK_NETFILTER, _NFTABLES_GROUP = 12, 1 << 6
_TIMEOUT_S = 10.0


def find_tool(name: str) -> str | None:
    return shutil.which(name, path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")


def run_tool(name: str, *arguments: str, script: str = "") -> str:
    if not (tool := find_tool(name)):
        raise RunError(f"this host has no {name}.")
    try:
        # In a session of its own, Ctrl-C at the terminal does not end it halfway.
        done = subprocess.run(
            [tool, *arguments],
            input=script,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIMEOUT_S,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        raise RunError(f"{name} does not answer.") from None
    if done.returncode:
        raise RunError(f"{name} says: {' '.join(done.stderr.splitlines()[:1])}")
    return done.stdout


def sysctl(name: str) -> str:
    """The value of a setting under net, or "" if the kernel has none of that name."""
    try:
        return (SYSCTLS / name).read_text().strip()
    except OSError:
        return ""


def _set(name: str, value: str) -> None:
    """The checks name a setting that could not be changed, as in a container."""
    if sysctl(name) not in ("", value):
        with suppress(OSError):
            (SYSCTLS / name).write_text(value)


def _matching(*patterns: str) -> list[str]:
    return [str(path.relative_to(SYSCTLS)) for each in patterns for path in SYSCTLS.glob(each)]


class Table:
    """One table of ours, which an earlier process may have left."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._applied: tuple[str, str] | None = None
        """Its text as we gave it, and as nft then listed it."""

    def listing(self) -> str:
        with suppress(RunError):
            return run_tool("nft", "list", "table", "inet", self.name)
        return ""

    def apply(self, text: str, may_have_changed: bool = True) -> None:
        """Replace it in one step. With no text, delete it."""
        given, listed = self._applied or (None, "")
        if given == text and not (text and may_have_changed and self.listing() != listed):
            return
        self._applied, table = None, f"table inet {self.name}"
        if text or self.listing():
            new = f"{table} {{\n{text}}}\n" if text else ""
            run_tool("nft", "-f", "-", script=f"add {table}\ndelete {table}\n{new}")
        self._applied = text, self.listing() if text else ""


class Netfilter:
    """The settings that it has replaced are noted in its table, so that they outlast a kill."""

    def __init__(self, device: str) -> None:
        self.block = Table(f"ofc-block-{device}")
        self._table = Table(f"ofc-{device}")
        self._before: dict[str, str] | None = None
        self._is_translating = False
        self.notices: socket.socket | None = None
        """Readable when anything in nftables has changed, once there is a table to look after."""

    def has_news(self) -> bool:
        found = False
        while self.notices:
            try:
                self.notices.recv(1)
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    break
            found = True
        return found

    def listen(self) -> None:
        if not self.notices:
            with suppress(OSError):
                kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
                self.notices = socket.socket(socket.AF_NETLINK, kind, _NETLINK_NETFILTER)
                self.notices.bind((0, _NFTABLES_GROUP))

    def translate(self, text: str, forwarded: Collection[int], may_have_changed: bool) -> None:
        """Set the table, and turn forwarding on for the IP versions `forwarded`."""
        if self._before is None:
            kept = re.findall(r'comment "(ipv[46]/\S+)=(\d+)"', listing := self._table.listing())
            self._before = {unquote(name): value for name, value in kept}
            self._is_translating = bool(listing)
        for name in [name for name in self._before if int(name[3]) not in forwarded]:
            _set(name, self._before.pop(name))
        changes: dict[str, str] = {}
        for version in forwarded:
            if sysctl(master := FORWARDING[version]) == "0":
                # A host that forwards ignores router advertisements, unless this is 2.
                hearing = _matching("ipv6/conf/*/accept_ra") if version == 6 else []
                hearing = [name for name in hearing if sysctl(name) == "1"]
                for name in (master, *_matching(*_SIDE_EFFECTS[version]), *hearing):
                    self._before.setdefault(name, sysctl(name))
                changes |= dict.fromkeys(hearing, "2") | {master: "1"}
        notes = (f'continue comment "{quote(name)}={was}"\n' for name, was in self._before.items())
        saved = f"chain settings_before {{\n{''.join(notes)}}}\n" if self._before else ""
        if self._is_translating and not text:
            _forget_connections(FROM_USER, FROM_USER)
        self._table.apply(text + saved, may_have_changed)
        self._is_translating = bool(text)
        for name, value in changes.items():
            _set(name, value)

    def close(self) -> None:
        """Undo all but the block."""
        if self.notices:
            self.notices.close()
            self.notices = None
        self.translate("", (), True)


def let_connections_move() -> None:
    """Have calls and unanswered connections that took the exit translated for the direct way."""
    _forget_connections(TO_EXIT, TO_EXIT | IS_OPEN_TCP)


def _forget_connections(mark: int, mask: int) -> None:
    from pyroute2 import NetlinkError, NFCTSocket  # slow to load

    with suppress(NetlinkError, OSError), NFCTSocket() as conntrack:
        conntrack.flush(mark, mask)
