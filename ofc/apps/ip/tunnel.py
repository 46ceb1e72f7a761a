"""Has the device's packets carried: by the daemon if it takes the device, else over loopback."""

import asyncio
import logging
import os
import random
import secrets
import socket
import time
from collections.abc import Callable, Coroutine
from contextlib import closing, suppress
from functools import partial
from textwrap import shorten
from typing import Any

import msgspec

from ofc.apps.ip.device import Device
from ofc.client.algorithm import load_algorithm
from ofc.client.amendments import amendable
from ofc.client.options import Access
from ofc.client.session import after_turn
from ofcd.runtime import linux
from ofcd.runtime.driver import Driver
from ofcd.runtime.handover import (
    CALLER,
    GO,
    FromDaemon,
    ToDaemon,
    carrying,
    control_address,
    read_packets,
)
from ofcd.runtime.query import DaemonQuery
from ofcd.runtime.resolver import reach_daemon
from ofcd.runtime.threads import in_thread
from ofcproto.client.registration import CONNECT_S, no_daemon
from ofcproto.ip.facts import DeviceFacts
from ofcproto.ip.gateway import Gateway
from ofcproto.names import parse_address
from ofcproto.wire.messages import DEVICE_PROBLEMS, PROBLEM_CHARACTERS, Query, Status
from ofcproto.wire.state_machine import Endpoint

log = logging.getLogger(__name__)

# A daemon that has restarted gets the device within this time.
_ASK_S, _ASKS = 0.1, 5
# How often to look for a newer daemon, while packets go over loopback.
_RECHECK_S = 1.0
_RELEASE_S = 1.0


class IpTunnel:
    """`run` may be called again after it has failed."""

    def __init__(self, device: Device, access: Access, is_strict: bool) -> None:
        """`is_strict` means that only a daemon of one of `users` may have the packets at all."""
        self._device = device
        self._access = access
        self._is_strict = is_strict
        self._users: frozenset[int] = frozenset()
        self._file = b""
        self._facts = DeviceFacts(device.name)
        self._tell: Callable[[ToDaemon], None] = lambda _: None
        """Passes news to wherever the tunnel runs."""

    def configure(self, file: bytes, users: frozenset[int]) -> None:
        """`file` is the text of the device's network, and `users` may run its daemon."""
        self._file, self._users = file, users
        self._tell(ToDaemon(file=file))

    async def run(self) -> None:
        device, setup = self._device, self._device.setup

        def review() -> None:
            ends, addresses = setup.daemon
            problems = [shorten(each, PROBLEM_CHARACTERS) for each in setup.problems]
            facts = DeviceFacts(
                device.name,
                tuple(problems[:DEVICE_PROBLEMS]),
                tuple(sorted((str(ip or ""), port) for ip, port in ends)),
                tuple(sorted(map(str, addresses))),
                handle.name,
                setup.site.is_exit,
            )
            if facts != self._facts:
                self._facts = facts
                self._tell(ToDaemon(facts))

        with amendable() as handle:
            handle.take_others(lambda *change: self._tell(ToDaemon(change=change)))
            setup.on_review = review
            review()
            while True:
                # Only the process that has the device may take its port at the daemon.
                await device.is_open.wait()
                try:
                    await _first_of(self._carry(), device.is_lost.wait())
                finally:
                    self._tell = lambda _: None
                    setup.follow_daemon([])
                device.check_name()
                await asyncio.sleep(_ASK_S)

    async def _carry(self) -> None:
        """Return when the daemon that had the packets has gone, or another would take them."""
        # A copy, so that its number stays ours when the device is closed.
        with closing(os.fdopen(os.dup(self._device.descriptor), "rb", 0)) as copy:
            descriptor, began_s, gateway = copy.fileno(), time.monotonic(), None
            while not (found := await in_thread(self._find_daemon)):
                await asyncio.sleep(_ASK_S / 2)
                if time.monotonic() - began_s > CONNECT_S:
                    gateway = gateway or self._give_up(descriptor)
                    _bounce(gateway, descriptor)
            if isinstance(found, socket.socket):
                with found:
                    await self._hand_over(found, descriptor)
            else:
                await self._over_loopback(descriptor)

    def _give_up(self, descriptor: int) -> Gateway:
        log.warning("the IP device carries nothing: %s", no_daemon(self._access.daemon))
        setup = self._device.setup

        def write(packet: bytes) -> None:
            os.write(descriptor, packet)

        return Gateway(setup.network, setup.node, write, time.monotonic())

    def _find_daemon(self) -> socket.socket | bool:
        """A connection to one that will take the device, or else whether any may have packets."""
        with closing(DaemonQuery(self._access.daemon)) as query:
            replies = (each for _ in range(_ASKS) for each, _ in query.ask(Query(), _ASK_S))
            status = next((each for each in replies if isinstance(each, Status)), None)
        if status and isinstance(pid := status.summary.get("pid"), int):
            sock = socket.socket(socket.AF_UNIX)
            with suppress(OSError):
                sock.settimeout(_RELEASE_S)
                sock.bind(CALLER + secrets.token_hex(8))
                sock.connect(control_address(pid))
                if linux.peer_credentials(sock).uid in self._users and sock.recv(1) == GO:
                    return sock
            sock.close()
        return bool(status) and self._is_port_trusted()

    def _is_port_trusted(self) -> bool:
        return not self._is_strict or linux.udp_users(self._access.daemon.port) <= self._users

    def _take_news(self, news: FromDaemon) -> None:
        self._device.setup.follow_daemon(list(map(parse_address, news.sockets)))
        for text in news.warnings:
            log.warning("%s", text)

    async def _hand_over(self, sock: socket.socket, descriptor: int) -> None:
        # From now on, another user cannot stand in for a daemon that has stopped.
        self._is_strict = True
        with suppress(ConnectionError):
            socket.send_fds(sock, [GO], [descriptor])
            reader, writer = await asyncio.open_unix_connection(sock=sock.dup())

            def tell(update: ToDaemon) -> None:
                if not writer.is_closing():
                    writer.write(msgspec.json.encode(update) + b"\n")

            self._tell = tell
            tell(ToDaemon(self._facts, self._file))
            try:
                while (line := await reader.readline()).endswith(b"\n"):
                    self._take_news(msgspec.json.decode(line, type=FromDaemon))
            finally:
                # The device goes only when the daemon has let go too.
                with closing(writer), suppress(OSError):
                    sock.shutdown(socket.SHUT_WR)
                    await asyncio.wait_for(reader.read(), _RELEASE_S)

    async def _over_loopback(self, descriptor: int) -> None:
        from ofcproto.ip.tunnel import Tunnel  # it brings the whole router, and few hosts need it

        access, setup = self._access, self._device.setup
        log.info("the daemon does not take the IP device, so packets reach it over loopback.")
        first, (_, daemon) = reach_daemon(access.daemon)
        sockets = [first]

        def daemon_at(number: int) -> Endpoint:
            if number == len(sockets):
                with driver.changing_sockets():
                    sockets.append(reach_daemon(access.daemon)[0])
            return number, daemon

        def tell(update: ToDaemon) -> None:
            tunnel.follow(self._facts)
            if tunnel.network is not setup.network:
                tunnel.configure(setup.network, driver.catch_up())
            if update.change:
                tunnel.amend(*update.change, driver.catch_up())
            driver.wake()

        tunnel = Tunnel(
            setup.network,
            setup.node,
            self._facts,
            daemon_at,
            partial(load_algorithm, allowed=access.algorithm),
            random.SystemRandom(),
            time.monotonic(),
            access.timeout_s,
        )
        send, lose = tunnel.send_packets, self._device.check_name
        with (
            Driver(tunnel, sockets) as driver,
            carrying(descriptor, driver, tunnel, send, self._take_news, lose),
        ):
            driver.add_turn_callback(lambda: after_turn(tunnel.acceptor, driver))
            self._tell = tell
            try:
                await _first_of(driver.until(lambda: False), self._until_daemon_changes())
            finally:
                tunnel.close(driver.now)

    async def _until_daemon_changes(self) -> None:
        while await in_thread(self._is_port_trusted):
            if isinstance(found := await in_thread(self._find_daemon), socket.socket):
                found.close()
                return
            await asyncio.sleep(_RECHECK_S)


def _bounce(gateway: Gateway, descriptor: int) -> None:
    with suppress(OSError):
        for packet in read_packets(descriptor):
            if gateway.outgoing(packet, now := time.monotonic()):
                gateway.bounce(packet, now)


async def _first_of(*works: Coroutine[Any, Any, object]) -> None:
    """Run the works until one ends or raises, and then cancel the others."""
    tasks = [asyncio.create_task(work) for work in works]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    done.pop().result()
