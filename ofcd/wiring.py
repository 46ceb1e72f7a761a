"""Opens a daemon's sockets and finds its neighbours.

Every socket is bound to one address, so that a host with several answers from the right one.
"""

import dataclasses
import errno
import socket
from contextlib import suppress

from ofcd.runtime.resolver import Resolved, resolve, resolve_link
from ofcd.runtime.udp import UdpSocket
from ofcproto.errors import InputError, RunError, quote
from ofcproto.model.network import IPV6_OVERHEAD, Link, Network
from ofcproto.names import Address
from ofcproto.wire.state_machine import Endpoint


class Wiring:
    """A node's bound sockets, and the socket and address by which each neighbour is reached."""

    def __init__(self, network: Network, node: str, running: "Wiring | None" = None) -> None:
        """On a reload, sockets of `running` that are still needed are kept, at the same index."""
        self.sockets: list[UdpSocket] = list(running.sockets) if running else []
        self.neighbours: dict[str, list[Endpoint]] = {}
        self._node = node
        self._bound: dict[Resolved, int] = {}
        self._shared: dict[Resolved, int] = running._bound if running else {}
        links = dict(network.links)
        try:
            for link in network.outgoing[node]:
                links[link.label] = self._connect(link, *network.ends(link))
            self.client_address = self._serve_clients(network)
        except BaseException:
            for local in self._bound.keys() - self._shared.keys():
                self.sockets[self._bound[local]].close()
            raise
        self.unused = [self.sockets[n] for at, n in self._shared.items() if at not in self._bound]
        """Sockets of `running` that the caller must close when it applies this wiring."""
        self.network = dataclasses.replace(network, links=links)
        """The network, with IPv6's larger overhead on links that resolved to IPv6."""

    @property
    def exposed_address(self) -> Address | None:
        """A bound address that other hosts can send to, if there is one."""
        return next((local.plain for local in self._bound if not local.plain.is_loopback), None)

    def _connect(self, link: Link, near: Address | None, far: Address | None) -> Link:
        near, far = _required(near, link.tail), _required(far, link.head)
        if far.ip and far.ip.is_unspecified:
            raise InputError(
                f"nodes.{link.head}: {far} is no address to send to. Only a node's own file "
                "may use it; give the real one here."
            )
        local, remotes = resolve_link(near, far)
        index = self._bind(local)
        peers = [(index, remote.address) for remote in remotes]
        taken = {peer for others in self.neighbours.values() for peer in others}
        if local in remotes or taken.intersection(peers):
            raise InputError(
                f"nodes.{link.head}: {far} resolves to the address of another node or link. "
                "Give each its own host or port."
            )
        self.neighbours[link.label] = peers
        if link.overhead is None and local.family == socket.AF_INET6:
            return dataclasses.replace(link, overhead=IPV6_OVERHEAD)
        return link

    def _serve_clients(self, network: Network) -> Address:
        """Bind the node's port on loopback, and return the address that clients should use."""
        own = _required(network.nodes[self._node], self._node)
        main = own if own.ip and own.is_loopback else Address("127.0.0.1", own.port)
        self._bind(resolve(main)[0])
        others = (address for name, address in network.nodes.items() if name != self._node)
        if not any(other and other.is_loopback and other.port == own.port for other in others):
            for host in ("127.0.0.1", "::1"):
                with suppress(RunError, InputError):
                    self._bind(resolve(Address(host, own.port))[0])
        return main

    def _bind(self, local: Resolved) -> int:
        if local in self._shared:
            self._bound[local] = self._shared[local]
        elif local not in self._bound:
            try:
                sock = UdpSocket(*local)
            except OSError as error:
                raise _explain(error, local.plain, self._node) from None
            closed = (n for n, old in enumerate(self.sockets) if old.fileno() < 0)
            index = self._bound[local] = next(closed, len(self.sockets))
            self.sockets[index : index + 1] = [sock]
        return self._bound[local]


def _required(address: Address | None, node: str) -> Address:
    if address is None:
        raise InputError(
            f'nodes.{node}: the address is empty, which suits only ofc replay. Write "HOST:PORT".'
        )
    return address


def _explain(error: OSError, address: Address, node: str) -> RunError:
    advice = {
        errno.EADDRINUSE: f"port {address.port} is in use. Is another ofcd running? "
        "Stop it, or choose another port in the file",
        errno.EADDRNOTAVAIL: f"it is not an address of this host. Is this really {quote(node)}? "
        "Behind NAT, this host's own file needs its local address",
        errno.EACCES: "ports below 1024 need root. Choose a higher one",
        errno.EINVAL: "a link-local address needs its interface, as in [fe80::1%eth0]:7400",
    }
    return RunError(f"cannot listen on {address}: {advice.get(error.errno or 0, error.strerror)}.")
