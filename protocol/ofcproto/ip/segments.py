"""Makes smaller TCP packets out of a large one. Their checksums are left to the far kernel."""

from collections.abc import Iterable

from ofcproto.errors import PacketError
from ofcproto.ip.headers import (
    IP_AT,
    NEEDS_CHECKSUM,
    TCP_CHECKSUM_AT,
    VIRTIO,
    Headers,
    parse,
    payload_at,
    renew_ipv4_checksum,
)
from ofcproto.model.ip import IPV6_BIT, TCP

_FIN_AND_PUSH = 0x09
_WINDOW_REDUCED = 0x80


def cut(packet: bytes, headers: Headers, max_bytes: float) -> list[bytes]:
    """Cut a large packet into some with about `max_bytes` of payload, and at least a segment."""
    if not (size := headers.segment_bytes):
        return [packet]
    step = size * max(1, int(min(max_bytes, len(packet) + size) // size))
    starts = range(payload_at(packet, headers.transport_at), len(packet), step)
    if len(starts) <= 1:
        return [packet]
    return [_part(packet, headers, start, min(start + step, len(packet))) for start in starts]


def salvage(packet: bytes, intact: Iterable[tuple[int, int]]) -> list[bytes]:
    """The whole segments of a large packet that has holes. `intact` are its ranges, in order."""
    ranges = list(intact)
    try:
        headers = parse(packet)
    except PacketError:
        return []
    if not (size := headers.segment_bytes):
        return []
    first = payload_at(packet, headers.transport_at)
    if ranges[0][0] or ranges[0][1] < first:
        return []
    parts = []
    for start, end in ranges:
        start = max(first, start + (first - start) % size)
        if end < len(packet):
            end -= (end - first) % size
        if start < end:
            parts.append(_part(packet, headers, start, end))
    return parts


def _part(packet: bytes, headers: Headers, start: int, end: int) -> bytes:
    """A packet that carries `packet[start:end]`, which starts at the start of a segment."""
    tcp_at, size = headers.transport_at, headers.segment_bytes
    first = payload_at(packet, tcp_at)
    head, length = bytearray(packet[:first]), first + end - start
    segmentation = (packet[1], first - IP_AT, size) if end - start > size else (0, 0, 0)
    VIRTIO.pack_into(head, 0, NEEDS_CHECKSUM, *segmentation, tcp_at - IP_AT, TCP_CHECKSUM_AT)
    if headers.source < IPV6_BIT:
        _set(head, IP_AT + 2, 2, length - IP_AT)
        _add(head, IP_AT + 4, 2, (start - first) // size)
        renew_ipv4_checksum(head)
    else:
        _set(head, IP_AT + 4, 2, length - IP_AT - 40)
    _add(head, tcp_at + 4, 4, start - first)
    if start > first:
        head[tcp_at + 13] &= ~_WINDOW_REDUCED
    if end < len(packet):
        head[tcp_at + 13] &= ~_FIN_AND_PUSH
    # The kernel expects to find the sum of the pseudo-header where the checksum will go.
    total = headers.source % IPV6_BIT + headers.destination % IPV6_BIT + TCP + length - tcp_at
    _set(head, tcp_at + TCP_CHECKSUM_AT, 2, total % 0xFFFF or 0xFFFF)
    return b"".join((head, memoryview(packet)[start:end]))


def _set(head: bytearray, at: int, size: int, value: int) -> None:
    head[at : at + size] = value.to_bytes(size)


def _add(head: bytearray, at: int, size: int, amount: int) -> None:
    _set(head, at, size, (int.from_bytes(head[at : at + size]) + amount) % (1 << 8 * size))
