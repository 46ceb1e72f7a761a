"""Keeps the device's addresses, routes and rules right, as the file and the host change."""

import asyncio
import errno
import logging
import threading
from collections.abc import Callable, Collection
from contextlib import closing, suppress
from functools import partial

from ofc.apps.ip.checks import has_ipv6
from ofc.apps.ip.guard import Guard
from ofc.apps.ip.host_watch import HostWatch
from ofc.apps.ip.interface import Interface, describe_failures
from ofc.apps.ip.site import Site
from ofc.apps.ip.steps import Step, guard_of, guard_steps, steps_for
from ofc.client.session import run_all
from ofcd.runtime.resolver import resolve
from ofcd.runtime.threads import in_thread
from ofcproto.errors import OfcError
from ofcproto.ip.routes import HostAddress, Routing, UdpEnd, daemon_sources, plan_routing
from ofcproto.ip.sender import mtu_for
from ofcproto.model.ip import IpAddress
from ofcproto.model.network import Network
from ofcproto.names import Address

log = logging.getLogger(__name__)

# The first change is acted on at once. The rest of a burst waits for this long.
_PAUSE_S = 0.1
# Changes to /etc/hosts or to others' routes, and names that resolve anew, send no word.
_REVIEW_S = 30.0
_RETRY_S = 1.0


class DeviceSetup:
    """Works out what the device should have, and applies it beside the event loop."""

    def __init__(
        self, name: str, network: Network, node: str, on_missing: Callable[[], None]
    ) -> None:
        """`on_missing` is called when no interface has the device's name."""
        self.network = network
        self.node = node
        self.problems: list[str] = []
        """What the log was last warned of, and still holds."""
        self.daemon: tuple[Collection[UdpEnd], Collection[IpAddress]] = (), ()
        """Its sockets, and all of the host's addresses."""
        self.on_review: Callable[[], None] = lambda: None
        self._name = name
        self._on_missing = on_missing
        self._interface = Interface(name)
        self._guard = Guard(guard_of(name))
        self._sockets: Collection[Address] = ()
        self._resolved: dict[Address, list[Address]] = {}
        self._routing = Routing()
        self._applied: list[Step] | None = None
        self._failed: dict[str, int] = {}
        self._is_privileged = True
        # A thread that has begun goes on after its task is cancelled.
        self._lock = threading.Lock()
        self.is_up = asyncio.Event()
        """Set once the routes, names and any block are in place."""
        self._changed = asyncio.Event()
        self._names_changed = asyncio.Event()
        self.site = Site(name, node, self._changed.set)

    def configure(self, network: Network) -> None:
        self.network = network
        self.site.changed.set()
        self._changed.set()
        self._names_changed.set()

    def follow_daemon(self, sockets: Collection[Address]) -> None:
        """Take the sockets that the daemon lists. One that is old or absent lists none."""
        if sockets != self._sockets:
            self._sockets = sockets
            self._changed.set()
            # A daemon whose link stays down opens new ports, and the name may have moved.
            self._names_changed.set()

    def first_steps(self) -> list[Step]:
        """What root must do to a bare device. It blocks."""
        with closing(HostWatch(self._name)) as watch:
            watch.update()
            self._resolve()
            return self._interface.lacking(self._steps(watch.addresses(), ()))

    def _ips(self) -> Collection[IpAddress]:
        options = self.network.options(self.node)
        return options.device_ips if has_ipv6() else options.ips

    def _steps(self, host: list[HostAddress], sockets: Collection[Address]) -> list[Step]:
        network, options = self.network, self.network.options(self.node)
        resolved = [each for ends in self._resolved.values() for each in ends]
        routing = self._routing = plan_routing(network, self.node, host, sockets, resolved)
        ips = self._ips()
        if ips != options.device_ips:  # the file has not asked for IPv6, so its lack is no fault
            for each in filter(None, (routing, routing.internet)):
                each.routes = {to: source for to, source in each.routes.items() if to.version == 4}
        return steps_for(self._name, mtu_for(network.packet_size), ips, routing)

    def _resolve(self) -> None:
        """If the resolver fails, its last answer stays in use."""
        network, resolved = self.network, {}
        if any(each.subnets or each.internet_via for each in network.node_options.values()):
            for _, end in map(network.ends, network.outgoing[self.node]):
                if end and not end.ip:
                    resolved[end] = self._resolved.get(end, [])
                    with suppress(OfcError):
                        resolved[end] = [each.plain for each in resolve(end)]
        self._resolved = resolved

    def _review(self, watch: HostWatch, is_due: bool) -> list[str]:
        """Change whatever is wrong, and return what stays wrong."""
        with self._lock:
            if watch.fileno() < 0:
                return []
            is_due |= watch.update()
            host, network = watch.addresses(), self.network
            # Root cannot be asked for a rule each time that the daemon changes its port.
            steps = self._steps(host, self._sockets if self._is_privileged else ())
            if self._guard.hold():
                steps += guard_steps(self._name, mtu_for(network.packet_size), self._routing)
            steps += self.site.prepare(network, self._routing, host, is_due)
            if is_due or steps != self._applied:
                self._applied = None
                self._failed, self._applied = self._interface.apply(steps), steps
            if self._is_privileged and errno.EPERM in self._failed.values():
                self._is_privileged = False
                self._failed = self._interface.apply(self._steps(host, ()))
            self.site.settle()
        own = {each.ip for each in host}.union(self._ips())
        self.daemon = daemon_sources(network, self.node, own, self._sockets), own
        return [*describe_failures(self._failed), *self.site.problems, *self._routing.clashes]

    def _undo(self, watch: HostWatch) -> None:
        with self._lock:
            watch.close()
            self._guard.close()
            self._applied = None
            with suppress(OSError, OfcError):
                self._interface.apply([])
            self.site.undo(self.network)

    async def keep_up(self) -> None:
        """Run until cancelled, and then undo it all."""
        watch = HostWatch(self._name)
        try:
            site = self.site.run(lambda: self.network)
            await run_all([self._follow_host(watch), self._follow_names(), site])
        finally:
            # The process waits for an executor's thread, so a second Ctrl-C leaves nothing behind.
            loop = asyncio.get_running_loop()
            await asyncio.shield(loop.run_in_executor(None, self._undo, watch))

    async def _follow_host(self, watch: HostWatch) -> None:
        loop, due_s = asyncio.get_running_loop(), 0.0
        self.is_up.clear()
        while True:
            self._changed.clear()
            if is_due := loop.time() >= due_s:
                due_s = loop.time() + _REVIEW_S
            try:
                problems = await in_thread(partial(self._review, watch, is_due))
            except OSError as error:
                if error.errno == errno.ENODEV:
                    self._on_missing()
                    problems = self.problems
                else:
                    problems = [f"the IP device's routes cannot be checked: {error.strerror}."]
                due_s = loop.time() + _RETRY_S
            for text in problems:
                if text not in self.problems:
                    log.warning("%s", text)
            self.problems = problems
            self.on_review()
            if not self.is_up.is_set():
                ips = ", ".join(map(str, self.network.options(self.node).ips))
                log.info("the IP device %s is up, as %s", self._name, ips)
            self.is_up.set()
            await asyncio.sleep(_PAUSE_S)
            readers = [each.fileno() for each in (watch, self.site.netfilter.notices) if each]
            for each in readers:
                loop.add_reader(each, self._changed.set)
            try:
                await _wait(self._changed, due_s - loop.time())
            finally:
                for each in readers:
                    loop.remove_reader(each)

    async def _follow_names(self) -> None:
        """Apart from the rest, so that a slow resolver never holds up a route."""
        while True:
            self._names_changed.clear()
            await in_thread(self._resolve)
            self._changed.set()
            # The rules for the daemon's own ports hold wherever a name leads.
            has_ports = self._sockets and self._is_privileged
            await _wait(self._names_changed, None if has_ports else _REVIEW_S)


async def _wait(event: asyncio.Event, timeout_s: float | None) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()
