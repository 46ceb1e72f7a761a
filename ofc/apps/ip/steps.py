"""The device's link, addresses, routes and rules. The text of each is its `ip` command."""

import ipaddress
import socket
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from ofcproto.ip.routes import Routing, UdpEnd
from ofcproto.model.ip import UDP, IpAddress, Subnet

PROTOCOL = 79
"""Marks our routes and rules. The number is not among those that iproute2 has names for."""
FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
MAIN_TABLE = 254
# A device's rules have six priorities in a row, in this order. The first two are for packets that
# skip the table. At one priority, the kernel would take the rule for a port at any address for a
# duplicate of the rule for that port at one address.
_ADDRESS_AND_PORT, _ADDRESS_OR_PORT, _ATTACHED, _LOOKUP, _GUARD, _END = _PRIORITIES = range(6)
# Ahead of Tailscale's rules, which could otherwise take the network's packets.
_FIRST_PRIORITY, _BLOCKS = 3000, 360
# The way to an exit has a second table and six more priorities, this much later. They come after
# Tailscale's, so that its routes still work.
_INTERNET = 3000
# Rules below this priority are left to win.
_OPERATORS_PRIORITIES_END = 2000


def table_of(device: str) -> int:
    """The device's routing table, which is also the first priority of its rules."""
    return _FIRST_PRIORITY + zlib.crc32(device.encode()) % _BLOCKS * len(_PRIORITIES)


def guard_of(device: str) -> str:
    return f"ofc-guard-{zlib.crc32(device.encode()) & 0xFFFF:04x}"


def tables_of(device: str) -> dict[str, list[int]]:
    """Those of the device and of its guard, by their names."""
    table = table_of(device)
    return {device: [table, table + _INTERNET], guard_of(device): [table + _GUARD]}


def priorities_of(device: str) -> list[int]:
    return [table + each for table in tables_of(device)[device] for each in _PRIORITIES]


@dataclass(frozen=True)
class Link:
    kind: ClassVar[str] = "link"
    device: str
    mtu: int

    def command(self, verb: str) -> str:
        return f"ip link set {self.device} up mtu {self.mtu}"

    def request(self, index: int) -> dict[str, Any]:
        return {"index": index, "state": "up", "mtu": self.mtu}


@dataclass(frozen=True)
class DeviceAddress:
    kind: ClassVar[str] = "addr"
    device: str
    ip: IpAddress

    def command(self, verb: str) -> str:
        return f"ip address {verb} {self.ip} dev {self.device}"

    def request(self, index: int) -> dict[str, Any]:
        return {"index": index, "address": str(self.ip), "prefixlen": self.ip.max_prefixlen}


@dataclass(frozen=True)
class Route:
    kind: ClassVar[str] = "route"
    device: str
    to: Subnet
    table: int
    source: IpAddress | None = None

    def command(self, verb: str) -> str:
        source = f" src {self.source}" if self.source else ""
        place = f"table {self.table} proto {PROTOCOL}"
        return f"ip route {verb} {self.to} dev {self.device} scope global{source} {place}"

    def request(self, index: int) -> dict[str, Any]:
        # With the scope "link", the kernel would look in the device for a LAN's gateway.
        route = {"dst": str(self.to), "oif": index, "scope": "universe", "proto": PROTOCOL}
        source = {"prefsrc": str(self.source)} if self.source else {}
        return route | source | {"table": self.table}


@dataclass(frozen=True)
class Rule:
    """It skips to the priority `goto`, or looks in `table`, or with neither does nothing."""

    kind: ClassVar[str] = "rule"
    version: int
    priority: int
    source: Subnet | None = None
    to: Subnet | None = None
    source_port: int = 0
    port: int = 0
    goto: int = 0
    is_local: bool = False
    """Whether it is only for this host's own packets, and none that it forwards."""
    table: int = 0
    min_prefix: int = 0
    """A route in `table` with a shorter prefix does not count."""

    def _parts(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each part of the rule, as `ip` and as pyroute2 spell it."""
        for word, key, subnet in (("from", "src", self.source), ("to", "dst", self.to)):
            if subnet:
                # pyroute2 leaves out an address of zeros. The kernel ignores the host's bits.
                address = subnet[-1] if subnet[0].is_unspecified else subnet[0]
                prefix = {key: str(address), f"{key}_len": subnet.prefixlen}
                yield f"{word} {subnet}", prefix
        for word, port in (("sport", self.source_port), ("dport", self.port)):
            if port:
                ports = {"ip_proto": UDP, f"{word}_range": f"{port}:{port}"}
                yield f"ipproto udp {word} {port}", ports
        if self.is_local:
            yield "iif lo", {"iifname": "lo"}
        if self.goto:
            yield f"goto {self.goto}", {"action": "goto", "goto": self.goto}
        elif self.table:
            yield f"lookup {self.table}", {"table": self.table}
        else:
            # A strict rp_filter reads ports only if some rule without "iif lo" names a protocol.
            # It would otherwise drop a neighbour's packets that come from inside a routed subnet.
            yield "ipproto udp nop", {"ip_proto": UDP, "action": "nop"}
        if self.min_prefix:
            length = self.min_prefix - 1
            yield f"suppress_prefixlength {length}", {"suppress_prefixlen": length}

    def command(self, verb: str) -> str:
        words = " ".join(text for text, _ in self._parts())
        return f"ip -{self.version} rule {verb} pref {self.priority} {words} protocol {PROTOCOL}"

    def request(self, index: int) -> dict[str, Any]:
        keys = {key: value for _, part in self._parts() for key, value in part.items()}
        family = FAMILIES[self.version]
        return keys | {"family": family, "priority": self.priority, "protocol": PROTOCOL}


Step = Link | DeviceAddress | Route | Rule


def steps_for(device: str, mtu: int, ips: Iterable[IpAddress], routing: Routing) -> list[Step]:
    """All that a bare device needs. The exceptions come before the routes that they are from."""
    table, versions = table_of(device), sorted({route.version for route in routing.routes})
    return [
        Link(device, mtu),
        *(DeviceAddress(device, ip) for ip in ips),
        *(rule for version in versions for rule in _rules(table, version, routing)),
        *(Route(device, to, table, source) for to, source in routing.routes.items()),
    ]


def internet_steps(device: str, routing: Routing, is_used: bool) -> list[Step]:
    """While the exit is not used, its rules stay and its table is empty."""
    table, routes = table_of(device) + _INTERNET, routing.routes.items()
    return [
        *(rule for to, _ in routes for rule in _rules(table, to.version, routing)),
        *(Route(device, to, table, source) for to, source in routes if is_used),
    ]


def guard_steps(device: str, mtu: int, routing: Routing) -> list[Step]:
    guard, table = guard_of(device), table_of(device) + _GUARD
    versions = sorted({route.version for route in routing.routes})
    return [
        Link(guard, mtu),
        *(Rule(version, table, table=table) for version in versions),
        *(Route(guard, to, table) for to in routing.routes),
    ]


def _rules(table: int, version: int, routing: Routing) -> Iterator[Rule]:
    def ends(found: Iterable[UdpEnd]) -> Iterator[tuple[Subnet | None, int]]:
        for ip, port in sorted(found, key=str):
            if not ip or ip.version == version:
                yield ipaddress.ip_network(ip) if ip else None, port

    # Jumps land on these two empty rules. After the last, the host's later rules are in charge.
    yield from (Rule(version, table), Rule(version, table + _END))
    skip = partial(Rule, version, goto=table + _END, is_local=True)
    for source, port in ends(routing.daemon_sources):
        priority = table + (_ADDRESS_AND_PORT if source else _ADDRESS_OR_PORT)
        yield skip(priority, source=source, source_port=port)
    for to, port in ends(routing.daemon_destinations):
        # A node on the LAN dials the same daemons, and that too is best done directly.
        yield skip(table + _ADDRESS_AND_PORT, to=to, port=port, is_local=routing.senders is None)
    for source in routing.lan_sources:
        if source.version == version:
            yield skip(table + _ADDRESS_OR_PORT, source=source)
    for to in routing.direct:
        if to.version == version:
            yield skip(table + _ADDRESS_OR_PORT, to=to, is_local=False)
    # When an attached network goes, its rule finds no route, and the device takes over at once.
    for to, length in sorted(routing.attached, key=str):
        if to.version == version:
            yield Rule(version, table + _ATTACHED, to=to, table=MAIN_TABLE, min_prefix=length)
    yield Rule(version, table + _LOOKUP, table=table, is_local=routing.senders is not None)
    for source in routing.senders or ():
        if source.version == version:
            yield Rule(version, table + _LOOKUP, source=source, table=table)


def jumps_past(others: list[Rule], table: int, steps: list[Step]) -> Iterator[Rule]:
    """Rules that bring the routes' packets to the device's rules, past others that are ahead.

    The kernel puts a rule that is added with no priority, as wg-quick's are, ahead of all the rest.
    """
    ahead = [rule for rule in others if _OPERATORS_PRIORITIES_END <= rule.priority < table]
    for to in (step.to for step in steps if isinstance(step, Route) and step.table == table):
        if priorities := [rule.priority for rule in ahead if rule.version == to.version]:
            yield Rule(to.version, min(priorities) - 1, to=to, goto=table)
