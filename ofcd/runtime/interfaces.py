"""This host's addresses with their subnets. pyroute2 cannot be called on a running event loop."""

import array
import fcntl
import socket
import struct
from contextlib import suppress
from ipaddress import IPv4Interface, IPv6Interface
from pathlib import Path

_SIOCGIFCONF, _SIOCGIFNETMASK = 0x8912, 0x891B
# A struct ifreq, and where its IPv4 address is.
_ENTRY_BYTES = struct.calcsize("16s2LH3B0L")
_ADDRESS = slice(20, 24)
_MAX_ENTRIES = 1024


def host_interfaces() -> list[IPv4Interface | IPv6Interface]:
    """Only Linux lists any."""
    found: list[IPv4Interface | IPv6Interface] = []
    with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as sock:
        entries = array.array("B", bytes(_ENTRY_BYTES * _MAX_ENTRIES))
        request = struct.pack("iP", len(entries), entries.buffer_info()[0])
        size = struct.unpack("iP", fcntl.ioctl(sock, _SIOCGIFCONF, request))[0]
        for at in range(0, size, _ENTRY_BYTES):
            entry = entries[at : at + _ENTRY_BYTES].tobytes()
            mask = fcntl.ioctl(sock, _SIOCGIFNETMASK, entry)[_ADDRESS]
            found.append(IPv4Interface((entry[_ADDRESS], socket.inet_ntoa(mask))))
    with suppress(OSError):
        rows = map(bytes.split, Path("/proc/net/if_inet6").read_bytes().splitlines())
        found += (IPv6Interface((int(row[0], 16), int(row[2], 16))) for row in rows)
    return found
