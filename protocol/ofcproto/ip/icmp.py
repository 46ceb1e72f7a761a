"""Reads ICMP, and answers a packet that cannot be delivered, by RFC 1812 and RFC 4443."""

import struct

from ofcproto.ip.headers import IP_AT, Headers, checksum, renew_ipv4_checksum
from ofcproto.model.ip import ICMP, ICMPV6, IPV6_BIT, WITH_PORTS, address_of

_HOP_LIMIT = 64
# An answer quotes as much of the packet as fits in the least MTU of its family.
_QUOTED_BYTES = {4: 576 - 28, 6: 1280 - 48}
_HOST_UNREACHABLE = bytes([3, 1])
_ADDRESS_UNREACHABLE = bytes([1, 3])
_ICMP_ERRORS = (3, 4, 5, 11, 12)
_FIRST_ICMPV6_QUERY = 128
_ECHOES = {ICMP: (8, 0), ICMPV6: (128, 129)}
"""The types of a request and of its reply."""
# What an error must quote: the protocol and addresses, and then the ports or an echo's id.
_QUOTED = {ICMP: struct.Struct("!9xB2x4s4s"), ICMPV6: struct.Struct("!6xBx16s16s")}
_QUOTED_TRANSPORT = struct.Struct("!HHH")


def unreachable(packet: bytes, headers: Headers) -> bytes | None:
    """The answer, or None where there must be none.

    It comes from the packet's destination, since Linux drops what arrives from its own address.
    """
    source, to = address_of(headers.source), address_of(headers.destination)
    if not headers.transport_at or _is_error(packet, headers):
        return None
    if any(each.is_multicast or each.is_unspecified for each in (source, to)):
        return None
    rest = bytes(4) + packet[IP_AT : IP_AT + _QUOTED_BYTES[source.version]]
    length, ends = 4 + len(rest), to.packed + source.packed
    if headers.source >= IPV6_BIT:
        kind, pseudo_header = _ADDRESS_UNREACHABLE, int.from_bytes(ends) + length + ICMPV6
        head = bytearray(IP_AT) + struct.pack("!IHBB", 6 << 28, length, ICMPV6, _HOP_LIMIT) + ends
    else:
        kind, pseudo_header = _HOST_UNREACHABLE, 0
        head = bytearray(IP_AT) + struct.pack("!BxH4xBB2x", 0x45, 20 + length, _HOP_LIMIT, ICMP)
        head += ends
        renew_ipv4_checksum(head)
    return bytes(head) + kind + checksum(kind + rest, pseudo_header) + rest


def _is_error(packet: bytes, headers: Headers) -> bool:
    if headers.protocol not in (ICMP, ICMPV6):
        return False
    if headers.transport_at == len(packet):
        return True
    kind = packet[headers.transport_at]
    return kind in _ICMP_ERRORS if headers.protocol == ICMP else kind < _FIRST_ICMPV6_QUERY


def echo_id(packet: bytes, headers: Headers, is_reply: bool) -> int | None:
    """The identifier in an ICMP packet, if it is that kind of echo."""
    at = headers.transport_at
    if at and at + 8 <= len(packet) and packet[at] == _ECHOES[headers.protocol][is_reply]:
        return int.from_bytes(packet[at + 4 : at + 6])
    return None


def quoted(packet: bytes, headers: Headers) -> tuple[int, ...] | None:
    """The addresses, protocol and ports of the packet that an ICMP error is about.

    An echo's identifier stands in the place of the destination port.
    """
    at, layout = headers.transport_at + 8, _QUOTED.get(headers.protocol)
    if not (layout and headers.transport_at and _is_error(packet, headers)):
        return None
    try:
        protocol, source, to = layout.unpack_from(packet, at)
        at += 4 * (packet[at] & 15) if headers.protocol == ICMP else layout.size
        first, second, third = _QUOTED_TRANSPORT.unpack_from(packet, at)
    except struct.error:
        return None
    family = IPV6_BIT if headers.protocol == ICMPV6 else 0
    ports = (first, second) if protocol in WITH_PORTS else (0, third if protocol in _ECHOES else 0)
    return int.from_bytes(source) | family, int.from_bytes(to) | family, protocol, *ports
