"""Carries the packets of the IP device that `ofc up` has handed over."""

import asyncio
import logging
import os
import socket
from contextlib import ExitStack, closing, suppress
from functools import partial

import msgspec

from ofcd.reloader import Reloader
from ofcd.runtime import loader
from ofcd.runtime.driver import Driver
from ofcd.runtime.handover import GO, FromDaemon, ToDaemon, carrying
from ofcd.runtime.threads import in_thread
from ofcproto import limits
from ofcproto.errors import InputError
from ofcproto.host import Host

log = logging.getLogger(__name__)

_OFFER_S = 5.0


async def carry_device(host: Host, driver: Driver, reloader: Reloader, peer: socket.socket) -> None:
    """Return once `ofc up` or the device has gone. A device that it made can then go too."""
    with ExitStack() as stack:
        descriptor = await _receive_descriptor(peer)
        stack.callback(os.close, descriptor)
        reader, writer = await asyncio.open_unix_connection(
            sock=peer.dup(), limit=2 * limits.FILE_BYTES
        )
        stack.enter_context(closing(writer))

        def report(news: FromDaemon) -> None:
            if not writer.is_closing():
                writer.write(msgspec.json.encode(news) + b"\n")

        while line := await reader.readline():
            update = msgspec.json.decode(line, type=ToDaemon)
            if update.file is not None:
                await _follow_file(update.file, host, reloader)
            now = driver.catch_up()
            if host.tunnel:
                host.tunnel.follow(update.facts or host.tunnel.facts)
            elif update.facts:
                tunnel = host.attach(update.facts, now)
                stack.callback(driver.act, host.detach)
                send = host.send_packets
                stack.enter_context(
                    carrying(descriptor, driver, tunnel, send, report, writer.close)
                )
                log.info("it carries the packets of the IP device %s.", update.facts.name)
            if host.tunnel and update.change:
                host.tunnel.amend(*update.change, now)
            driver.wake()


async def _receive_descriptor(peer: socket.socket) -> int:
    loop, has_come = asyncio.get_running_loop(), asyncio.Event()
    peer.send(GO)
    loop.add_reader(peer.fileno(), has_come.set)
    try:
        await asyncio.wait_for(has_come.wait(), _OFFER_S)
    finally:
        loop.remove_reader(peer.fileno())
    if not (descriptors := socket.recv_fds(peer, len(GO), 1)[1]):
        raise ConnectionError
    os.set_blocking(descriptors[0], False)
    return descriptors[0]


async def _follow_file(raw: bytes, host: Host, reloader: Reloader) -> None:
    """`ofc up` takes an edit at once, and the daemon only when it is told to reload."""
    running = reloader.configuration
    host.device_network = None
    if raw not in (b"", running.source.raw):
        with suppress(InputError):  # it has been read, but perhaps by a newer version
            network = (await in_thread(partial(loader.parse, running.file, raw))).network
            host.device_network = network if running.node in network.nodes else None
