"""Cuts packets that are too large for a link's path into fragments, and joins them again."""

import struct
from collections.abc import Iterator
from itertools import groupby

from ofcproto.errors import PacketError
from ofcproto.wire import trains
from ofcproto.wire.packets import FRAGMENT
from ofcproto.wire.reassembly import Reassembly
from ofcproto.wire.trains import Train

# The type, the fragment's index, the count of fragments, the packet's size and its number.
_HEADER = struct.Struct("!BBBHI")


def plan(size: int, limit: int) -> tuple[int, int]:
    """The count and the size of one packet's fragments. They are equal, so they form a train."""
    count = -(-size // (limit - _HEADER.size))
    return count, _HEADER.size + -(-size // count)


def cut(train: Train, limit: int, first_number: int) -> Train:
    data, size = train
    count, fragment_size = plan(size, limit)
    share, parts = fragment_size - _HEADER.size, []
    for number, start in enumerate(range(0, len(data), size), first_number):
        padded = data[start : start + size].ljust(count * share, b"\0")
        for index in range(count):
            parts.append(_HEADER.pack(FRAGMENT, index, count, size, number & 0xFFFF_FFFF))
            parts.append(padded[index * share : (index + 1) * share])
    return Train(b"".join(parts), fragment_size)


def join(train: Train, unfinished: Reassembly, now: float) -> list[Train]:
    """Take fragments, in any order, and return the packets that they complete."""
    joined = []
    for size, packets in groupby(_whole_packets(train, unfinished, now), len):
        joined += trains.split(b"".join(packets), size)
    return joined


def _whole_packets(train: Train, unfinished: Reassembly, now: float) -> Iterator[bytes]:
    data, step = train
    if (share := step - _HEADER.size) <= 0:
        raise PacketError
    for at in range(0, len(data), step):
        _, index, count, size, number = _HEADER.unpack_from(data, at)
        if index >= count or share != -(-size // count):
            raise PacketError
        fragment = data[at + _HEADER.size : at + step]
        if whole := unfinished.add((number, count, size), count, index, [fragment], now):
            yield b"".join(whole)[:size]
