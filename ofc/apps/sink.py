"""`ofc sink`: runs a sink on a real socket, and reports on its flows."""

import time

from ofc.client.session import Reporter, registered
from ofcd.runtime.process import Process
from ofcd.runtime.resolver import reach_daemon
from ofcproto.client.gate import AllowList
from ofcproto.client.sink import Sink
from ofcproto.errors import OfcError, RunError, quote
from ofcproto.names import Address
from ofcproto.wire.messages import Row

_NO_FLOW: Row = {"flow": None, "duration_s": 0.0, "received_bps": 0.0, "received": 0, "lost": 0}


async def run_sink(
    address: Address,
    port: int,
    allowed: AllowList | None,
    timeout_s: float,
    reporter: Reporter,
    process: Process,
) -> None:
    sock, daemon = reach_daemon(address)
    sink = Sink(daemon, port, timeout_s, time.monotonic(), allowed)
    async with registered(sink, sock, process) as driver:
        if (welcome := sink.welcome) is None:
            raise RunError(f"stopped before the daemon at {address} answered.")
        reporter.begin(welcome, f"listening on port {port} of node {quote(welcome.node)}")
        process.announce(driver.catch_up())
        await driver.until(lambda: process.plan or process.stopping)
        zero_s = process.plan.zero_s if process.plan else driver.now
        summarised = False
        sink.awaited = dict(process.plan.packets) if process.plan else {}

        def report(now: float, ending: Row | None = None) -> None:
            nonlocal summarised
            intervals, summaries = sink.take_interval(now, final=ending is not None)
            if ending is not None and not (summaries or summarised):
                summaries = [_NO_FLOW]
            summarised |= bool(summaries)
            for row in intervals:
                reporter.row("interval", now - zero_s, row)
            for row in sink.path_rows:
                reporter.row("path", now - zero_s, row)
            while sink.completions:
                name, time_s = sink.completions.pop()
                reporter.row("complete", time_s - zero_s, {"flow": name})
            for row in summaries:
                limited = bool(sink.processor and sink.processor.has_limited)
                health = driver.health() | {"processor_limited": limited}
                reporter.row("summary", now - zero_s, row | health | (ending or {}))

        sink.begin_interval(zero_s)
        driver.at(zero_s, driver.reset_lateness)
        driver.every(zero_s, welcome.settings.sample_s, report)
        try:
            await driver.until(lambda: process.stopping)
        except OfcError as error:
            report(driver.now, {"error": str(error)})
            raise
        now = driver.catch_up()
        sink.leave()
        report(now, {})
