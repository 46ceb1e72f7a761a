"""Opens a daemon's sockets and finds its neighbours.

Every socket is bound to one address, so that a host with several answers from the right one.
"""

import dataclasses
import errno
import socket
from contextlib import suppress

from ofcd.runtime.resolver import Resolved, resolve
from ofcd.runtime.udp import UdpSocket
from ofcproto.errors import InputError, RunError, quote
from ofcproto.model.network import IPV6_OVERHEAD, Link, Network
from ofcproto.names import Address
from ofcproto.wire.state_machine import Endpoint


class Wiring:
    def __init__(self, network: Network, node: str, running: "Wiring | None" = None) -> None:
        """The sockets of `running` are shared where they fit, and keep their numbers."""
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
        """For whoever puts this wiring in force to close."""
        self.network = dataclasses.replace(network, links=links)
        """With the overheads that the resolved addresses imply."""

    @property
    def exposed_address(self) -> Address | None:
        """One that other hosts can send to."""
        return next((local.plain for local in self._bound if not local.plain.is_loopback), None)

    def _connect(self, link: Link, near: Address | None, far: Address | None) -> Link:
        near, far = _given(near, link.tail), _given(far, link.head)
        if far.ip and far.ip.is_unspecified:
            raise InputError(
                f"nodes.{link.head}: {far} is no address to send to. Only a node's own file "
                "may use it; give the real one here."
            )
        nears, fars = resolve(near), resolve(far)
        families = {end.family for end in nears} & {end.family for end in fars}
        if not families:
            raise InputError(
                f"{near} cannot reach {far}: one has only IPv4 and the other only IPv6. "
                "Give the link addresses of one kind."
            )
        local = next(end for end in nears if end.family == min(families))
        remotes = [end for end in fars if end.family == local.family]
        ip = local.plain.ip
        # Debian maps a host's own name to 127.0.1.1, from which no other host can be reached.
        misnamed = near.ip is None and local.plain.is_loopback and not remotes[0].plain.is_loopback
        if misnamed or (ip and ip.is_unspecified):
            local = _facing(remotes[0], near.port)
        index = self._bind(local)
        peers = [(index, _in_scope(remote, local).address) for remote in remotes]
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
        own = _given(network.nodes[self._node], self._node)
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


def _given(address: Address | None, node: str) -> Address:
    if address is None:
        raise InputError(
            f'nodes.{node}: the address is empty, which suits only ofc replay. Write "HOST:PORT".'
        )
    return address


def _facing(remote: Resolved, port: int) -> Resolved:
    """The local address that the kernel would use to reach `remote`. Nothing is sent."""
    try:
        with socket.socket(remote.family, socket.SOCK_DGRAM) as asker:
            asker.connect(remote.address)
            host, _, *scope = asker.getsockname()
    except OSError as error:
        raise RunError(f"this host has no route to {remote.plain}: {error.strerror}.") from None
    return Resolved(remote.family, (host, port, *scope))


def _in_scope(remote: Resolved, local: Resolved) -> Resolved:
    """A link-local neighbour is on the interface of this end, whatever it calls its own."""
    ip = remote.plain.ip
    if remote.family == socket.AF_INET6 and ip and ip.is_link_local and local.address[3]:
        return Resolved(remote.family, (*remote.address[:3], local.address[3]))
    return remote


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
