"""Answers a packet that cannot be delivered, by the rules of RFC 1812 and RFC 4443."""

import struct

from ofcproto.ip.headers import IP_AT, Headers, checksum, renew_ipv4_checksum
from ofcproto.model.ip import ICMP, ICMPV6, IPV6_BIT, address_of

_HOP_LIMIT = 64
# An answer quotes as much of the packet as fits in the least MTU of its family.
_QUOTED_BYTES = {4: 576 - 28, 6: 1280 - 48}
_HOST_UNREACHABLE = bytes([3, 1])
_ADDRESS_UNREACHABLE = bytes([1, 3])
_ICMP_ERRORS = (3, 4, 5, 11, 12)
_FIRST_ICMPV6_QUERY = 128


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
