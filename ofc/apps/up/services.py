"""Turns the file's `[services]` into one node's jobs. Each imports its code when it starts."""

import logging
import shlex
from dataclasses import replace
from functools import partial
from pathlib import Path

from ofc.apps.transfer.progress import TransferProgress
from ofc.apps.up.acceptance import Opening, openings
from ofc.apps.up.host import Host
from ofc.apps.up.jobs import Job
from ofc.client.options import Access, Call
from ofcd.runtime.resolver import resolve
from ofcd.runtime.threads import in_thread
from ofcproto.client.gate import AllowList
from ofcproto.errors import quote
from ofcproto.model.services import Service
from ofcproto.names import Address, fold

log = logging.getLogger(__name__)


class Services:
    """The part of `ofc up` that runs exposed ports, listeners and inboxes.

    A change to a service's class or callers does not restart it: daemons apply the first, and its
    AllowList the second.
    """

    def __init__(self) -> None:
        self._allowed: dict[str, AllowList] = {}
        self._unaccepted: dict[str, Opening] = {}

    def jobs(self, host: Host, access: Access) -> list[Job]:
        jobs, accepted = [], self._accepted(host)
        self._allowed = {name: self._allowed.get(name) or AllowList(()) for name in accepted}
        for name, opening in accepted.items():
            service, allowed = host.network.services[fold(name)], self._allowed[name]
            allowed.replace(opening.callers)
            own_access = replace(access, allowed=allowed)
            if opening.listen:
                run = partial(_forward, service, service.listen[host.node], access)
            elif service.connect:
                run = partial(_expose, service, service.connect, own_access)
            else:
                run = partial(_receive, service, host.file.parent / opening.receive, own_access)
            settings = access, opening.connect, opening.receive, opening.listen, opening.to
            jobs.append(Job(f"service {quote(name)}", (*settings, opening.udp), run))
        return jobs

    def _accepted(self, host: Host) -> dict[str, Opening]:
        """What may run. Each thing that waits to be accepted is logged once."""
        asked = openings(host.network, host.node)
        if not host.is_received:
            return asked
        parts = {name: host.acceptance.accepted_part(name, each) for name, each in asked.items()}
        unaccepted = {name: each for name, each in asked.items() if parts[name] != each}
        for name, opening in unaccepted.items():
            if self._unaccepted.get(name) != opening:
                log.warning(
                    "service %s %s, as its file was pushed to this host. It %s. To agree, run: %s",
                    quote(name),
                    "admits no new node until accepted" if parts[name] else "waits to be accepted",
                    opening,
                    shlex.join(["ofc", "accept", str(host.file), name]),
                )
        self._unaccepted = unaccepted
        return {name: part for name, part in parts.items() if part}


async def _look_up(address: Address) -> Address:
    """A resolver that does not answer must not hold up the other services."""
    return address if address.ip else (await in_thread(partial(resolve, address)))[0].plain


async def _forward(service: Service, local: Address, access: Access) -> None:
    from ofc.apps.tunnel import tcp, udp

    call = Call(access, service.node, service.name, name=service.name)
    found = await _look_up(local)
    if service.udp:
        await udp.forward(found, call, wait=True, on_demand=True)
    else:
        await tcp.forward(local if local.is_loopback else found, call, wait=True, on_demand=True)


async def _expose(service: Service, target: Address, access: Access) -> None:
    from ofc.apps.tunnel import tcp, udp

    if service.udp:
        await udp.expose(await _look_up(target), access, service.name)
    else:
        await tcp.expose(target, access, service.name)


async def _receive(service: Service, folder: Path, access: Access) -> None:
    from ofc.apps.transfer.directory import Directory
    from ofc.apps.transfer.server import FileServer

    store = Directory(str(folder), overwrite=False)
    await FileServer(store, False, _NoDisplay()).serve(access, service.name)


class _NoDisplay:
    """An inbox shows no progress. Its server logs each transfer, and each failure."""

    def started(self, progress: TransferProgress) -> None: ...

    def stored(self, names: list[str]) -> None: ...

    def ended(self, progress: TransferProgress) -> None: ...
