"""Reads and checks the headers of an IP packet.

Everywhere in this package, a packet is as the device gives it: a virtio header, and then IP. The
virtio header may say that the checksum is still to be filled in, and that the packet is a large
TCP packet which stands for several segments. The far kernel acts on it, so it is checked here.
"""

import struct
from typing import NamedTuple

from ofcproto.errors import PacketError
from ofcproto.model.ip import IPV6_BIT, TCP, WITH_PORTS

# Flags, kind of segmentation, length of the headers, segment size, and where the checksum starts
# and goes.
VIRTIO = struct.Struct("<BBHHHH")
IP_AT = VIRTIO.size
MAX_BYTES = IP_AT + 40 + 65_535
NEEDS_CHECKSUM = 1
_CHECKSUM_IS_VALID = 2
SEGMENTATION = {4: 1, 6: 4}
"""The virtio header's code for TCP, by IP version."""
TCP_CHECKSUM_AT = 16
# Linux sends no smaller segments. It bounds the work that one large packet can cause.
_MIN_SEGMENT_BYTES = 8

_IPV4 = struct.Struct("!BBHHHxBxxII")
_IPV6 = struct.Struct("!HxxHBx16s16s")
_PORTS = struct.Struct("!HH")
_FRAGMENT = struct.Struct("!BxHI")
_FRAGMENT_HEADER = 44
# Hop-by-hop options, routing and destination options.
_SKIPPED_HEADERS = (0, 43, 60)
_MAX_EXTENSIONS = 8
_CONGESTION_EXPERIENCED = 3


class Headers(NamedTuple):
    """What a packet's headers say. Addresses are numbers, as `model.ip.number_of` gives them."""

    source: int
    destination: int
    protocol: int
    source_port: int
    """Both ports are 0 if the packet has none."""
    destination_port: int
    dscp: int
    transport_at: int
    """Where the IP headers end. It is 0 in a fragment other than the first."""
    fragment_id: int | None
    segment_bytes: int
    """Of each segment's payload in a large TCP packet, and otherwise 0."""


def parse(packet: bytes) -> Headers:
    """Raise PacketError unless the headers are whole, and agree with each other and the length."""
    try:
        return _parse(packet)
    except (struct.error, IndexError):
        raise PacketError from None


def _parse(packet: bytes) -> Headers:
    flags, segmentation, header_bytes, segment_bytes, sum_from, sum_at = VIRTIO.unpack_from(packet)
    version, size = packet[IP_AT] >> 4, len(packet)
    if version == 4:
        first, tos, length, number, place, protocol, source, to = _IPV4.unpack_from(packet, IP_AT)
        at = IP_AT + 4 * (first & 15)
        if at < IP_AT + _IPV4.size or IP_AT + length != size:
            raise PacketError
        fragment_id, is_first = number if place & 0x3FFF else None, not place & 0x1FFF
    elif version == 6:
        first, length, protocol, source, to = _IPV6.unpack_from(packet, IP_AT)
        if IP_AT + _IPV6.size + length != size:
            raise PacketError
        source, to = int.from_bytes(source) | IPV6_BIT, int.from_bytes(to) | IPV6_BIT
        tos = first >> 4 & 0xFF
        protocol, at, fragment_id, is_first = _skip_extensions(packet, protocol)
    else:
        raise PacketError
    if at > size or flags > NEEDS_CHECKSUM | _CHECKSUM_IS_VALID or IP_AT + header_bytes > size:
        raise PacketError
    # A checksum that went into the IP header could change an address after it has been checked.
    if flags & NEEDS_CHECKSUM and not at <= IP_AT + sum_from <= size - sum_at - 2:
        raise PacketError
    ports = _PORTS.unpack_from(packet, at) if is_first and protocol in WITH_PORTS else (0, 0)
    if protocol == TCP and fragment_id is None and not at + 20 <= payload_at(packet, at) <= size:
        raise PacketError
    if not segmentation:
        segment_bytes = 0
    elif (
        (segmentation, protocol, fragment_id) != (SEGMENTATION[version], TCP, None)
        or segment_bytes < _MIN_SEGMENT_BYTES
        or (flags & NEEDS_CHECKSUM and (IP_AT + sum_from, sum_at) != (at, TCP_CHECKSUM_AT))
    ):
        raise PacketError
    return Headers(
        source, to, protocol, ports[0], ports[1], tos >> 2, at * is_first, fragment_id,
        segment_bytes,
    )  # fmt: skip


def _skip_extensions(packet: bytes, protocol: int) -> tuple[int, int, int | None, bool]:
    """The protocol, where its header is, the fragment's id, and whether it is the first."""
    at, fragment_id = IP_AT + _IPV6.size, None
    for _ in range(_MAX_EXTENSIONS):
        if protocol in _SKIPPED_HEADERS:
            protocol, at = packet[at], at + 8 + 8 * packet[at + 1]
        elif protocol == _FRAGMENT_HEADER:
            protocol, place, fragment_id = _FRAGMENT.unpack_from(packet, at)
            at += _FRAGMENT.size
            if place >> 3:
                return protocol, at, fragment_id, False
        else:
            return protocol, at, fragment_id, True
    raise PacketError


def payload_at(packet: bytes, tcp_at: int) -> int:
    return tcp_at + 4 * (packet[tcp_at + 12] >> 4)


def checksum(data: bytes | bytearray, more: int = 0) -> bytes:
    """The Internet checksum of `data`, and of the 16-bit words in the number `more`."""
    total = (int.from_bytes(data) << 8 * (len(data) % 2)) + more
    return (-total % 0xFFFF).to_bytes(2)


def renew_ipv4_checksum(packet: bytearray) -> None:
    packet[IP_AT + 10 : IP_AT + 12] = bytes(2)
    packet[IP_AT + 10 : IP_AT + 12] = checksum(packet[IP_AT : IP_AT + 4 * (packet[IP_AT] & 15)])


def marked(packet: bytes) -> bytes | None:
    """The packet with ECN's congestion mark, or None if its sender would not understand one."""
    shift = 0 if packet[IP_AT] >> 4 == 4 else 4
    if not packet[IP_AT + 1] >> shift & 3:
        return None
    changed = bytearray(packet)
    changed[IP_AT + 1] |= _CONGESTION_EXPERIENCED << shift
    if not shift:
        renew_ipv4_checksum(changed)
    return bytes(changed)
