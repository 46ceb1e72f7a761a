"""Joins the TUN device to the network: a packet's way in either direction is in this file."""

import asyncio
import os
import secrets
import time
from contextlib import suppress
from functools import partial

from ofc.apps.ip import tun
from ofc.apps.ip.flow import PAYLOAD_KIND, IpFlow
from ofc.apps.ip.setup import DeviceSetup
from ofc.apps.threads import in_thread
from ofc.apps.tunnel.log_limit import WarningLimiter
from ofc.client.connection import Connection
from ofc.client.options import Access, Call
from ofc.client.server import Server, listen
from ofc.client.session import run_all
from ofcproto.errors import InputError, RunError
from ofcproto.ip.gateway import Gateway
from ofcproto.ip.headers import IP_AT, MAX_BYTES
from ofcproto.ip.receiver import PacketReceiver
from ofcproto.ip.routes import path_count
from ofcproto.ip.sender import PacketSender
from ofcproto.model.ip import IpAddress, address_of, number_of
from ofcproto.model.network import Network
from ofcproto.names import IP_PORT
from ofcproto.wire.messages import REFRESH_S, DeviceState

# Under a flood, the flows still get their turn to send.
_READS_PER_TURN = 64


class IpTunnel:
    """One node's IP device. `run` may be called again after it has failed."""

    def __init__(self, name: str, network: Network, node: str, access: Access) -> None:
        self._name = name
        self._node = node
        self._access = access
        self._descriptor = -1
        self._setup = DeviceSetup(name, network, node)
        self._gateway = Gateway(network, node, self._write, time.monotonic())
        self._gateway.on_loop = lambda number: self._setup.bypass(address_of(number))
        self._flows: dict[tuple[str, str], IpFlow] = {}
        """By far node and class."""
        self._new_flows: asyncio.Queue[tuple[str, str] | OSError] = asyncio.Queue()
        self._tasks: dict[tuple[str, str], asyncio.Task[None]] = {}
        self._warnings = WarningLimiter()
        self._advice: tuple[Network, str] | None = None

    def configure(self, network: Network) -> None:
        self._setup.configure(network)
        self._gateway.configure(network)
        for key, flow in self._flows.items():
            with suppress(InputError):  # its node has left
                if flow.call == self._call(*key):
                    continue
            if task := self._tasks.get(key):
                task.cancel()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        self._descriptor = await self._open()
        try:
            loop.add_reader(self._descriptor, self._read)
            await run_all(
                [self._setup.keep_up(self._on_addresses), self._serve(), self._run_flows()]
            )
        finally:
            loop.remove_reader(self._descriptor)
            os.close(self._descriptor)
            self._descriptor, self._flows, self._new_flows = -1, {}, asyncio.Queue()

    async def _open(self) -> int:
        try:
            return tun.open_device(self._name, IP_AT)
        except PermissionError:
            if not (self._advice and self._advice[0] is self._setup.network):
                steps = [tun.making_command(self._name), *(await in_thread(self._setup.plan))[0]]
                self._advice = self._setup.network, " && ".join(f"sudo {step}" for step in steps)
            raise RunError(
                "making it takes CAP_NET_ADMIN. Run ofc up with sudo, or as the unit that "
                f"ofc up --unit prints, or have root make the device: {self._advice[1]}"
            ) from None

    def _on_addresses(self, addresses: set[IpAddress]) -> None:
        self._gateway.host_addresses = set(map(number_of, addresses))

    # From the device to the network

    def _read(self) -> None:
        now, outgoing = time.monotonic(), self._gateway.outgoing
        for _ in range(_READS_PER_TURN):
            try:
                packet = os.read(self._descriptor, MAX_BYTES)
            except BlockingIOError:
                return
            except OSError as error:
                asyncio.get_running_loop().remove_reader(self._descriptor)
                self._new_flows.put_nowait(error)
                return
            if found := outgoing(packet, now):
                key = found[:2]
                (self._flows.get(key) or self._add_flow(key)).add(packet, found[2], now)

    def _call(self, to: str, traffic_class: str) -> Call:
        network = self._setup.network
        try:
            network.class_at(self._node, traffic_class)
        except InputError as error:
            self._warnings.warn(f"IP packets that match a rule go without its class: {error}")
            traffic_class = ""
        name = f"ip-{traffic_class}"[:32] if traffic_class else "ip"
        paths = path_count(network, self._node, to)
        return Call(self._access, to, IP_PORT, traffic_class or None, name=name, paths=paths)

    def _add_flow(self, key: tuple[str, str]) -> IpFlow:
        size, counters = self._setup.network.packet_size, self._gateway.counters
        sender = PacketSender(size, secrets.randbits(64), counters)
        flow = self._flows[key] = IpFlow(self._call(*key), sender)
        self._new_flows.put_nowait(key)
        return flow

    async def _run_flows(self) -> None:
        async with asyncio.TaskGroup() as group:
            while not isinstance(key := await self._new_flows.get(), OSError):
                run = self._flows[key].run(self._gateway.bounce, self._warnings)
                self._tasks[key] = group.create_task(run)
                self._tasks[key].add_done_callback(partial(self._forget, key))
            for task in self._tasks.values():
                task.cancel()
        raise RunError(f"it cannot be read: {key.strerror}. Was it deleted?")

    def _forget(self, key: tuple[str, str], _: object) -> None:
        del self._flows[key], self._tasks[key]

    # From the network to the device

    async def _serve(self) -> None:
        """The device stays while the daemon is away, so that no packet takes another route."""
        while True:
            try:
                async with await listen(
                    self._access, IP_PORT, PAYLOAD_KIND, self._accept
                ) as server:
                    await self._keep_reporting(server)
            except InputError as error:
                self._warnings.warn(f"the daemon refuses the IP device. Is it too old? {error}")
            except RunError as error:
                self._warnings.warn(f"the IP device receives nothing: {error}")
            await asyncio.sleep(REFRESH_S)

    async def _keep_reporting(self, server: Server) -> None:
        while not server._task.done():
            classifier, hits = self._gateway.classifier, []
            for (traffic_class, rule), count in zip(classifier.rules, classifier.hits, strict=True):
                if count:
                    hits.append((rule.key(traffic_class), count))
            server._report(DeviceState(self._name, dict(self._gateway.counters), hits))
            await asyncio.sleep(REFRESH_S)

    def _accept(self, connection: Connection) -> None:
        channel, sender = connection.channel, connection.ends.peer
        with suppress(InputError):  # a node that the file lacks owns no address
            sender = self._setup.network.node(sender)
        deliver = partial(self._gateway.incoming, sender)
        counters = self._gateway.counters
        channel.carrier = PacketReceiver(channel.room, channel.subflows, deliver, counters)

    def _write(self, packet: bytes) -> None:
        try:
            os.write(self._descriptor, packet)
        except OSError:
            self._gateway.counters["refused_by_kernel"] += 1
