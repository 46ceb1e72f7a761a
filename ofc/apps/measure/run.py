"""Loads each path to a node in turn and then all at once, and times an echo meanwhile."""

import asyncio
import secrets
import statistics
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ofc.apps.measure import load
from ofc.apps.measure.verdict import judge
from ofc.client.options import Access, Call
from ofc.client.streams import StreamWriter, open_stream
from ofcd.runtime.query import DaemonQuery, fetch
from ofcproto import limits
from ofcproto.client.registration import no_daemon
from ofcproto.errors import InputError, RunError, quote
from ofcproto.model.hops import Hops, link_labels, node_of
from ofcproto.names import MEASURE_PORT, printable
from ofcproto.node.explanation import describe
from ofcproto.wire import frames
from ofcproto.wire.messages import Refusal, Welcome

Row = dict[str, Any]

FORMAT = 1
# Other traffic is counted first, and then the idle round trip is timed.
_QUIET_S, _IDLE_S = 0.7, 1.0
_ECHO_GAP_S = 0.05
_DIRECT_WAIT_S, _DIRECT_GAP_S = 2.0, 0.2
# All the loads share the first of these. A flow needs the second to settle and be counted.
_LOADS_S, _SHORTEST_S, _LONGEST_S = 22.0, 2.2, 6.0
# On a long path it needs so many round trips instead, up to a limit.
_SETTLING_RTTS, _SLOWEST_S = 18, 11.0
_OTHER_LIMITS = ("processor", "class_max_rate", "max_rate")
# On a host where a process waits this share of the time, daemons take their own delays for queues.
_BUSY = 0.15


def _paths(call: Call) -> tuple[Hops, ...]:
    """Those that the daemon would give a flow. One that sends nothing uses no link."""
    request = replace(call, paths=limits.PATHS).request("stream")
    with closing(DaemonQuery(call.access.daemon)) as query:
        for reply, _ in query.ask(request, 2.0):
            if isinstance(reply, Refusal):
                raise InputError(printable(reply.text))
            if isinstance(reply, Welcome):
                return reply.routes
    raise no_daemon(call.access.daemon)


async def _settled_paths(call: Call) -> tuple[Hops, ...]:
    """Asking for paths starts the search for a direct link, which flows would then move to."""
    far, ends_s = node_of(_paths(call)[0][-1]), time.monotonic() + _DIRECT_WAIT_S
    while True:
        await asyncio.sleep(_DIRECT_GAP_S)
        status = fetch(call.access.daemon, members=False)
        direct = _direct_row((status["node"], far), status)
        if direct.get("state") != "trying" or time.monotonic() > ends_s:
            return _paths(call)


def _direct_row(path: Hops, status: Row) -> Row:
    """Empty unless the path is a direct link."""
    return next((row for row in status["direct"] if [row["link"]] == [*link_labels(path)]), {})


def _length(path: Hops, status: Row) -> int:
    """A direct link that the file lacks counts as the path that it replaces."""
    direct = _direct_row(path, status)
    return len(path) + (len(direct["via"].split()) if direct and not direct["listed"] else 0)


@asynccontextmanager
async def _stream(
    call: Call, kind: bytes, duration_s: float
) -> AsyncIterator[tuple[asyncio.StreamReader, StreamWriter]]:
    reader, writer = await open_stream(call, load.BUFFER_BYTES)
    try:
        writer.write(load.REQUEST.pack(kind, duration_s))
        yield reader, writer
    finally:
        writer.transport.abort()


async def _round_trip_ms(call: Call, duration_s: float) -> float:
    """The median over the end of the time."""
    times_s: list[float] = []
    ends_s = time.monotonic() + duration_s
    async with _stream(call, load.ECHO, duration_s) as (reader, writer):
        while (sent_s := time.monotonic()) < ends_s or not times_s:
            writer.write(b".")
            await reader.readexactly(1)
            if (now := time.monotonic()) >= ends_s - min(duration_s / 2, load.COUNTED_S):
                times_s.append(now - sent_s)
            await asyncio.sleep(_ECHO_GAP_S)
    return round(1e3 * statistics.median(times_s), 2)


async def _load(call: Call, kind: bytes, duration_s: float) -> tuple[float, str | None]:
    """Packets a second, and what held them back if that was not a link."""
    call = replace(call, name=f"measure-{secrets.token_hex(2)}")
    async with _stream(call, kind, duration_s) as (reader, writer):
        if kind == load.DOWN:
            return await load.count(reader, writer.flow, duration_s), _other_limit(call)
        filling = asyncio.gather(load.fill(writer), return_exceptions=True)
        try:
            return load.RATE.unpack(await reader.readexactly(load.RATE.size))[0], _other_limit(call)
        finally:
            filling.cancel()
            with suppress(asyncio.CancelledError):
                await filling


def _other_limit(call: Call) -> str | None:
    flows = fetch(call.access.daemon, members=False)["flows"]
    held = (x for x in flows if x["flow"] == call.name and x["held_by"] in _OTHER_LIMITS)
    return next(map(describe, held), None)


def _waited_s() -> float:
    """How long this process has been ready to run, and had no processor."""
    with suppress(OSError):
        return int(Path("/proc/self/schedstat").read_text().split()[1]) / 1e9
    return 0.0


async def _under_load(call: Call, share_s: float, idle_ms: float, status: Row) -> Row:
    duration_s = min(max(share_s, _SETTLING_RTTS * idle_ms / 1e3), _SLOWEST_S)
    own, size = {row["link"] for row in status["links"]}, status["packet_size"]
    overhead = max(row["overhead_bytes"] for row in status["network"] if row["link"] in own)
    row: Row = {"idle_rtt_ms": idle_ms, "loaded_rtt_ms": 0.0, "held_by": None}
    for way, kind in ("down", load.DOWN), ("up", load.UP):
        waited_s = _waited_s()
        (rate_pps, limit), rtt_ms = await asyncio.gather(
            _load(call, kind, duration_s), _round_trip_ms(call, duration_s)
        )
        is_busy = _waited_s() - waited_s > _BUSY * duration_s
        row["held_by"] = limit or row["held_by"] or ("other work on this host" if is_busy else None)
        row[f"{way}_bps"] = round(8 * rate_pps * (size + overhead))
        row[f"{way}_goodput_bps"] = round(8 * rate_pps * (size - frames.OVERHEAD_BYTES))
        row["loaded_rtt_ms"] = max(row["loaded_rtt_ms"], rtt_ms)
    return row


def _obstacle(path: Hops, status: Row, spends_quota: bool) -> str:
    labels = link_labels(path)
    rows = *status["network"], *status["direct"]
    metered = [x["link"] for x in rows if x["metered"] and x["link"] in labels]
    if metered and not spends_quota:
        return f"{metered[0]} has a quota. To spend some of it, give --spend-quota."
    dead = (x for x in status["links"] if x["link"] == labels[0] and x["state"] == "down")
    return next((link["problem"] for link in dead), "")


def _other_traffic_bps(before: Row, after: Row, label: str) -> int:
    old, new = ({x["link"]: x for x in each["links"]}.get(label, {}) for each in (before, after))
    counts = (new.get(key, 0) - old.get(key, 0) for key in ("sent_bytes", "received_bytes"))
    return int(8 * max(0, *counts) / (after["uptime_s"] - before["uptime_s"]))


async def measure(access: Access, node: str, spends_quota: bool) -> Row:
    """The report that `ofc measure --json` prints."""
    if not fetch(access.daemon)["members"]:
        raise RunError("this host's daemon is too old to measure. Upgrade it, and restart it.")
    call = Call(access, node, MEASURE_PORT, name="measure")
    paths, status = await _settled_paths(call), fetch(access.daemon)
    obstacles = {path: _obstacle(path, status, spends_quota) for path in paths}
    hops = min((_length(x, status) for x, why in obstacles.items() if not why), default=limits.HOPS)
    obstacles = {path: why for path, why in obstacles.items() if _length(path, status) <= hops}
    calls = {path: replace(call, routes=(path,)) for path, why in obstacles.items() if not why}
    await asyncio.sleep(_QUIET_S)
    later = fetch(access.daemon, members=False)
    idle = (_round_trip_ms(each, _IDLE_S) for each in calls.values())
    idle_ms = await asyncio.gather(*idle, return_exceptions=True)

    share_s = min(max(_LOADS_S / (2 * (len(calls) + 1)), _SHORTEST_S), _LONGEST_S)
    links: list[Row] = []
    for (path, each), rtt_ms in zip(calls.items(), idle_ms, strict=True):
        label = link_labels(path)[0]
        row: Row = {"link": label, "path": path}
        try:
            if isinstance(rtt_ms, BaseException):
                raise rtt_ms
            row["other_bps"] = _other_traffic_bps(status, later, label)
            links.append(row | await _under_load(each, share_s, rtt_ms, status))
        except (RunError, EOFError) as error:
            obstacles[path] = str(error)
    if not links:
        reasons = "\n  ".join(dict.fromkeys(obstacles.values()))
        raise RunError(f"cannot measure the way to {quote(node)}:\n  {reasons}")

    total = {key: value for key, value in links[0].items() if key not in ("link", "path")}
    if len(links) > 1:
        together = replace(call, routes=tuple(row["path"] for row in links))
        slowest_ms = max(row["idle_rtt_ms"] for row in links)
        total = await _under_load(together, share_s, slowest_ms, status)
        total["idle_rtt_ms"] = min(row["idle_rtt_ms"] for row in links)
        total["other_bps"] = sum(row["other_bps"] for row in links)
    skipped = [{"link": link_labels(x)[0], "path": x, "why": y} for x, y in obstacles.items() if y]
    report = {"format": FORMAT, "node": node_of(links[0]["path"][-1]), **total}
    report |= {"links": links, "skipped": skipped}
    return report | judge(report, status["network"])
