"""Follows the host's interfaces and addresses, and notices when our routes or rules are touched.

The addresses are read once and then kept up from the kernel's notices. To read a thousand of them
again at each change would keep the interpreter from the packets for a tenth of a second.
"""

import ctypes
import errno
import ipaddress
import socket
import struct
from collections.abc import Iterator
from typing import Any

from ofc.apps.ip.steps import FAMILIES, PROTOCOL, guard_of
from ofcproto.ip.routes import HostAddress
from ofcproto.model.ip import IpAddress, Subnet

_NEWLINK, _DELLINK, _GETLINK, _NEWADDR, _DELADDR, _GETADDR = 16, 17, 18, 20, 21, 22
_NEWROUTE, _DELROUTE = 24, 25
_LAST_OF_DUMP = 2, 3  # NLMSG_ERROR and NLMSG_DONE
_DUMP_REQUEST, _DUMP_INTERRUPTED = 0x301, 0x10
_HEADER = struct.Struct("IHHII")
# RTNLGRP_LINK, and the IFADDR, ROUTE, RULE and NETCONF groups of both families.
_GROUPS = sum(1 << group - 1 for group in (1, 5, 7, 8, 9, 11, 19, 24, 25))
_IFF_RUNNING = _IFA_F_TENTATIVE = 0x40
_SO_ATTACH_FILTER = 26
_READ_BYTES = 65_536
_READS_PER_CALL = 4096


class HostWatch:
    """Readable when the kernel has news. Its methods block."""

    def __init__(self, device: str) -> None:
        self._devices = device, guard_of(device)
        self._links: dict[int, tuple[str, bool]] = {}
        """Each interface's name, and whether it is up and has a carrier."""
        self._addresses: dict[tuple[int, IpAddress, Subnet], bool] = {}
        """By interface. An IPv6 address cannot be used while it is checked for duplicates."""
        self._is_stale = True
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
        _ignore_other_routes(self._socket)
        self._socket.bind((0, _GROUPS))

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    def addresses(self) -> list[HostAddress]:
        return [
            HostAddress(ip, attached, link[0], link[1] and is_usable)
            for (index, ip, attached), is_usable in self._addresses.items()
            if (link := self._links.get(index)) and link[0] not in self._devices
        ]

    def update(self) -> bool:
        """Take the news. Return whether any may be about the device, its routes or the rules."""
        notices = list(self._notices())
        if self._is_stale:
            self._read_all()
            return True
        concerns = [self._note(message) for message in _parse(notices)]
        return any(concerns)

    def _notices(self) -> Iterator[bytes]:
        for _ in range(_READS_PER_CALL):
            try:
                yield self._socket.recv(_READ_BYTES)
            except BlockingIOError:
                return
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                self._is_stale = True

    def _read_all(self) -> None:
        messages = list(_parse([*_dump(_GETLINK), *_dump(_GETADDR)]))
        # A dump that a change interrupted may lack entries, so it only adds, and is done again.
        self._is_stale = any(each["header"]["flags"] & _DUMP_INTERRUPTED for each in messages)
        if not self._is_stale:
            self._links, self._addresses = {}, {}
        for message in messages:
            self._note(message)

    def _note(self, message: Any) -> bool:
        kind = message["header"]["type"]
        if kind not in (_NEWLINK, _DELLINK, _NEWADDR, _DELADDR):
            return True
        index = message["index"]
        was_device = self._is_device(index)
        # Bridges tell of their ports in link messages too, with a family of their own.
        if kind == _NEWLINK and not message["family"]:
            self._links[index] = message.get("IFLA_IFNAME"), bool(message["flags"] & _IFF_RUNNING)
        elif kind == _DELLINK and not message["family"]:
            self._links.pop(index, None)
        elif kind in (_NEWADDR, _DELADDR) and message["family"] in FAMILIES.values():
            peer = message.get("IFA_ADDRESS") or message.get("IFA_LOCAL")
            ip = ipaddress.ip_address(message.get("IFA_LOCAL") or peer)
            entry = index, ip, ipaddress.ip_network((peer, message["prefixlen"]), strict=False)
            if kind == _DELADDR:
                self._addresses.pop(entry, None)
            else:
                self._addresses[entry] = not message["flags"] & _IFA_F_TENTATIVE
        return was_device or self._is_device(index)

    def _is_device(self, index: int) -> bool:
        return index in self._links and self._links[index][0] in self._devices


def _parse(datagrams: list[bytes]) -> Iterator[Any]:
    from pyroute2.netlink.rtnl.marshal import MarshalRtnl  # slow to load

    marshal = MarshalRtnl()
    for datagram in datagrams:
        yield from marshal.parse(datagram)


def _dump(kind: int) -> list[bytes]:
    """Read a dump before parsing any of it, which leaves changes little time to interrupt it."""
    body = bytes(16 if kind == _GETLINK else 8)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as sock:
        sock.send(_HEADER.pack(_HEADER.size + len(body), kind, _DUMP_REQUEST, 0, 0) + body)
        datagrams = [sock.recv(_READ_BYTES)]
        while _last_kind(datagrams[-1]) not in _LAST_OF_DUMP:
            datagrams.append(sock.recv(_READ_BYTES))
    return datagrams


def _last_kind(datagram: bytes) -> int:
    at = kind = 0
    while at < len(datagram):
        length, kind, *_ = _HEADER.unpack_from(datagram, at)
        at += length + -length % 4
    return kind


def _ignore_other_routes(sock: socket.socket) -> None:
    """Have the kernel drop notices of others' routes, of which a router can have millions."""
    load_short, load_byte, jump_if_equal, keep_bytes = 0x28, 0x30, 0x15, 0x06
    type_at, protocol_at = 4, _HEADER.size + 5
    program = [
        (load_short, 0, 0, type_at),
        (jump_if_equal, 1, 0, socket.htons(_NEWROUTE)),
        (jump_if_equal, 0, 2, socket.htons(_DELROUTE)),
        (load_byte, 0, 0, protocol_at),
        (jump_if_equal, 0, 1, PROTOCOL),
        (keep_bytes, 0, 0, _READ_BYTES),
        (keep_bytes, 0, 0, 0),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
    pointer = struct.pack("HP", len(program), ctypes.addressof(code))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, pointer)
