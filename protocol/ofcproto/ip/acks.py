"""Finds the TCP acknowledgements that a later one makes needless, as CAKE's ack-filter does.

A small packet costs the processors nearly as much as a large one, and on a link that is slow in one
direction, acknowledgements alone can fill it.
"""

import struct

from ofcproto.ip.headers import IP_AT, Headers
from ofcproto.model.ip import IPV6_BIT, TCP
from ofcproto.wire.packets import serial_gap

_ACK_FLAG = 0x10
# By the length of the TCP header: no options, two no-operations and a timestamp, or that followed
# by two more and one to three SACK blocks.
_TIMESTAMP = b"\x01\x01\x08\x0a"
_PLAIN_OPTIONS = {20: b"", 32: _TIMESTAMP} | {
    36 + size: _TIMESTAMP + bytes([1, 1, 5, 2 + size]) for size in (8, 16, 24)
}
_BLOCK = struct.Struct("!II")


def is_plain_ack(packet: bytes, headers: Headers) -> bool:
    """Whether it has no data, no other flag, and no unusual option."""
    at = headers.transport_at
    length = len(packet) - at
    return (
        length in _PLAIN_OPTIONS
        and headers.protocol == TCP
        and headers.fragment_id is None
        and packet[at + 12 : at + 14] == bytes([length << 2, _ACK_FLAG])
        and packet[at + 20 : at + 24] + packet[at + 32 : at + 36] == _PLAIN_OPTIONS[length]
    )


def supersedes(ack: bytes, headers: Headers, earlier: bytes) -> bool:
    """Whether a plain acknowledgement says all that the `earlier` packet does. A duplicate without
    SACK blocks tells of a loss by its number alone, and so supersedes nothing."""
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
        slice(at + 32, at + 36),
    )
    if len(ack) != len(earlier) or any(ack[part] != earlier[part] for part in same):
        return False
    base = int.from_bytes(earlier[at + 8 : at + 12])
    advance = serial_gap(int.from_bytes(ack[at + 8 : at + 12]), base, 32)
    old, new = (_blocks(each[at + 36 :], base) for each in (earlier, ack))
    if not old:
        return advance > 0
    # A first block that is acknowledged twice reports a duplicate (RFC 2883), and is not repeated.
    if advance < 0 or _covers([(-(1 << 31), 0), *old[1:]], old[0]):
        return False
    return all(_covers([(0, advance), *new], block) for block in old)


def _blocks(option: bytes, base: int) -> list[tuple[int, int]]:
    pairs = _BLOCK.iter_unpack(option)
    return [(serial_gap(start, base, 32), serial_gap(end, base, 32)) for start, end in pairs]


def _covers(blocks: list[tuple[int, int]], block: tuple[int, int]) -> bool:
    return any(start <= block[0] and block[1] <= end for start, end in blocks)
