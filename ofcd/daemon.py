"""Runs one node until it is told to stop."""

import asyncio
import logging
import random
import signal
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from ofcd import systemd
from ofcd.configuration import Configuration
from ofcd.runtime.driver import Driver
from ofcd.runtime.process import Plan, Process
from ofcd.statistics import Statistics
from ofcproto.control.cpu import CpuPricer
from ofcproto.crypto.keys import fingerprint
from ofcproto.errors import OfcError, quote
from ofcproto.names import Address
from ofcproto.node.counters import Counters
from ofcproto.node.events import Event, InternalError
from ofcproto.node.router import Router
from ofcproto.units import Rate, parse_rate

log = logging.getLogger(__name__)


async def serve(
    configuration: Configuration, stats_path: Path | None, metrics: Address | None, process: Process
) -> None:
    wiring, node = configuration.wiring, configuration.node
    network, sockets = wiring.network, wiring.sockets
    statistics = Statistics(stats_path) if stats_path else None

    def socket_drops() -> Counters:
        return {
            "receive_drops": sum(sock.receive_drops for sock in sockets),
            "send_drops": sum(sock.send_drops for sock in sockets),
        }

    cpu = CpuPricer.under(network.settings)
    router = Router(
        network, node, wiring.neighbours, time.monotonic(), random.Random(), configuration.keys,
        cpu, socket_drops,
    )  # fmt: skip

    def after_turn() -> None:
        if cpu and driver.now >= cpu.review_s:
            packets = router.counters["forwarded"] + router.counters["delivered"]
            cpu.review(packets, driver.take_fill(), driver.now)
        while event := router.next_event():
            _log_event(event)

    with Driver(router, sockets) as driver, ExitStack() as stack:
        driver.after_turn = after_turn
        process.on_change = driver.turn
        reloader = _Reloader(configuration, router, driver)
        stack.callback(asyncio.create_task(reloader.run()).cancel)
        if metrics:
            from ofcd.metrics import Metrics

            server = await Metrics(router, lambda: reloader.succeeded).listen(metrics)
            stack.callback(server.close)
        log.info(
            "node %s is up with %s, %s; clients use %s",
            quote(node),
            _describe(configuration),
            "GSO and GRO" if sockets[0].gso and sockets[0].gro else "no offload",
            wiring.client_address,
        )
        systemd.notify("READY=1")
        stack.callback(systemd.notify, "STOPPING=1")
        process.announce(driver.now)
        await driver.until(lambda: process.plan or process.stopping)
        if (plan := process.plan) is None:
            return
        if statistics:
            statistics.begin(node, plan.zero_s, time.time() + plan.zero_s - time.monotonic())
            driver.every(plan.zero_s, network.sample_s, partial(statistics.sample, router))
        _follow(plan, driver, router)
        await driver.until(lambda: process.stopping)
        if statistics:
            now = driver.catch_up()
            limited = bool(cpu and cpu.has_limited)
            statistics.end(router, driver.health() | {"processor_limited": limited}, now)


def _log_event(event: Event) -> None:
    log.log(logging.WARNING if event.is_warning else logging.INFO, "%s", event.text)
    if isinstance(event, InternalError):
        log.debug("it was raised here:", exc_info=event.error)


def _describe(configuration: Configuration) -> str:
    links = ", ".join(configuration.wiring.neighbours) or "no links"
    keys = " and ".join(map(fingerprint, configuration.keys))
    return f"{links}, key {keys}" if keys else links


def _follow(plan: Plan, driver: Driver, router: Router) -> None:
    def change(label: str, capacity: Rate, now: float) -> None:
        if neighbour := router.neighbours.get(label):
            neighbour.set_capacity(capacity)

    def emulate(label: str, rate: Rate, now: float) -> None:
        if neighbour := router.neighbours.get(label):
            neighbour.set_emulated_rate(rate)

    for neighbour in router.neighbours.values():
        driver.at(plan.zero_s, neighbour.rewind_trace)
    for time_s, label, rate in plan.emulated_rates:
        driver.at(plan.zero_s + time_s, partial(emulate, label, parse_rate(rate)))
    driver.at(plan.zero_s, driver.reset_lateness)
    for time_s, label, rate in plan.capacities:
        driver.at(plan.zero_s + time_s, partial(change, label, parse_rate(rate)))


class _Reloader:
    """Applies the files again on each SIGHUP: all of them, or nothing."""

    def __init__(self, configuration: Configuration, router: Router, driver: Driver) -> None:
        self.succeeded = True
        self._configuration = configuration
        self._sockets = configuration.wiring.sockets
        self._router = router
        self._driver = driver
        self._asked = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._asked.set)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])

    async def run(self) -> None:
        while await self._asked.wait():
            self._asked.clear()
            systemd.notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
            old = self._configuration
            try:
                # Resolving names can take seconds, during which packets must move.
                new = await asyncio.to_thread(Configuration.read, old.file, old.node, old.wiring)
            except (OfcError, OSError) as error:
                self.succeeded, outcome = False, f"not reloaded, so nothing has changed: {error}"
                log.warning("%s", outcome)
            else:
                self._apply(new)
                self.succeeded, outcome = True, f"reloaded {new.file}: {_describe(new)}"
                log.info("%s", outcome)
            systemd.notify(f"READY=1\nSTATUS={outcome}")

    def _apply(self, new: Configuration) -> None:
        wiring, now = new.wiring, self._driver.catch_up()
        with self._driver.rewiring():
            for sock in wiring.unused:
                sock.close()
            self._sockets[:] = wiring.sockets
        self._router.configure(wiring.network, wiring.neighbours, new.keys, now)
        self._configuration = new
        self._driver.wake()
