"""What a host does as an exit or as the user of one, and the names that it gives the nodes."""

import asyncio
import logging
import os
from collections.abc import Callable
from contextlib import aclosing, suppress

from ofc.apps.ip import names, rulesets, tun
from ofc.apps.ip.checks import forwarded_versions, host_problems
from ofc.apps.ip.exit_probe import watch_exit
from ofc.apps.ip.interface import Interface, main_routes
from ofc.apps.ip.netfilter import Netfilter, find_tool, let_connections_move, sysctl
from ofc.apps.ip.steps import Step, internet_steps
from ofcproto.errors import RunError, quote
from ofcproto.ip.headers import IP_AT
from ofcproto.ip.routes import HostAddress, Routing
from ofcproto.model.ip import PRIVATE, IpAddress, Subnet
from ofcproto.model.network import Network

log = logging.getLogger(__name__)


class Site:
    """`prepare`, `settle` and `undo` block, and belong to a review of the device's routes."""

    def __init__(self, device: str, node: str, on_change: Callable[[], None]) -> None:
        self.netfilter = Netfilter(device)
        self.changed = asyncio.Event()
        """Set when there is a new file."""
        self.is_exit = False
        """Whether it is ready to be one."""
        self.accepting = ""
        """The command that accepts an `exit`, while one from a pushed file waits for it."""
        self.problems: list[str] = []
        self._device = device
        self._node = node
        self._on_change = on_change
        self._exit_answers: bool | None = None
        self._is_routed = self._was_routed = False
        self._seen: Network | None = None
        self._found: list[str] = []
        self._local_routes: list[Subnet] = []

    def _blocks(self, network: Network) -> bool:
        return network.options(self._node).internet_fallback == "block"

    def prepare(
        self, network: Network, routing: Routing, host: list[HostAddress], is_due: bool
    ) -> list[Step]:
        """Set the tables and names, before any route changes. Return the steps to the exit."""
        node, device, options = self._node, self._device, network.options(self._node)
        is_due |= self.netfilter.has_news() or network is not self._seen
        self._seen, blocks, answers = network, self._blocks(network), self._exit_answers
        problems, block = [], ""
        if blocks:
            if is_due:
                # A DHCP server could otherwise open a way to a part of another node's subnet.
                private = (each for each in main_routes() if rulesets.is_inside(each, PRIVATE))
                self._local_routes = [
                    to for to in private if not rulesets.is_inside(to, routing.routes)
                ]
            local = [*(each.attached for each in host if each.is_up), *self._local_routes]
            block = rulesets.block(network, node, device, routing, local)
        table = rulesets.translation(network, node, device)
        if table or block:
            self.netfilter.listen()
        try:
            self.netfilter.block.apply(block, is_due)
            self.netfilter.translate(table, forwarded_versions(options) if table else (), is_due)
            has_tables = True
        except RunError as error:
            has_tables = False
            if find_tool("nft"):
                problems.append(f"the IP device's nftables tables cannot be set: {error}")
        self.is_exit = options.is_exit and has_tables
        if is_due:
            self._found = [*host_problems(network, node, device), *names.publish(device, network)]
        if options.internet_via and (answers is False or not self._exit_of(network)):
            problems.append(
                f"the exit {quote(options.internet_via)} does not answer, so internet traffic "
                f"{'is blocked' if blocks else 'goes the direct way'}. It needs a link that is up, "
                "this release, a running ofc up, and its owner's ofc accept."
            )
        if self.accepting:
            problems.append(
                "the exit waits to be accepted, as its file was pushed to this host. Other nodes "
                f"would reach the internet from here. To agree, run: {self.accepting}"
            )
        self.problems = problems + self._found
        # With no table to block, only the routes keep packets from leaving.
        self._is_routed = bool(answers or (blocks and not has_tables))
        return internet_steps(device, routing.internet, self._is_routed) if routing.internet else []

    def settle(self) -> None:
        """Call this once the routes have changed."""
        if self._was_routed and not self._is_routed:
            let_connections_move()
        self._was_routed = self._is_routed

    def undo(self, network: Network) -> None:
        self.is_exit = self._is_routed = False
        self._seen = None
        self.settle()
        with suppress(RunError):
            _tidy(self._device, self.netfilter, lifts_block=not self._blocks(network))
        if self._blocks(network) and self.netfilter.block.listing():
            option = "" if self._device == "ofc0" else f" --device {self._device}"
            log.warning("the internet stays blocked. To lift that, run: sudo ofc down%s", option)

    async def run(self, network: Callable[[], Network]) -> None:
        """Follow the exit that the file names."""
        task, watched = None, None
        try:
            while True:
                self.changed.clear()
                if (exit_now := self._exit_of(network())) != watched:
                    if task:
                        task.cancel()
                    watched, self._exit_answers = exit_now, None
                    self._was_routed = True  # perhaps by an earlier process
                    task = asyncio.create_task(self._follow(*watched)) if watched else None
                await self.changed.wait()
        finally:
            self._exit_answers = None
            if task:
                task.cancel()

    def _exit_of(self, network: Network) -> tuple[str, IpAddress] | None:
        own = network.options(self._node)
        versions = {ip.version for ip in own.device_ips}
        ips = [ip for ip in network.options(own.internet_via).device_ips if ip.version in versions]
        return (own.internet_via, min(ips, key=lambda ip: ip.version)) if ips else None

    async def _follow(self, name: str, ip: IpAddress) -> None:
        async with aclosing(watch_exit(self._device, ip)) as changes:
            async for self._exit_answers in changes:
                if self._exit_answers:
                    log.info("the exit %s answers, and takes the internet's traffic.", quote(name))
                self._on_change()


def _tidy(device: str, netfilter: Netfilter, lifts_block: bool) -> None:
    list(names.publish(device, None))
    netfilter.close()
    if lifts_block:
        netfilter.block.apply("")


def take_down(device: str) -> None:
    """Remove all that an `ofc up` which is not running has left on this host."""
    try:
        # It shows both that we have the privilege, and that no ofc up has the device.
        os.close(tun.open_device(device, IP_AT))
    except PermissionError:
        raise RunError("this takes CAP_NET_ADMIN. Run it with sudo.") from None
    except RunError:
        if sysctl(f"ipv4/conf/{device}/forwarding"):
            raise RunError(f"{device} is in use. Stop ofc up first.") from None
    _tidy(device, Netfilter(device), lifts_block=True)
    Interface(device).apply([])
