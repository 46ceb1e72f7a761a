"""Trains: packets of one size, back to back in one buffer.

Python is fast enough only when it works on a train at a time, so headers are read and written
as columns, with strided slices.
"""

import struct
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple, TypeVar

from ofcproto.errors import PacketError
from ofcproto.limits import MAX_PACKET_BYTES
from ofcproto.wire.packets import BUNDLE, DATA, END_MARKER, FRAGMENT, HEADER, MIN_DATA_BYTES, SEALED

# A few system calls' worth. Longer trains would outgrow a core's cache.
MAX_PACKETS = 256
_MAX_CALLS = 4
# Copying a longer train to join it costs more than the system call that it may save.
_JOINED_BYTES = 50_000

_CIRCUIT = struct.Struct("!2xI")
_SEQUENCE_AT = 6
_RAMP = bytes(range(256))

Destination = TypeVar("Destination", bound=Hashable)


class Train(NamedTuple):
    """`data` is a whole number of packets of `size` bytes."""

    data: bytes
    size: int

    @classmethod
    def single(cls, packet: bytes) -> "Train":
        return cls(packet, len(packet))

    @property
    def packets(self) -> int:
        return len(self.data) // self.size if self.size else 1

    @property
    def kind(self) -> int:
        """The first byte of the first packet, or -1 if it is empty."""
        return self.data[0] if self.data else -1

    @property
    def circuit(self) -> int:
        return int.from_bytes(self.data[2:6])


class Unfragmented(Train):
    """A size check. If its packet is too large, the host must drop it and not fragment it."""

    __slots__ = ()


class ShortLived(Train):
    """One packet that must pass this host's NAT, and expire at the next router."""

    __slots__ = ()


class Jumbo(Train):
    """One large IP packet under one head, in place of the train of its fragments.

    It counts as that train everywhere, but cannot be cut, and is sealed as one bundle.
    """

    __slots__ = ()

    @property
    def kind(self) -> int:
        return DATA


@lru_cache(maxsize=256)
def longest(size: int, max_packets: int = MAX_PACKETS) -> int:
    """The most packets worth handling as one train."""
    return min(max_packets, _MAX_CALLS * (MAX_PACKET_BYTES // size))


@lru_cache(maxsize=1024)
def layout(packet: str, count: int, order: str = "!") -> struct.Struct:
    """A Struct that splits or joins a whole train in one call, given one packet's format."""
    return struct.Struct(order + packet * count)


def split(data: bytes, size: int) -> list[Train]:
    """Cut what a socket read into trains, and single other packets. Order is kept.

    A train has sealed packets, parts of bundles, fragments, or any circuits' data with equal flags.
    The last packet of `data` may be shorter than `size`.
    """
    if len(data) <= size or size == 0:
        return [Train(data, len(data))]
    count, rest = divmod(len(data), size)
    if rest:
        return [*split(data[:-rest], size), Train.single(data[-rest:])]
    kinds = data[::size]
    if kinds.count(kinds[0]) < count:
        return [train for part in _cut_at_changes(data, size, kinds) for train in split(part, size)]
    if size < MIN_DATA_BYTES or kinds[0] not in (DATA, SEALED, BUNDLE, FRAGMENT):
        return [Train(data[at : at + size], size) for at in range(0, len(data), size)]
    if kinds[0] == DATA:
        flags, ends = data[1::size], data[size - 1 :: size]
        if not flags.count(flags[0]) == ends.count(ends[0]) == count:
            keys = zip(flags, ends, strict=True)
            return [Train(part, size) for part in _cut_at_changes(data, size, keys)]
    return [Train(data, size)]


def _cut_at_changes(data: bytes, size: int, keys: Iterable[Hashable]) -> list[bytes]:
    """Cut between any two packets whose keys differ."""
    ends = accumulate([size * len(list(alike)) for _, alike in groupby(keys)], initial=0)
    return [data[start:end] for start, end in pairwise(ends)]


def circuits(train: Train) -> tuple[int, ...]:
    """The circuit of each packet, or just one if they all agree."""
    data, size = train
    count = len(data) // size
    if (
        count == 1
        or type(train) is Jumbo
        or (
            data[5::size].count(data[5]) == data[4::size].count(data[4]) == count
            and data[3::size].count(data[3]) == data[2::size].count(data[2]) == count
        )
    ):
        return _CIRCUIT.unpack_from(data)
    return layout(f"2xI{size - 6}x", count).unpack(data)


def sort(train: Train, keys: Sequence[Hashable]) -> list[Train]:
    """Group a train's packets into one train for each key. `keys` has one key for each packet."""
    if keys.count(keys[0]) == len(keys):
        return [train]
    groups: dict[Hashable, list[bytes]] = defaultdict(list)
    for key, packet in zip(
        keys, layout(f"{train.size}s", len(keys)).unpack(train.data), strict=True
    ):
        groups[key].append(packet)
    return [Train(b"".join(group), train.size) for group in groups.values()]


def by_circuit(train: Train) -> list[Train]:
    return [train] if len(train.data) == train.size else sort(train, circuits(train))


def by_session(train: Train) -> list[Train]:
    """Split a train of sealed packets by the session id in bytes 1 to 3."""
    data, size = train
    count = train.packets
    if count == 1 or (
        data[1::size].count(data[1]) == data[2::size].count(data[2]) == count
        and data[3::size].count(data[3]) == count
    ):
        return [train]
    return sort(train, layout(f"x3s{size - 4}x", count).unpack(data))


def join(outbox: Iterable[tuple[Destination, Train]]) -> list[tuple[Destination, Train]]:
    """Join the short trains of one packet size that follow each other to one destination."""
    batches: list[tuple[Destination, int, Train, list[bytes]]] = []
    latest: dict[Destination, tuple[Destination, int, Train, list[bytes]]] = {}
    for destination, train in outbox:
        data, size, batch = train.data, train.size, latest.get(destination)
        is_alike = batch and batch[1] == size and type(batch[2]) is type(train)
        if batch and is_alike and len(data) < _JOINED_BYTES:
            batch[3].append(data)
        else:
            latest[destination] = batch = (destination, size, train, [data])
            batches.append(batch)
    return [
        (to, first if len(parts) == 1 else type(first)(b"".join(parts), size))
        for to, size, first, parts in batches
    ]


def check_data(train: Train, packet_size: int) -> None:
    """Check a train from `split`. Its packets are alike, so checking the first is enough."""
    if not MIN_DATA_BYTES <= train.size <= packet_size or train.data[train.size - 1] != END_MARKER:
        raise PacketError


def data_packet(circuit: int, sequence: int, payload: bytes, flags: int = 0) -> bytes:
    return HEADER.pack(DATA, flags, circuit, sequence & 0xFFFF_FFFF) + payload + bytes([END_MARKER])


def _sequence_columns(first: int, count: int) -> list[bytes]:
    """The four bytes of sequence numbers that count up, each as a column."""
    low = first & 0xFF
    if low + count > 256:
        head, tail = (first, 256 - low), (first + 256 - low, count - 256 + low)
        return list(map(bytes.__add__, _sequence_columns(*head), _sequence_columns(*tail)))
    high = (first >> 8 & 0xFF_FFFF).to_bytes(3)
    return [high[:1] * count, high[1:2] * count, high[2:] * count, _RAMP[low : low + count]]


def repeat(packet: bytes, first_sequence: int, count: int) -> Train:
    """Copies of one data packet, numbered in order."""
    size = len(packet)
    data = bytearray(packet) * count
    for at, column in enumerate(_sequence_columns(first_sequence, count), _SEQUENCE_AT):
        data[at::size] = column
    return Train(bytes(data), size)


def sequences(train: Train) -> list[tuple[int, int]]:
    """The sequence numbers of one circuit's train, as (first, count) ranges."""
    data, size = train
    count, first = len(data) // size, HEADER.unpack_from(data)[3]
    places = range(_SEQUENCE_AT, HEADER.size)
    if count == 1 or [data[at::size] for at in places] == _sequence_columns(first, count):
        return [(first, count)]
    ranges = [(first, 0)]
    for number in layout(f"{_SEQUENCE_AT}xI{size - HEADER.size}x", count).unpack(data):
        start, length = ranges[-1]
        if number == start + length:
            ranges[-1] = (start, length + 1)
        else:
            ranges.append((number, 1))
    return ranges
