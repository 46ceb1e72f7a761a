"""Gives the device its addresses and routes, over netlink. Everything here may block."""

import errno
import ipaddress
import os
import socket
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

from ofcproto.model.ip import IpAddress, Subnet

if TYPE_CHECKING:
    from pyroute2 import IPRoute

_IFF_UP = 1
_MAIN_TABLE = 254
# Links, and the addresses of both families.
_WATCHED_GROUPS = 0x001 | 0x010 | 0x100
_NAMES = {"addr": "address", "route": "route"}


class Step(NamedTuple):
    """One change to the device. Its text is the `ip` command that does the same."""

    device: str
    table: str
    verb: str
    value: IpAddress | Subnet | int

    def __str__(self) -> str:
        if self.table == "link":
            return f"ip link set {self.device} up mtu {self.value}"
        return f"ip {_NAMES[self.table]} {self.verb} {self.value} dev {self.device}"

    def run(self, netlink: "IPRoute", index: int) -> None:
        if isinstance(self.value, int):
            netlink.link("set", index=index, state="up", mtu=self.value)
        elif self.table == "addr":
            bits = self.value.max_prefixlen
            netlink.addr(self.verb, index=index, address=str(self.value), prefixlen=bits)
        else:
            netlink.route(self.verb, dst=str(self.value), oif=index, scope="link")


def steps_from_nothing(
    name: str, mtu: int, addresses: Collection[IpAddress], routes: Collection[Subnet]
) -> list[Step]:
    return [
        Step(name, "link", "set", mtu),
        *(Step(name, "addr", "add", address) for address in addresses),
        *(Step(name, "route", "add", route) for route in sorted(routes, key=str)),
    ]


def watch_interfaces() -> socket.socket:
    """A socket that becomes readable when any interface or address of the host changes."""
    sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
    sock.bind((0, _WATCHED_GROUPS))
    return sock


def _connect() -> "IPRoute":
    from pyroute2 import IPRoute  # it is slow to load, and most nodes have no device

    return IPRoute()


def _address(message: Any) -> ipaddress.IPv4Interface | ipaddress.IPv6Interface:
    own = message.get("IFA_LOCAL") or message.get("IFA_ADDRESS")
    return ipaddress.ip_interface(f"{own}/{message['prefixlen']}")


class Interface:
    """Adds what the device lacks. It removes only what it has added itself."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._added: set[Step] = set()

    def host_addresses(self) -> tuple[set[IpAddress], set[Subnet]]:
        """All the host's addresses, and the subnets to which its other interfaces are attached."""
        index = None
        with suppress(OSError):
            index = socket.if_nametoindex(self._name)
        with _connect() as netlink:
            found = [(each["index"], _address(each)) for each in netlink.get_addr()]
        return {each.ip for _, each in found}, {each.network for at, each in found if at != index}

    def apply(self, wanted: list[Step]) -> dict[Step, int]:
        """Return the steps that failed, with their error numbers."""
        from pyroute2 import NetlinkError

        index, failed = socket.if_nametoindex(self._name), {}
        stale = sorted(self._added.difference(wanted), key=lambda step: step.table != "route")
        with _connect() as netlink:
            present = set(self._present(netlink, index))
            # New routes go in first, so that no packet escapes by the default route meanwhile.
            for step in [each for each in wanted if each not in present]:
                try:
                    step.run(netlink, index)
                    self._added.add(step)
                except NetlinkError as error:
                    failed[step] = error.code
            for step in stale:
                self._added.remove(step)
                if step.table != "link":
                    with suppress(NetlinkError):  # someone else has removed it
                        step._replace(verb="del").run(netlink, index)
        return failed

    def _present(self, netlink: "IPRoute", index: int) -> Iterator[Step]:
        for link in netlink.get_links(index):
            if link["flags"] & _IFF_UP:
                yield Step(self._name, "link", "set", link.get("IFLA_MTU"))
        for address in netlink.get_addr(index=index):
            yield Step(self._name, "addr", "add", _address(address).ip)
        for family in (socket.AF_INET, socket.AF_INET6):
            for route in netlink.get_routes(family, table=_MAIN_TABLE, oif=index):
                if to := route.get("RTA_DST"):
                    subnet = ipaddress.ip_network(f"{to}/{route['dst_len']}")
                    yield Step(self._name, "route", "add", subnet)


def describe_failures(failed: dict[Step, int]) -> list[str]:
    """Warnings, of which one has all the commands that root must run."""
    denied = [f"sudo {step}" for step, code in failed.items() if code == errno.EPERM]
    texts = [
        f"{step}: {os.strerror(code)}." for step, code in failed.items() if code != errno.EPERM
    ]
    lack = "the IP device is not set up as the file says, and that takes CAP_NET_ADMIN. Run: "
    return [f"the IP device cannot do {text}" for text in texts] + [
        lack + " && ".join(denied)
    ] * bool(denied)
