"""Keeps the device's addresses and routes right, as the file and the host's addresses change."""

import asyncio
import ipaddress
import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ofc.apps.ip import interface
from ofc.apps.ip.interface import Interface, Step
from ofc.apps.threads import in_thread
from ofcd.runtime.resolver import resolve
from ofcproto.errors import OfcError
from ofcproto.ip.routes import device_routes
from ofcproto.ip.sender import mtu_for
from ofcproto.model.ip import IpAddress
from ofcproto.model.network import Network
from ofcproto.names import Address

log = logging.getLogger(__name__)

# Changes come in bursts.
_SETTLE_S = 0.1
# Routes that others delete, and names that resolve anew, send no word.
_REVIEW_S = 30.0
_MOST_LEARNT = 256
_FORWARDING = {4: "net.ipv4.ip_forward", 6: "net.ipv6.conf.all.forwarding"}


class DeviceSetup:
    """Works out what the device should have, and applies it beside the event loop."""

    def __init__(self, name: str, network: Network, node: str) -> None:
        self.network = network
        self._name = name
        self._node = node
        self._interface = Interface(name)
        self._learnt: deque[IpAddress] = deque(maxlen=_MOST_LEARNT)
        self._resolved: dict[Address, list[IpAddress]] = {}
        self._changed = asyncio.Event()
        self._warnings: list[str] = []

    def configure(self, network: Network) -> None:
        self.network = network
        self._changed.set()

    def bypass(self, neighbour: IpAddress) -> None:
        """Stop routing an address into the device, since the daemon sends to it."""
        if neighbour not in self._learnt:
            self._learnt.append(neighbour)
            self._changed.set()

    def plan(self) -> tuple[list[Step], set[IpAddress]]:
        """The steps from a bare device, and the host's addresses. It blocks."""
        network, node = self.network, self._node
        own, attached = self._interface.host_addresses()
        routes = device_routes(network, node, attached, [*self._learnt, *self._named_neighbours()])
        mtu, ips = mtu_for(network.packet_size), network.options(node).ips
        return interface.steps_from_nothing(self._name, mtu, ips, routes), own.union(ips)

    def _named_neighbours(self) -> list[IpAddress]:
        """A resolver may be slow, so it is asked only if its answer could change a route."""
        network = self.network
        if not any(each.subnets for each in network.node_options.values()):
            return []
        for _, end in map(network.ends, network.outgoing[self._node]):
            if end and not end.ip:
                with suppress(OfcError):
                    self._resolved[end] = [ipaddress.ip_address(r.plain.host) for r in resolve(end)]
        return [address for found in self._resolved.values() for address in found]

    def _apply(self) -> tuple[set[IpAddress], list[str]]:
        steps, own = self.plan()
        warnings = interface.describe_failures(self._interface.apply(steps))
        for version in {subnet.version for subnet in self.network.options(self._node).subnets}:
            setting = _FORWARDING[version]
            with suppress(OSError):
                if Path("/proc/sys", *setting.split(".")).read_text().strip() == "0":
                    warnings.append(
                        "this host does not forward packets, so other hosts in its subnets cannot "
                        f"be reached. Run: sudo sysctl -w {setting}=1"
                    )
        return own, warnings

    async def keep_up(self, on_addresses: Callable[[set[IpAddress]], None]) -> None:
        """Run until cancelled, and then undo it all, in case the device outlives the process."""
        loop = asyncio.get_running_loop()
        with interface.watch_interfaces() as watcher:

            def notice() -> None:
                with suppress(OSError):  # an overflow is news too
                    watcher.recv(1)
                self._changed.set()

            loop.add_reader(watcher.fileno(), notice)
            try:
                await self._follow(on_addresses)
            finally:
                loop.remove_reader(watcher.fileno())
                with suppress(OSError):
                    await in_thread(lambda: self._interface.apply([]))

    async def _follow(self, on_addresses: Callable[[set[IpAddress]], None]) -> None:
        is_first = True
        while True:
            self._changed.clear()
            own, warnings = await in_thread(self._apply)
            on_addresses(own)
            for text in warnings:
                if text not in self._warnings:
                    log.warning("%s", text)
            self._warnings = warnings
            if is_first:
                ips = ", ".join(map(str, self.network.options(self._node).ips))
                log.info("the IP device %s is up, as %s", self._name, ips)
            is_first = False
            with suppress(TimeoutError):
                async with asyncio.timeout(_REVIEW_S):
                    await self._changed.wait()
            await asyncio.sleep(_SETTLE_S)
