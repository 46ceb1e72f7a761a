"""Turns a node's `ip` into the job that runs its IP device."""

from ofc.apps.ip.tunnel import IpTunnel
from ofc.apps.up.host import Host
from ofc.apps.up.jobs import Job
from ofc.client.options import Access


class IpDevice:
    """The part of `ofc up` that carries IP. New addresses, routes and rules need no restart."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._job: Job | None = None
        self._tunnel: IpTunnel | None = None

    def jobs(self, host: Host, access: Access) -> list[Job]:
        if not host.network.options(host.node).ips:
            self._job = self._tunnel = None
            return []
        settings = access, host.node, host.network.packet_size
        if self._job and self._tunnel and self._job.settings == settings:
            self._tunnel.configure(host.network)
        else:
            self._tunnel = IpTunnel(self._name, host.network, host.node, access)
            self._job = Job(f"the IP device {self._name}", settings, self._tunnel.run)
        return [self._job]
