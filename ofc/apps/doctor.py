"""Checks what has tripped people on a host. It changes nothing, and sends nothing off the host."""

import ctypes
import os
import shlex
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from ofc.apps.ip.checks import closed_ports, host_problems
from ofc.apps.ip.host_watch import HostWatch
from ofc.apps.ip.netfilter import sysctl
from ofc.apps.up.following import Follower
from ofc.apps.up.host import Host
from ofcd.runtime.query import fetch
from ofcd.runtime.udp_sender import BUFFER_BYTES
from ofcproto.errors import InputError, RunError, quote
from ofcproto.ip.routes import plan_routing
from ofcproto.names import MEASURE_PORT, Address

Row = dict[str, Any]

_USUAL_FILES = "ofc.toml", "/etc/ofc/ofc.toml"
_TIME_ERROR = 5
_TIMEX_BYTES = 512
# A file from a host whose clock is a little ahead is no sign of a wrong one here.
_CLOCK_SLACK_S = 3600
_RESTART = "sudo systemctl restart ofcd ofc-up"


class Finding(NamedTuple):
    """The outcome of one check. With no `problems`, it passed."""

    check: str
    problems: list[str]
    is_fault: bool = True
    """False if traffic gets through all the same."""


def _status(daemon: Address) -> Row | None:
    with suppress(RunError):
        return fetch(daemon, members=False)
    return None


def _read(file: Path, node: str | None, daemon: Address) -> Host:
    try:
        return Follower(file, node).read()
    except InputError:
        # Without a key beside the file, only a running daemon can say which node this is.
        if node or not (status := _status(daemon)):
            raise
        return Follower(file, status["node"]).read()


def examine(file: Path | None, node: str | None, daemon: Address, is_given: bool) -> list[Finding]:
    """`is_given` says that the user chose `daemon`, so that the file's address does not count."""
    host, unread = None, f"it is not {' or '.join(_USUAL_FILES)}. Run: ofc doctor FILE"
    if path := file or next(filter(os.path.exists, _USUAL_FILES), None):
        try:
            host = _read(Path(path), node, daemon)
        except InputError as error:
            if file:
                raise
            unread = str(error)
    if host and host.daemon and not is_given:
        daemon = host.daemon
    status = _status(daemon)
    words = shlex.join([str(host.file), "--node", host.node]) if host else "FILE"
    absent = f"no daemon answers at {daemon}. Run: sudo systemctl start ofcd, or: ofcd run {words}"
    findings = [Finding("the daemon", [] if status else [absent])]
    if status:
        findings += _of_daemon(status, host, words)
    findings += _of_host(host, status) if host else [Finding("the file", [unread], False)]
    if status and status["device"]:
        said = {text for each in findings for text in each.problems}
        findings.append(
            Finding("the IP device", [x for x in status["device_problems"] if x not in said])
        )
    return [*findings, Finding("buffers", list(_buffers()), False), _clock(host)]


def _of_daemon(status: Row, host: Host | None, words: str) -> Iterator[Finding]:
    is_running = bool(status["device"]) or MEASURE_PORT in (x["port"] for x in status["listeners"])
    text = f"it is not running. Run: sudo systemctl start ofc-up, or: sudo ofc up {words}"
    services = host.network.services.values() if host else ()
    is_needed = bool(host and host.network.options(host.node).ips) or any(
        status["node"] in (each.node, *each.listen) for each in services
    )
    yield Finding("ofc up", [] if is_running else [text], is_needed)

    links = [row for row in status["links"] if not row.get("line") and row["state"] != "invited"]
    # While a link that the file lacks is down, its flows take the relay.
    optional = {row["link"] for row in status.get("direct", ()) if not row["listed"]}
    links = [row for row in links if row["link"] not in optional or row["state"] != "down"]
    dead = [row for row in links if row["state"] not in ("up", "waiting", "too_large")]
    yield Finding("links", [f"{row['link']}: {row['problem']}" for row in dead])
    narrow = [row for row in links if row.get("path_bytes") and row not in dead]
    is_lost = any(row["state"] == "too_large" for row in narrow)
    yield Finding("the MTU", [f"{row['link']}: {row['problem']}" for row in narrow], is_lost)
    yield Finding("versions", list(_versions(status, links)), False)


def _versions(status: Row, links: list[Row]) -> Iterator[str]:
    if (running := status.get("version")) != (installed := version("ofc-net")):
        yield f"the daemon is {running or 'older'}, and {installed} is installed. Run: {_RESTART}"
    for row in links:
        if running and row["state"] == "up" and row.get("version") != running:
            yield (
                f"the neighbour on {row['link']} runs {row.get('version') or 'an older OFC'}, and "
                f"this node {running}. Upgrade the older with scripts/install, then: {_RESTART}"
            )
        if row.get("file_version") not in (None, status.get("file_version")):
            yield (
                f"the neighbour on {row['link']} has version {row['file_version']} of the file, "
                f"and this node {status['file_version']}. On the one that is behind: ofcd status"
            )
    if trouble := status.get("file_trouble"):
        yield trouble


def _of_host(host: Host, status: Row | None) -> Iterator[Finding]:
    network, node = host.network, host.node
    device = status["device"]["name"] if status and status["device"] else "ofc0"
    problems = host_problems(network, node, device)
    # A rule may admit the port in ways that cannot be read here, so a working link is believed.
    is_heard = status and any(row["state"] == "up" and row["address"] for row in status["links"])
    if not is_heard and (address := network.nodes[node]) and not address.is_loopback:
        problems += closed_ports(address.port)
    yield Finding("forwarding, rp_filter and firewalls", problems)
    with closing(HostWatch(device)) as watch:
        watch.update()
        clashes = plan_routing(network, node, watch.addresses()).clashes
    yield Finding("subnets", clashes if network.options(node).ips else [])
    if status and status["node"] != node:
        other = f"it is node {quote(status['node'])}, not {quote(node)}. Give --node or --daemon."
        yield Finding("the daemon", [other])


def _buffers() -> Iterator[str]:
    names = [f"core/{name}" for name in ("rmem_max", "wmem_max")]
    if small := [name for name in names if int(sysctl(name) or BUFFER_BYTES) < BUFFER_BYTES]:
        settings = " ".join(f"net.{name.replace('/', '.')}={BUFFER_BYTES}" for name in small)
        yield f"small socket buffers cost speed on a fast line. Run: sudo sysctl -w {settings}"


def _clock(host: Host | None) -> Finding:
    mend = "Invitations and quotas go by it. Run: sudo timedatectl set-ntp true"
    files = [Path(__file__), *([host.file] if host else [])]
    if max(file.stat().st_mtime for file in files) > time.time() + _CLOCK_SLACK_S:
        return Finding("the clock", [f"it says {time.ctime()}, before OFC was set up. {mend}"])
    # With no modes set, adjtimex only reads.
    is_free = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES)) == _TIME_ERROR
    return Finding("the clock", [f"nothing keeps it right. {mend}"] if is_free else [], False)
