"""Turns a node's `ip` into the jobs that hold its IP device and carry its packets."""

import asyncio
import shlex
from contextlib import suppress

from ofc.apps.ip.device import Device
from ofc.apps.ip.tunnel import IpTunnel
from ofc.apps.up.acceptance import EXIT, exit_name
from ofc.apps.up.host import Host
from ofc.apps.up.jobs import Job
from ofc.client.options import Access

# A device that cannot be made must not hold the host's boot up for long.
_SET_UP_S = 10.0


class IpDevice:
    """The part of `ofc up` that carries IP. New addresses, routes and rules need no restart.

    The device is a job of its own, so its routes stay while the tunnel restarts.
    """

    def __init__(self, name: str, has_own_daemon: bool) -> None:
        self._name = name
        self._has_own_daemon = has_own_daemon
        self._device: Device | None = None
        self._tunnel: IpTunnel | None = None
        self._settings: object = None

    async def until_up(self) -> None:
        """Wait for the device, unless there is none or it is slow to come."""
        if self._device:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._device.setup.is_up.wait(), _SET_UP_S)

    def jobs(self, host: Host, access: Access) -> list[Job]:
        name, accepting = exit_name(host.network), ""
        is_accepted = not host.is_received or host.acceptance.accepted_part(name, EXIT)
        if host.network.options(host.node).is_exit and not is_accepted:
            accepting = shlex.join(["ofc", "accept", str(host.file), name])
            host = host.with_options(is_exit=False)
        network, node = host.network, host.node
        if not network.options(node).ips:
            if self._device:  # which lifts its block as it goes
                self._device.setup.network = network
            self._device = self._tunnel = None
            return []
        if self._device and self._device.setup.node == node:
            self._device.setup.configure(network)
        else:
            self._device = Device(self._name, network, node)
        self._device.setup.site.accepting = accepting
        settings = self._device, access, network.packet_size
        if not (self._tunnel and self._settings == settings):
            self._tunnel = IpTunnel(self._device, access, self._has_own_daemon)
            self._settings = settings
        self._tunnel.configure(b"" if network.signing_key else host.raw, host.users)
        return [
            Job(f"the IP device {self._name}", self._device, self._device.run),
            Job(f"the tunnel of {self._name}", settings, self._tunnel.run),
        ]
