"""Opens a daemon's sockets and finds its neighbours.

Names, addresses and devices come and go. One that is missing is a problem of its link alone, and
the bindings is made again when anything that it relied on has changed.
"""

import dataclasses
import errno
import socket
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import product, zip_longest
from typing import Any, TypeVar

from ofcd.name_cache import NameCache
from ofcd.redialling import Redialling
from ofcd.runtime.interfaces import host_interfaces
from ofcd.runtime.resolver import Resolved, in_scope, is_own_address, resolve
from ofcd.socket_table import Local, SocketTable, device_index, filters_out
from ofcproto.errors import InputError, RunError, quote
from ofcproto.model.network import IPV6_OVERHEAD, Link, Network
from ofcproto.names import DEFAULT_UDP_PORT, Address
from ofcproto.node.direct import Site
from ofcproto.peer.endpoint import Candidates
from ofcproto.wire.state_machine import Endpoint

# How long a start or a reload waits for the resolver. Later answers are applied when they come.
_RESOLVER_WAIT_S = 1.0
# The names of a link that is down are looked up this often.
_RESOLVE_GAP_S = 2.0
_DEFAULT_CLIENT_ADDRESS = Address("127.0.0.1", DEFAULT_UDP_PORT)
_FAMILIES = (socket.AF_INET, socket.AF_INET6)

A = TypeVar("A", bound=Hashable)
T = TypeVar("T")


class _Missing(Exception):
    """Something that a link needs is not there for now."""


class SocketBindings:
    """A node's bound sockets, and how each neighbour is reached through them."""

    def __init__(
        self,
        network: Network,
        node: str,
        running: "SocketBindings | None" = None,
        client_address: Address | None = None,
        is_retry: bool = False,
    ) -> None:
        """Sockets of `running` that are still needed are kept, at the same index.

        `client_address` is for a node that has no address. A retry neither blocks nor refuses.
        """
        self.neighbours: dict[str, Candidates] = {}
        self.notes: set[str] = set()
        """What the operator should know, that is no link's problem."""
        self.held: Collection[int] = running.held if running else ()
        """The sockets that direct links use."""
        self._file, self._node, self._is_retry = network, node, is_retry
        self._names: NameCache = running._names if running else NameCache()
        self._redialling: Redialling = running._redialling if running else Redialling()
        self._may_redial: set[str] = set()
        self._table: SocketTable = SocketTable(running._table if running else None)
        self._asked_address: Address | None = running._asked_address if running else client_address
        self._facts: dict[tuple[Callable[[Any], object], Hashable], object] = {}
        self._has_refused_socket = False
        self._main: dict[str, dict[int, int]] = defaultdict(dict)
        """Each link's first socket of each IP version."""
        self._taken: set[tuple[Local, Resolved]] = set()
        if not is_retry:
            self._names.refresh(self._addresses(network.outgoing[node]))
            self._names.wait(_RESOLVER_WAIT_S)
        try:
            self.client_address = self._serve_clients()
            self._listen_for_newcomers()
            for link in network.outgoing[node]:
                self.neighbours[link.label] = self._connect(link)
            self._for_direct = self._bind_for_direct_links()
        except BaseException:
            self._table.abandon()
            raise
        self.sockets, dropped = self._table.sockets, self._table.dropped
        self.unused = [self.sockets[index] for index in dropped.values()]
        for label, candidates in self.neighbours.items():
            closed = {n: self._main[label].get(local.at.version) for local, n in dropped.items()}
            self.neighbours[label] = candidates._replace(
                aliases=self._aliases(candidates), closed=closed
            )
        links = {link.label: self._with_overhead(link) for link in network.outgoing[node]}
        self.network = dataclasses.replace(network, links=network.links | links)
        """The network, with IPv6's larger overhead on links that resolved to IPv6."""

    @property
    def exposed_address(self) -> Address | None:
        """A bound address that other hosts can send to, if there is one."""
        bound = (local.at.plain for local in self._table.bound)
        return next((address for address in bound if not address.is_loopback), None)

    def site(self) -> Site:
        ports = {index: self.sockets[index].address[1] for index in self._table.bound.values()}
        return Site(host_interfaces(), self._for_direct, ports)

    def retry(self, down: Collection[str]) -> "SocketBindings | None":
        """Look again at what the links with these labels lack. Return any bindings that differ."""
        is_due = self._redialling.update(self._may_redial.intersection(down), time.monotonic())
        if not (is_due or self._may_have_changed(down)):
            return None
        new = SocketBindings(self._file, self._node, self, is_retry=True)
        if (new.neighbours, new._table.bound) != (self.neighbours, self._table.bound):
            return new
        self._facts, self._has_refused_socket = new._facts, new._has_refused_socket
        return None

    def _may_have_changed(self, down: Collection[str]) -> bool:
        if self.neighbours and not down:
            return False
        self._names.refresh(self._addresses(self._file.links[x] for x in down), _RESOLVE_GAP_S)
        is_same = all(look(subject) == seen for (look, subject), seen in self._facts.items())
        return self._has_refused_socket or not is_same

    def _addresses(self, links: Iterable[Link]) -> list[Address]:
        ends = [end for link in links for end in self._file.ends(link)]
        return [end for end in (self._file.nodes[self._node], *ends) if end]

    def _observe(self, look: Callable[[A], T], subject: A) -> T:
        """Look at something that may change, and remember what was seen."""
        if (look, subject) not in self._facts:
            self._facts[look, subject] = look(subject)
        seen: T = self._facts[look, subject]  # type: ignore[assignment]
        return seen

    def _resolve(self, address: Address) -> Sequence[Resolved]:
        if isinstance(answer := self._observe(self._names.get, address), str):
            raise _Missing(f"{answer} The daemon keeps trying.")
        return answer

    # Links

    def _connect(self, link: Link) -> Candidates:
        near, far = self._file.ends(link)
        if not self._file.is_keyed:
            _check_fixed(link, near, far)
        remotes: Sequence[Resolved] = ()
        problem = ""
        try:
            if far and not far.is_wildcard:
                remotes = self._resolve(far)
            elif near is None and not self._file.needs_introduction(link):
                raise _Missing(
                    f"neither {quote(link.tail)} nor {quote(link.head)} has an address, so neither "
                    "can dial the other. Give one an address, or link each to a node that has one."
                )
        except _Missing as missing:
            problem = str(missing)
        try:
            sockets = {local: self._bind(local) for local in self._locals(link, near, remotes)}
            for local, remote in product(sockets, remotes):
                self._claim(link, local, remote)
            endpoints = _endpoints(sockets, remotes)
            if remotes and not endpoints:
                raise _Missing(
                    f"{near or 'this host'} cannot reach {remotes[0].plain}: one has only IPv4 and "
                    "the other only IPv6. Give the link addresses of one kind."
                )
        except _Missing as missing:
            return Candidates((), {}, problem or str(missing))
        main = {local.at.version: index for local, index in reversed(sockets.items())}
        self._main[link.label] = main
        if link.interface and remotes and self._observe(filters_out, (link.interface, remotes[0])):
            problem = (
                f"this host drops what comes from {remotes[0].plain.host} by {link.interface}, "
                "because its route back takes another interface and rp_filter is strict. "
                "Run: sudo sysctl -w net.ipv4.conf.all.rp_filter=2"
            )
        is_pinned = link.interface or link.addresses
        redials = self._redials(link, sockets, remotes)
        return Candidates(endpoints, main if is_pinned else None, problem, redials=redials)

    def _bind_for_direct_links(self) -> dict[int, int]:
        """A socket of each IP version, if this node may need one."""
        file, sockets = self._file, {}
        for local, index in self._table.dropped.items():
            if local.number and index in self.held:
                self._table.bind(local)
        links = file.outgoing[self._node]
        lacks_links = len({link.head for link in links}) < len(file.nodes) - 1
        if (file.direct and lacks_links) or any(map(file.needs_introduction, links)):
            for at in self._wildcards(0, _FAMILIES):
                with suppress(OSError):
                    sockets[at.version] = self._table.bind(Local(at))
        return sockets

    def _redials(
        self, link: Link, locals_: Iterable[Local], remotes: Sequence[Resolved]
    ) -> list[Endpoint]:
        """The neighbour's addresses from the link's extra port. The next port is bound too."""
        remotes = [each for each in remotes if not each.plain.is_loopback]
        # Without a key, the neighbour knows us by our port.
        if not (remotes and self._file.is_keyed):
            return []
        self._may_redial.add(link.label)
        families = {remote.family for remote in remotes}
        dialling = [local for local in locals_ if local.at.family in families]
        self._bind_extra(dialling, self._redialling.next_port(link.label))
        return _endpoints(self._bind_extra(dialling, self._redialling.port(link.label)), remotes)

    def _bind_extra(self, locals_: Iterable[Local], number: int) -> dict[Local, int]:
        sockets = {}
        for local in locals_ if number else ():
            extra = Local(local.at.with_any_port(), local.device, number)
            with suppress(OSError):  # the link still has its usual port
                sockets[extra] = self._table.bind(extra)
        return sockets

    def _locals(self, link: Link, near: Address | None, remotes: Sequence[Resolved]) -> list[Local]:
        """What a link sends from."""
        device = self._observe(device_index, link.interface) if link.interface else 0
        if link.interface and not device:
            raise _Missing(
                f"this host has no interface called {quote(link.interface)}. "
                "The daemon waits for it."
            )
        families = sorted({remote.family for remote in remotes}) or _FAMILIES
        if near is None or (device and not link.addresses):
            found = self._wildcards(near.port if near else 0, families)
            return [Local(at, device) for at in found]
        far, is_keyed = self._file.ends(link)[1], self._file.is_keyed
        distant = {remote.family for remote in remotes if not remote.plain.is_loopback}
        is_remote = bool(distant) or not far or far.is_wildcard
        # Only a key lets the neighbour accept packets from whatever address we have, or send them
        # from one that the file does not give it.
        may_widen = is_keyed and not link.addresses
        found = self._own(near, _FAMILIES if is_keyed else families, is_remote, may_widen)
        if may_widen and not near.is_loopback:
            found += self._wildcards(0, sorted(distant - {at.family for at in found}))
        return [Local(at, device) for at in found]

    def _own(
        self,
        near: Address,
        families: Sequence[socket.AddressFamily],
        is_remote: bool,
        may_widen: bool,
    ) -> list[Resolved]:
        """The addresses of these families to bind for `near`."""
        everywhere = self._wildcards(near.port, families)
        if near.is_wildcard:
            return everywhere
        try:
            nears = self._resolve(near)
        except _Missing:
            if not may_widen:
                raise
            return everywhere
        is_name = not (near.ip or near.is_loopback)
        # Debian maps a host's own name to 127.0.1.1, from which no other host can be reached.
        if is_name and is_remote and any(each.plain.is_loopback for each in nears):
            return everywhere
        nears = [each for each in nears if each.family in families]
        own = [each for each in nears if self._observe(is_own_address, each)]
        if nears and not (own or may_widen):
            raise _Missing(
                f"{near.host} is not an address of this host, so the daemon waits for it. Is this "
                f"really {quote(self._node)}? Behind NAT, this host's own file needs its local "
                "address, or 0.0.0.0."
            )
        absent = {x.family: x.plain for x in nears if x not in own and not x.plain.is_loopback}
        widened = [each for each in everywhere if may_widen and each.family in absent]
        for each in widened:
            self.notes.add(
                f"{absent[each.family].host} is not an address of this host, so the daemon listens "
                f"on all of them, for IPv{each.version}. That is right if a NAT forwards {near} to "
                f"here. If not, is this really {quote(self._node)}?"
            )
        kept = [each for each in own if all(each.family != wide.family for wide in widened)]
        return sorted(kept + widened)

    def _wildcards(self, port: int, families: Iterable[socket.AddressFamily]) -> list[Resolved]:
        """One for each of the families that this host has."""
        wildcards = (Resolved.wildcard(family, port) for family in families)
        return [each for each in wildcards if self._observe(is_own_address, each)]

    def _claim(self, link: Link, local: Local, remote: Resolved) -> None:
        """Without a key, only their addresses tell two links apart."""
        if remote == local.at or ((local, remote) in self._taken and not self._file.is_keyed):
            raise _Missing(
                f"{self._file.ends(link)[1]} resolves to the address of another "
                "node or link. Give each its own host or port."
            )
        self._taken.add((local, remote))

    def _aliases(self, candidates: Candidates) -> list[Endpoint]:
        """What is sent to a wildcard socket arrives at a more specific one, if there is one."""
        bound = self._table.bound
        by_index = {index: local for local, index in bound.items()}
        return [
            (other_index, address)
            for index, address in candidates.endpoints
            for other, other_index in bound.items()
            if other_index != index and other.overlaps(by_index[index])
        ]

    def _with_overhead(self, link: Link) -> Link:
        endpoints = self.neighbours[link.label].endpoints
        if link.overhead is None and endpoints and ":" in endpoints[0][1][0]:
            return dataclasses.replace(link, overhead=IPV6_OVERHEAD)
        return link

    # The node's own port

    def _listen_for_newcomers(self) -> None:
        """A node with a key of its own is at its address even before it has a link."""
        own = self._file.nodes[self._node]
        if own and self._file.options(self._node).public_key:
            with suppress(_Missing):
                for at in self._own(own, _FAMILIES, is_remote=True, may_widen=True):
                    self._bind(Local(at))

    def _serve_clients(self) -> Address:
        """Bind the node's port on loopback, and return the address that clients should use."""
        nodes = self._file.nodes
        if (own := nodes[self._node]) is None:
            if not self._file.is_keyed:
                raise _no_address(self._node)
            own = self._asked_address or _DEFAULT_CLIENT_ADDRESS
            if not own.is_loopback:
                raise InputError(f"--daemon {own} is not on loopback. Use 127.0.0.1:{own.port}.")
        main = own if own.ip and own.is_loopback else Address("127.0.0.1", own.port)
        self._bind(Local(resolve(main)[0]))
        others = (address for name, address in nodes.items() if name != self._node)
        if not any(other and other.is_loopback and other.port == own.port for other in others):
            for host in ("127.0.0.1", "::1"):
                with suppress(OSError, InputError):
                    self._table.bind(Local(resolve(Address(host, own.port))[0]))
        return main

    def _bind(self, local: Local) -> int:
        try:
            return self._table.bind(local)
        except OSError as error:
            has_address = self._file.nodes[self._node] is not None
            text = _explain(error, local.at.plain, has_address)
            if not (self._is_retry or local.device or error.errno == errno.EADDRNOTAVAIL):
                raise RunError(text) from None
            self._has_refused_socket = True
            raise _Missing(text) from None


def _endpoints(sockets: Mapping[Local, int], remotes: Sequence[Resolved]) -> list[Endpoint]:
    """Every pair of one family. The families alternate, since only so many are tried."""
    by_family = (
        [
            (index, in_scope(remote, local.device or local.at.scope).address)
            for local, index in sockets.items()
            for remote in remotes
            if remote.family == local.at.family == family
        ]
        for family in _FAMILIES
    )
    return [endpoint for pair in zip_longest(*by_family) for endpoint in pair if endpoint]


def _check_fixed(link: Link, near: Address | None, far: Address | None) -> None:
    """Without a key, a neighbour is known by its address alone."""
    if near is None or far is None:
        raise _no_address(link.head if near else link.tail)
    if far.is_wildcard:
        raise InputError(
            f"nodes.{link.head}: {far} is no address to send to. Without a key, only a node's own "
            "file may use it; give the real one here."
        )


def _no_address(node: str) -> InputError:
    return InputError(
        f"nodes.{node}: the address is empty, which suits only ofc replay or a network with a key. "
        'Write "HOST:PORT", or add a key so that the node can dial its neighbours.'
    )


def _explain(error: OSError, address: Address, has_address: bool) -> str:
    where = "in the file" if has_address else "with --daemon"
    advice = {
        errno.EADDRINUSE: f"port {address.port} is in use. Is another ofcd running? "
        f"Stop it, or choose another port {where}",
        errno.EADDRNOTAVAIL: "it is not an address of this host",
        errno.EACCES: "a port below 1024 needs CAP_NET_BIND_SERVICE. Under systemd, write the "
        "unit again with ofcd unit, and restart it. Or choose a higher port",
        errno.EINVAL: "a link-local address needs its interface, as in [fe80::1%eth0]:7400",
        errno.ENOPROTOOPT: "interfaces needs Linux 5.7 or later",
    }
    return f"cannot listen on {address}: {advice.get(error.errno or 0, error.strerror)}."
