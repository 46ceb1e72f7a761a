"""Loads each path to a node in turn and then all at once, and times an echo meanwhile."""

import asyncio
import statistics
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import replace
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
from ofcproto.wire import frames
from ofcproto.wire.messages import Refusal, Welcome

Row = dict[str, Any]

FORMAT = 1
_IDLE_S = 1.0
_ECHO_GAP_S = 0.05
# All the loads share the first of these. A flow needs the second to settle, and half is counted.
_LOADS_S, _SHORTEST_S, _LONGEST_S = 22.0, 2.2, 6.0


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
    """The median over the second half of the time."""
    times_s: list[float] = []
    began_s = time.monotonic()
    async with _stream(call, load.ECHO, duration_s) as (reader, writer):
        while (sent_s := time.monotonic()) < began_s + duration_s or not times_s:
            writer.write(b".")
            await reader.readexactly(1)
            if (now := time.monotonic()) >= began_s + duration_s / 2:
                times_s.append(now - sent_s)
            await asyncio.sleep(_ECHO_GAP_S)
    return round(1e3 * statistics.median(times_s), 2)


async def _goodput_bps(call: Call, kind: bytes, duration_s: float) -> float:
    async with _stream(call, kind, duration_s) as (reader, writer):
        if kind == load.DOWN:
            return await load.count(reader, duration_s)
        filling = asyncio.gather(load.fill(writer), return_exceptions=True)
        try:
            return float(load.RATE.unpack(await reader.readexactly(load.RATE.size))[0])
        finally:
            filling.cancel()
            with suppress(asyncio.CancelledError):
                await filling


async def _under_load(call: Call, duration_s: float, wire_ratio: float) -> Row:
    row: Row = {"loaded_rtt_ms": 0.0}
    for way, kind in ("down", load.DOWN), ("up", load.UP):
        goodput_bps, rtt_ms = await asyncio.gather(
            _goodput_bps(call, kind, duration_s), _round_trip_ms(call, duration_s)
        )
        row[f"{way}_bps"] = round(goodput_bps * wire_ratio)
        row[f"{way}_goodput_bps"] = round(goodput_bps)
        row["loaded_rtt_ms"] = max(row["loaded_rtt_ms"], rtt_ms)
    return row


def _obstacle(path: Hops, status: Row, spends_quota: bool) -> str:
    labels = link_labels(path)
    metered = [x["link"] for x in status["network"] if x["metered"] and x["link"] in labels]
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
    if not (status := fetch(access.daemon))["members"]:
        raise RunError("this host's daemon is too old to measure. Upgrade it, and restart it.")
    call = Call(access, node, MEASURE_PORT, name="measure")
    obstacles = {path: _obstacle(path, status, spends_quota) for path in _paths(call)}
    hops = min((len(path) for path, why in obstacles.items() if not why), default=limits.HOPS)
    obstacles = {path: why for path, why in obstacles.items() if len(path) <= hops}
    calls = {path: replace(call, routes=(path,)) for path, why in obstacles.items() if not why}
    idle = (_round_trip_ms(each, _IDLE_S) for each in calls.values())
    idle_ms = await asyncio.gather(*idle, return_exceptions=True)
    later = fetch(access.daemon, members=False)

    written, size = {row["link"]: row for row in status["network"]}, status["packet_size"]
    overhead = max(written[link_labels(path)[0]]["overhead_bytes"] for path in obstacles)
    wire_ratio = (size + overhead) / (size - frames.OVERHEAD_BYTES)
    loads = 2 * (len(calls) + 1)
    duration_s = min(max(_LOADS_S / loads, _SHORTEST_S), _LONGEST_S)
    links: list[Row] = []
    for (path, each), rtt_ms in zip(calls.items(), idle_ms, strict=True):
        label = link_labels(path)[0]
        row = {"link": label, "path": path, "idle_rtt_ms": rtt_ms}
        try:
            if isinstance(rtt_ms, BaseException):
                raise rtt_ms
            row["other_bps"] = _other_traffic_bps(status, later, label)
            links.append(row | await _under_load(each, duration_s, wire_ratio))
        except (RunError, EOFError) as error:
            obstacles[path] = str(error)
    if not links:
        reasons = "\n  ".join(dict.fromkeys(obstacles.values()))
        raise RunError(f"cannot measure the way to {quote(node)}:\n  {reasons}")

    total = {key: value for key, value in links[0].items() if key not in ("link", "path")}
    if len(links) > 1:
        together = replace(call, routes=tuple(row["path"] for row in links))
        total = await _under_load(together, duration_s, wire_ratio)
        total["idle_rtt_ms"] = min(row["idle_rtt_ms"] for row in links)
        total["other_bps"] = sum(row["other_bps"] for row in links)
    skipped = [{"link": link_labels(x)[0], "path": x, "why": y} for x, y in obstacles.items() if y]
    report = {"format": FORMAT, "node": node_of(links[0]["path"][-1]), **total}
    report |= {"links": links, "skipped": skipped}
    return report | judge(report, status["network"])
