"""What a channel puts in data packets, and its acknowledgements. See protocol/channels.md."""

import enum
import itertools
import struct
from collections.abc import Iterable, Iterator
from itertools import groupby, repeat
from operator import eq, sub
from typing import Annotated, NamedTuple

import msgspec
from zlib_ng.zlib_ng import crc32  # zlib's, but five times as fast

from ofcproto.errors import PacketError
from ofcproto.wire.packets import ACK, DATA, END_MARKER, REVERSE, pack, serial_gap, unpack
from ofcproto.wire.trains import Train, layout

_STARTS = (bytes([DATA, 0]), bytes([DATA, REVERSE]))
# Circuit, sequence number, kind, stream and offset. The CRC covers these and the data.
_HEAD = struct.Struct("!IIBIQ")
_TAIL = struct.Struct("<IB")
OVERHEAD_BYTES = 2 + _HEAD.size + _TAIL.size
_MASK = 0xFFFF_FFFF
# The CRC-32 of anything that is followed by its own CRC-32.
_RESIDUE = 0x2144DF1C
_ACK_HEAD = struct.Struct("!BBI")
_FAREWELL_BYTES = 300


class Kind(enum.IntEnum):
    """What a frame means. protocol/channels.md has the table."""

    BYTES = 0
    OPEN = 1
    END = 2
    WINDOW = 3
    STOP = 4
    RESET = 5
    PREFERENCE = 6
    DATAGRAM = 7
    PACKET = 8


UNRELIABLE = frozenset({Kind.DATAGRAM, Kind.PACKET})
"""The kinds that are neither acknowledged nor sent again."""
_SPANNING = frozenset({Kind.BYTES, Kind.PACKET})


class Frame(NamedTuple):
    """A channel's unit of data or control. One of BYTES or PACKET may span many packets."""

    kind: int
    stream: int
    offset: int = 0
    data: bytes = b""


def clip(text: str, most: int) -> bytes:
    """At most so many bytes of UTF-8, in whole characters."""
    return text.encode(errors="replace")[:most].decode(errors="ignore").encode()


def encode(frame: Frame, circuit: int, reverse: bool, sequence: int, room: int) -> list[Train]:
    """Cut a frame into packets of `room` bytes of data: a train, and perhaps a short packet."""
    kind, stream, offset, data = frame
    whole, rest = divmod(len(data), room)
    bodies = layout(f"{room}s", whole).unpack_from(data)
    if rest or not whole:
        bodies += (data[whole * room :],)
    count, first = len(bodies), sequence & _MASK
    numbers: Iterable[int] = range(first, first + count)
    if first + count > _MASK:
        numbers = (number & _MASK for number in numbers)
    offsets = range(offset, offset + count * room, room)
    heads = list(map(_HEAD.pack, repeat(circuit), numbers, repeat(kind), repeat(stream), offsets))
    parts = [_STARTS[reverse]] * (4 * count)
    parts[1::4], parts[2::4] = heads, bodies
    parts[3::4] = map(_TAIL.pack, map(crc32, bodies, map(crc32, heads)), repeat(END_MARKER))
    trains = [Train(b"".join(parts[: 4 * whole]), room + OVERHEAD_BYTES)] if whole else []
    return [*trains, Train.single(b"".join(parts[-4:]))] if count > whole else trains


def decode(run: Train) -> Iterator[tuple[int, int, Frame]]:
    """Yield (first sequence number, packets, frame).

    Consecutive packets of one stream are joined into one frame. Those with a bad CRC are skipped.
    """
    data, size = run
    if size < OVERHEAD_BYTES:
        raise PacketError
    room, count = size - OVERHEAD_BYTES, len(data) // size
    parts = layout(f"2x{_HEAD.size}s{room}sIx", count, "<").unpack(data)
    bodies = parts[1::3]
    intact = map(eq, map(crc32, bodies, map(crc32, parts[::3])), parts[2::3])
    fields = layout(f"6xIBIQ{room + _TAIL.size}x", count).unpack(data)
    # Counted back to the start of the run, the packets of one frame have the same numbers.
    sequences = map(sub, fields[::4], range(count))
    offsets = map(sub, fields[3::4], itertools.count(0, room))
    keys = zip(intact, fields[1::4], fields[2::4], sequences, offsets, strict=True)
    end = 0
    for (is_intact, kind, stream, _, _), alike in groupby(keys):
        start, end = end, end + len(list(alike))
        step = end - start if room and kind in _SPANNING else 1
        for at in range(start, end, step) if is_intact else ():
            frame = Frame(kind, stream, fields[4 * at + 3], b"".join(bodies[at : at + step]))
            yield fields[4 * at], step, frame


class _AckBody(msgspec.Struct, array_like=True):
    steps: list[Annotated[int, msgspec.Meta(ge=0, lt=1 << 32)]]
    farewell: str | None = None


class Ack(NamedTuple):
    """An acknowledgement of one subflow's packets, which may also close the channel."""

    ranges: list[tuple[int, int]]
    """The start and end of ranges of sequence numbers, in order and not wrapped."""
    farewell: str | None = None
    """Set if the sender has closed the channel: why, or empty if all is well."""

    def encode(self, circuit: int, reverse: bool) -> bytes:
        edges = [edge for span in self.ranges for edge in span]
        steps = [(b - a) & _MASK for a, b in zip([0, *edges], edges, strict=False)]
        farewell = self.farewell and clip(self.farewell, _FAREWELL_BYTES).decode()
        packet = _ACK_HEAD.pack(ACK, REVERSE * reverse, circuit) + pack([steps, farewell])
        return packet + crc32(packet[2:]).to_bytes(4, "little")

    @classmethod
    def decode(cls, packet: bytes, next_sequence: int) -> "Ack":
        """`next_sequence` is that of the reader's next packet, to unwrap the numbers by."""
        if len(packet) < _ACK_HEAD.size + 4 or crc32(packet[2:]) != _RESIDUE:
            raise PacketError
        body: _AckBody = unpack(packet[_ACK_HEAD.size : -4], _AckBody)
        edges: list[int] = []
        for step in body.steps:
            edges.append(
                edges[-1] + step if edges else next_sequence + serial_gap(step, next_sequence, 32)
            )
        if len(edges) % 2 or (edges and edges[-1] > next_sequence):
            raise PacketError
        return cls(list(zip(edges[::2], edges[1::2], strict=True)), body.farewell)
