"""Lays out a running daemon's state."""

import json
import shutil
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ofcd.runtime.console import make_table, number
from ofcd.runtime.query import fetch as fetch
from ofcd.status_flows import class_table, flow_table, host_table, rule_table
from ofcproto.errors import RunError, escape
from ofcproto.names import Address
from ofcproto.units import format_rate, format_size

if TYPE_CHECKING:
    from rich.console import RenderableType

# As often as a daemon measures its load.
_WATCH_S = 0.5
# A narrower terminal does without the links' queues and counts of flows.
_WIDE_COLUMNS = 104
_LINES = {"declared": "shared line", "found": "shared line, found", None: "-"}


def _rate(bps: float | None, absent: str) -> str:
    return absent if bps is None else format_rate(bps)


def _describe_keys(links: list[dict[str, Any]]) -> str:
    """Names each shared key that a link still uses."""
    own = [row for row in links if row.get("key_kind") == "node"]
    shared = sorted({row["key"] for row in links if row["key"] and row.get("key_kind") != "node"})
    return (", node keys" if own else "") + (f", key {' and '.join(shared)}" if shared else "")


def _describe_file(status: dict[str, Any]) -> list[str]:
    """Nothing, unless the network is signed."""
    if (version := status.get("file_version")) is None:
        return []
    parts = [f"file: version {version} ({status['file_digest']})"]
    if (newest := status.get("file_newest_version", version)) != version:
        parts.append(f"version {newest} is not yet in force")
    if status["file_edited"]:
        parts.append("edited here, and not pushed")
    parts += [
        f"the neighbour on {row['link']} has version {row['file_version']}"
        + ("" if row.get("version", True) else " (it runs an older OFC, which refuses newer keys)")
        for row in status["links"]
        if row.get("file_version") not in (None, version)
    ]
    if {row["state"] for row in status["links"]} == {"down"}:
        parts.append("no neighbour answers, as is also the case once a node has been removed")
    return ["; ".join(parts), *filter(None, [status["file_trouble"]])]


def _describe_device(device: dict[str, Any] | None) -> list[str]:
    if device is None:
        return []
    counts = (f"{n} {what.replace('_', ' ')}" for what, n in device.items() if what != "name")
    return [f"IP device {device['name']}: {', '.join(counts) or 'no packets'}"]


def _describe_direct(row: dict[str, Any]) -> str:
    if row["state"] == "direct":
        return f"{row['link']}: direct, {'on the LAN' if row['lan'] else 'over the internet'}"
    retry = f", next try in {row['retry_s']:.0f} s" if row["retry_s"] else ""
    cause = f": {row['problem']}" if row["problem"] else ""
    return f"{row['link']}: relayed; direct link {row['state']}{retry}{cause}"


def _remarks(status: dict[str, Any]) -> list[str]:
    """What is wrong with each link, and who has been turned away."""
    said = {(row["link"], row["problem"]) for row in status["direct"]}
    # A direct link that the file lacks may be down for good reason, which its own line gives.
    optional = {row["link"] for row in status["direct"] if not row["listed"]}
    links = (x for x in status["links"] if x["link"] not in optional or x["state"] != "down")
    troubled = [(row["link"], row["problem"]) for row in links if row.get("problem")]
    lines = [": ".join(each) for each in troubled if each not in said]
    lines += map(_describe_direct, status["direct"])
    lines += [f"IP device: {text}" for text in status["device_problems"]]
    if strangers := ", ".join(
        f"{row['address']} ({row['packets']}, {row['age_s']:.0f} s ago)"
        for row in status["strangers"]
    ):
        lines.append(f"strangers' packets came from {strangers}")
    return lines


def _quality_table(status: dict[str, Any]) -> "list[RenderableType]":
    """Each pair is to the neighbour, and then from it. An old daemon has none of these figures."""

    def live(row: dict[str, Any]) -> dict[str, Any]:
        return dict.fromkeys(row) if row["state"] == "down" else row

    def pair(row: dict[str, Any], out: str, back: str, show: Callable[[Any], str]) -> str:
        both = ("-" if row[key] is None else show(row[key]) for key in (out, back))
        return " / ".join(both).replace("- / -", "-")

    rows = [
        [
            row["link"] + (" (standby)" if row["standby"] else ""),
            pair(live(row), "loss", "receive_loss", "{:.1%}".format),
            pair(live(row), "delay_ms", "receive_delay_ms", "{:.1f} ms".format),
            pair(row, "sent_bytes", "received_bytes", format_size),
            pair(row, "quota_used_bytes", "quota_bytes", format_size),
            row["version"] or "-",
        ]
        for row in status["links"]
        if row.get("sent_bytes") is not None
    ]
    headers = ["link", ">loss out / in", ">delay out / in", ">sent / received", ">used / quota"]
    return [make_table([*headers, "version"], rows)] if rows else []


def _member_table(status: dict[str, Any]) -> "list[RenderableType]":
    """Nothing if it would only repeat the table of links."""
    if not any(row["ip"] or row["via"] or row["state"] == "no_path" for row in status["members"]):
        return []
    keys = "node", "state", "via", "ip", "subnets"
    rows = ([row[key] or "-" for key in keys] for row in status["members"])
    return [make_table(["member", *keys[1:]], rows)]


def _layout(status: dict[str, Any]) -> "RenderableType":
    from rich.console import Group
    from rich.text import Text

    key = _describe_keys(status["links"])
    title = f"node {status['node']}: {status['algorithm']}{key}, up for {status['uptime_s']:.0f} s"
    headers = ["link", "state", ">capacity", ">learnt", ">load", ">price", ">queue", ">flows"]
    rows = [
        [
            row["link"],
            row["state"].replace("_", " "),
            _rate(row["capacity_bps"], "auto"),
            _rate(row["learnt_bps"], "-"),
            format_rate(row["load_bps"]),
            number(row["price"]),
            f"{row['queue_ms']:.1f} ms",
            row["flows"],
            row["address"] or _LINES[row.get("line")],
        ]
        for row in status["links"]
    ]
    narrow = sys.stdout.isatty() and shutil.get_terminal_size().columns < _WIDE_COLUMNS
    table = [[*row[:-3], row[-1]] if narrow else row for row in ([*headers, "neighbour"], *rows)]
    links = make_table(table[0], table[1:])
    ports = ", ".join(str(row["port"]) for row in status["listeners"]) or "none"
    counts = status["counters"] | {"dropped by links": sum(r["dropped"] for r in status["links"])}
    packets = ", ".join(f"{count} {name}" for name, count in counts.items() if count) or "none"
    lines = [title, *_describe_file(status), f"listening ports: {ports}", f"packets: {packets}"]
    header = Text("\n".join(map(escape, [*lines, *_describe_device(status["device"])])))
    if status["processor_price"]:
        header.append(
            f"\nthe processor is a bottleneck: {status['processor_pps']:,.0f} packets a second, "
            f"at a price of {number(status['processor_price'])}"
        )
    remarks = [Text(escape(line)) for line in _remarks(status)]
    makers = _member_table, class_table, rule_table, host_table, flow_table
    tables = (table for make in makers for table in make(status))
    return Group(header, links, *_quality_table(status), *remarks, *tables)


def show(status: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(status, allow_nan=False), flush=True)
        return
    from rich.console import Console

    Console(width=None if sys.stdout.isatty() else 400).print(_layout(status))


def watch(address: Address, as_json: bool) -> None:
    """Until Ctrl-C, waiting for a daemon that goes away. In a pipe, states follow each other."""
    from rich.live import Live
    from rich.text import Text

    status = fetch(address)
    live = Live(screen=True, auto_refresh=False) if sys.stdout.isatty() and not as_json else None
    try:
        if live:
            live.start()
        while True:
            if live:
                live.update(_layout(status), refresh=True)
            else:
                show(status, as_json)
            time.sleep(_WATCH_S)
            while True:
                try:
                    status = fetch(address)
                    break
                except RunError:
                    text = f"no daemon answers at {address}. Waiting for it."
                    if live:
                        live.update(Text(text), refresh=True)
                    else:
                        print(f"ofcd: {text}", file=sys.stderr)
    except KeyboardInterrupt:
        pass
    finally:
        if live:
            live.stop()
