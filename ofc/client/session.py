"""Runs a client on a real socket: its registration, its warnings, and Ctrl-C."""

import asyncio
import logging
from collections.abc import AsyncIterator, Coroutine, Iterable
from contextlib import asynccontextmanager
from typing import Any, Protocol, TypeVar

from ofcd.runtime.driver import Driver
from ofcd.runtime.process import Process
from ofcd.runtime.udp import UdpSocket
from ofcproto.client.events import ClientEvent, ClientWarning
from ofcproto.client.registration import Client
from ofcproto.congestion.processor import CpuPricer
from ofcproto.wire.messages import Row, Welcome

log = logging.getLogger(__name__)

T = TypeVar("T")


class Reporter(Protocol):
    """Shows a source's or a sink's reports to the user."""

    def begin(self, welcome: Welcome, remark: str) -> None: ...

    def row(self, kind: str, time_s: float, row: Row) -> None: ...


def after_turn(client: Client, driver: Driver) -> list[ClientEvent]:
    """Update the client's CPU price, log its warnings, and return its events."""
    if processor := client.processor:
        if driver.now >= processor.review_s:
            processor.review(client.packets, driver.take_fill(), driver.now)
    elif client.welcome:
        client.processor = CpuPricer.under(client.welcome.settings)
    events = client.take_events()
    for event in events:
        if isinstance(event, ClientWarning):
            log.warning("%s", event.text)
    return events


@asynccontextmanager
async def registered(client: Client, sock: UdpSocket, process: Process) -> AsyncIterator[Driver]:
    """Enter once the daemon has welcomed the client, or the process is stopping."""
    with Driver(client, [sock]) as driver, process.watched_by(driver.turn):
        driver.add_turn_callback(lambda: after_turn(client, driver))
        await driver.until(lambda: client.welcome or process.stopping)
        yield driver


async def run_all(works: Iterable[Coroutine[Any, Any, None]]) -> None:
    """Run the works side by side. The first failure cancels the rest, and is raised."""
    try:
        async with asyncio.TaskGroup() as group:
            for work in works:
                group.create_task(work)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None


async def interruptible(process: Process, work: Coroutine[Any, Any, T]) -> T | None:
    """Do the work, or cancel it and return None when the process is told to stop."""
    task = asyncio.create_task(work)

    def cancel_if_stopping() -> None:
        if process.stopping:
            task.cancel()

    cancel_if_stopping()
    try:
        with process.watched_by(cancel_if_stopping):
            return await task
    except asyncio.CancelledError:
        if not process.stopping:
            raise
        return None
