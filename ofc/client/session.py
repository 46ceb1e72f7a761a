"""One client's time with its daemon."""

import asyncio
import logging
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any, Protocol, TypeVar

from ofcd.runtime.driver import Driver
from ofcd.runtime.process import Process
from ofcd.runtime.udp import UdpSocket
from ofcproto.client.registration import Client
from ofcproto.control.cpu import CpuPricer
from ofcproto.wire.messages import Row, Welcome

log = logging.getLogger(__name__)

T = TypeVar("T")


class Reporter(Protocol):
    def begin(self, welcome: Welcome, remark: str) -> None: ...

    def row(self, kind: str, time_s: float, row: Row) -> None: ...


def tend(client: Client, driver: Driver) -> None:
    """Call it after each turn."""
    if processor := client.processor:
        if driver.now >= processor.review_s:
            processor.review(client.packets, driver.take_fill(), driver.now)
    elif client.welcome:
        client.processor = CpuPricer.under(client.welcome.settings)
    while client.warnings:
        log.warning("%s", client.warnings.pop(0))


@asynccontextmanager
async def registered(client: Client, sock: UdpSocket, process: Process) -> AsyncIterator[Driver]:
    """Enter once the daemon has welcomed the client, or the process is stopping."""

    with Driver(client, [sock]) as driver:
        driver.after_turn = lambda: tend(client, driver)
        process.on_change = driver.turn
        try:
            await driver.until(lambda: client.welcome or process.stopping)
            yield driver
        finally:
            process.on_change = lambda: None


async def interruptible(process: Process, work: Coroutine[Any, Any, T]) -> T | None:
    """Do the work, or cancel it and return None when the process is told to stop."""
    task = asyncio.create_task(work)

    def cancel() -> None:
        task.cancel()

    process.on_change = cancel
    try:
        return await task
    except asyncio.CancelledError:
        if not process.stopping:
            raise
        return None
