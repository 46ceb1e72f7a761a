"""Holds the TUN device, and makes it again if it goes. While it stays, no packet goes round it."""

import asyncio
import logging
import os

from ofc.apps.ip import tun
from ofc.apps.ip.setup import DeviceSetup
from ofc.client.session import run_all
from ofcd.runtime.threads import in_thread
from ofcproto.errors import RunError
from ofcproto.ip.headers import IP_AT
from ofcproto.model.network import Network

log = logging.getLogger(__name__)

# Keeps a fight with a program that deletes the device from filling the log and the processor.
_REMAKE_GAP_S = 0.2


class Device:
    """One node's IP device. `run` may be called again after it has failed."""

    def __init__(self, name: str, network: Network, node: str) -> None:
        self.name = name
        self.setup = DeviceSetup(name, network, node, self.check_name)
        self.is_open = asyncio.Event()
        self.descriptor = -1
        self.is_lost = asyncio.Event()
        self._advice: tuple[Network, str] | None = None

    async def run(self) -> None:
        await self._open()
        try:
            await run_all([self.setup.keep_up(), self._keep_open()])
        finally:
            self._close()

    async def _keep_open(self) -> None:
        while True:
            await self.is_lost.wait()
            await self._open()
            await asyncio.sleep(_REMAKE_GAP_S)

    async def _open(self) -> None:
        try:
            self.descriptor = tun.open_device(self.name, IP_AT)
        except PermissionError:
            raise RunError(
                "making it takes CAP_NET_ADMIN. Run ofc up with sudo, or as the unit that "
                f"ofc up --unit prints, or have root make the device: {await self._commands()}"
            ) from None
        self._advice = None
        self.is_lost.clear()
        self.is_open.set()

    async def _commands(self) -> str:
        network = self.setup.network
        if not (self._advice and self._advice[0] is network):
            steps = await in_thread(self.setup.first_steps)
            commands = [tun.making_command(self.name), *(step.command("add") for step in steps)]
            self._advice = network, " && ".join(f"sudo {each}" for each in commands)
        return self._advice[1]

    def _close(self) -> None:
        if self.is_open.is_set():
            self.is_open.clear()
            os.close(self.descriptor)
            self.descriptor = -1
            self.is_lost.set()

    def check_name(self) -> None:
        """Let a device go that no longer has its name, so that it is made again."""
        if self.is_open.is_set() and not tun.is_named(self.descriptor, self.name):
            log.warning(
                "the IP device %s was deleted, renamed or moved, and will be made again.", self.name
            )
            self._close()
