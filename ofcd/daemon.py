"""Runs one node until it is told to stop."""

import asyncio
import logging
import os
import random
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import TYPE_CHECKING

from ofcd import VERSION, control_socket
from ofcd.configuration import Configuration
from ofcd.device import carry_device
from ofcd.reloader import Reloader, describe
from ofcd.runtime.driver import Driver
from ofcd.runtime.process import Process
from ofcd.runtime.readiness import notify
from ofcd.runtime.running import running_beside
from ofcd.runtime.threads import in_thread
from ofcd.statistics import Statistics
from ofcd.timetable import schedule_plan
from ofcd.usage import UsageStore, record_of
from ofcproto.congestion.processor import CpuPricer
from ofcproto.counters import Counters
from ofcproto.errors import quote
from ofcproto.events import Event, EventQueue, InternalError
from ofcproto.host import Host
from ofcproto.names import Address
from ofcproto.node.faults import FaultLog
from ofcproto.node.router import Router

if TYPE_CHECKING:
    from ofcd.membership.service import MembershipService

log = logging.getLogger(__name__)


async def serve(
    configuration: Configuration,
    statistics: Statistics | None,
    metrics: Address | None,
    process: Process,
) -> None:
    """Run the node, and start it afresh whenever a signed file needs that."""
    while successor := await _run(configuration, statistics, metrics, process):
        configuration = successor


async def _run(
    configuration: Configuration,
    statistics: Statistics | None,
    metrics: Address | None,
    process: Process,
) -> Configuration | None:
    """Connect a router to its sockets, timers, reloading, statistics and metrics.

    If it has stopped in order to start again, return what to start with.
    """
    bindings, node = configuration.bindings, configuration.node
    network, sockets = bindings.network, bindings.sockets

    def socket_drops() -> Counters:
        return {
            "receive_drops": sum(sock.receive_drops for sock in sockets),
            "send_drops": sum(sock.send_drops for sock in sockets),
        }

    cpu = CpuPricer.under(network.settings)
    router = Router(
        network,
        node,
        bindings.neighbours,
        time.monotonic(),
        random.Random(),
        configuration.keys,
        cpu,
        socket_drops,
        configuration.private_key,
        VERSION,
    )

    router.socket_lists.append(
        lambda: [Address(*sock.address[:2]) for sock in sockets if sock.fileno() >= 0]
    )

    def after_turn() -> None:
        if cpu and driver.now >= cpu.review_s:
            packets = router.counters["forwarded"] + router.counters["delivered"]
            cpu.review(packets, driver.take_fill(), driver.now)
        while event := router.events.next():
            _log_event(event)

    async with AsyncExitStack() as stack:
        usage = UsageStore(record_of(configuration.file, node), router.neighbours)
        await stack.enter_async_context(usage.running())
        host = Host(router, random.Random())
        driver = stack.enter_context(Driver(host, sockets, _error_handler(router)))
        driver.add_turn_callback(after_turn)
        stack.enter_context(process.watched_by(driver.turn))
        reloader = Reloader(configuration, router, driver)
        stack.callback(reloader.hand_over_sockets)
        # This runs first, while the sockets are still ours.
        stack.callback(lambda: router.neighbours.say_goodbye(driver.catch_up()))
        await stack.enter_async_context(reloader.listening())
        take_device = partial(carry_device, host, driver, reloader)
        control = await stack.enter_async_context(AsyncExitStack())
        if await control.enter_async_context(control_socket.serving(reloader.request, take_device)):
            router.pid = os.getpid()
        membership = await _start_membership(router, driver, reloader)
        membership.add_done_callback(lambda _: driver.wake())
        stack.callback(membership.cancel)

        def must_restart() -> bool:
            return membership.done() and not (process.stopping or membership.exception())

        if metrics:
            from ofcd.metrics import Metrics

            server = await Metrics(router, lambda: reloader.succeeded).listen(metrics)
            stack.callback(server.close)
        log.info(
            "node %s is up with %s, %s; clients use %s",
            quote(node),
            describe(configuration),
            "GSO and GRO" if sockets[0].gso and sockets[0].gro else "no offload",
            bindings.client_address,
        )
        notify("READY=1")
        stack.callback(lambda: None if must_restart() else notify("STOPPING=1"))
        process.announce(driver.now)
        await driver.until(lambda: process.plan or process.stopping)
        if (plan := process.plan) is None:
            return None
        if statistics:
            statistics.begin(node, plan.zero_s, time.time() + plan.zero_s - time.monotonic())
            driver.every(plan.zero_s, network.settings.sample_s, partial(statistics.sample, router))
        schedule_plan(plan, driver, router)
        await driver.until(lambda: process.stopping or membership.done())
        await control.aclose()  # it takes a few turns, whose samples must precede the summary
        if statistics:
            now = driver.catch_up()
            limited = bool(cpu and cpu.has_limited)
            if process.supervised:
                statistics.write_waits(router)
            statistics.end(router, driver.health() | {"processor_limited": limited}, now)
        if membership.done():
            membership.result()
        return reloader.successor if must_restart() else None


async def _start_membership(
    router: Router, driver: Driver, reloader: Reloader
) -> asyncio.Task[None]:
    """Take part in a signed network whenever the file is of one.

    A signed file is read before this returns, so that a daemon that is up knows its version. The
    task ends to ask for a restart.
    """

    async def new_service() -> "MembershipService | None":
        if (store := reloader.configuration.store) is None:
            with suppress(OSError):  # it may be left from when the network was signed
                await in_thread(running_beside(reloader.configuration.file).unlink)
            return None
        from ofcd.membership.service import MembershipService  # `cryptography` is slow to load

        membership = MembershipService(router, driver, reloader, store)
        await membership.follow_disk()
        return membership

    async def keep(membership: "MembershipService | None") -> None:
        while True:
            await (
                membership.run()
                if membership
                else driver.until(lambda: reloader.configuration.store)
            )
            if reloader.successor:
                return
            membership = await new_service()

    return asyncio.create_task(keep(await new_service()))


def _error_handler(router: Router) -> Callable[[Exception], None]:
    """Counts and logs exceptions from outside the router, as the router does with its own."""
    events = EventQueue()
    faults = FaultLog(router.counters, events)

    def on_error(error: Exception) -> None:
        faults.record("a timer or a socket", error, time.monotonic())
        while event := events.next():
            _log_event(event)

    return on_error


def _log_event(event: Event) -> None:
    log.log(logging.WARNING if event.is_warning else logging.INFO, "%s", event.text)
    if isinstance(event, InternalError):
        log.debug("it was raised here:", exc_info=event.error)
