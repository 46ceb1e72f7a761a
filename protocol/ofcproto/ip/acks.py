"""Finds the TCP acknowledgements that a later one makes needless, as CAKE's ack-filter does.

A small packet costs the processors nearly as much as a large one, and on a link that is slow in one
direction, acknowledgements alone can fill it.
"""

from ofcproto.ip.headers import IP_AT, Headers
from ofcproto.model.ip import IPV6_BIT, TCP
from ofcproto.wire.packets import serial_gap

_ACK_FLAG = 0x10
# By the length of the TCP header: no options, or two no-operations and a timestamp.
_PLAIN_OPTIONS = {20: b"", 32: b"\x01\x01\x08\x0a"}


def is_plain_ack(packet: bytes, headers: Headers) -> bool:
    """Whether it has no data, no SACK, and no other flag."""
    at = headers.transport_at
    length = len(packet) - at
    return (
        length in _PLAIN_OPTIONS
        and headers.protocol == TCP
        and headers.fragment_id is None
        and packet[at + 12 : at + 14] == bytes([length << 2, _ACK_FLAG])
        and packet[at + 20 : at + 24] == _PLAIN_OPTIONS[length]
    )


def supersedes(ack: bytes, headers: Headers, earlier: bytes) -> bool:
    """Whether a plain acknowledgement says all that the `earlier` packet does. A duplicate, which
    tells of a loss, supersedes nothing."""
    at = headers.transport_at
    # All but the lengths, the id, the checksums, the number, the window and the timestamp.
    addresses_at = IP_AT + (12 if headers.source < IPV6_BIT else 8)
    protocol_at = IP_AT + (9 if headers.source < IPV6_BIT else 6)
    same = (
        slice(IP_AT, IP_AT + 2),
        slice(protocol_at, protocol_at + 1),
        slice(addresses_at, at + 8),
        slice(at + 12, at + 14),
        slice(at + 20, at + 24),
    )
    if len(ack) != len(earlier) or any(ack[part] != earlier[part] for part in same):
        return False
    number = slice(at + 8, at + 12)
    return serial_gap(int.from_bytes(ack[number]), int.from_bytes(earlier[number]), 32) > 0
