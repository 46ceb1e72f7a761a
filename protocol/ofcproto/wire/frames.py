"""What a channel puts in data packets, and its acknowledgements. See protocol/channels.md."""

import enum
import math
import struct
from collections.abc import Sequence
from functools import lru_cache
from itertools import repeat
from typing import Annotated, NamedTuple

import msgspec
from zlib_ng.zlib_ng import crc32  # zlib's, but five times as fast

from ofcproto.errors import PacketError
from ofcproto.wire.escapes import JUMBO_START
from ofcproto.wire.packets import ACK, DATA, END_MARKER, REVERSE, Receipt, pack, serial_gap, unpack
from ofcproto.wire.trains import MAX_PACKETS, Jumbo, Train, layout

_STARTS = (bytes([DATA, 0]), bytes([DATA, REVERSE]))
# Circuit, sequence number, kind, stream and offset. The CRC covers these and the data.
_HEAD = struct.Struct("!IIBIQ")
_HEAD_BITS = 8 * _HEAD.size
_TAIL = struct.Struct("<IB")
OVERHEAD_BYTES = 2 + _HEAD.size + _TAIL.size
_JUMBO_AT = len(JUMBO_START) + _HEAD.size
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
    KEPT_PACKET = 9
    LOOSE_PACKET = 10


UNRELIABLE = frozenset({Kind.DATAGRAM, Kind.PACKET, Kind.KEPT_PACKET, Kind.LOOSE_PACKET})
"""The kinds that the channel itself never sends again."""
_SPANNING = frozenset({Kind.BYTES, Kind.PACKET, Kind.KEPT_PACKET})

PLACE_BITS = 24
"""An IP packet's frame has its length as the stream. The offset is its number, and in these low
bits the place of the frame's data in it."""
NUMBER_BITS = 24
"""A receiver goes by no more of a packet's number than this."""
# In byte 1 of a lean packet. The two bits below them are its kind, less PACKET.
_LEAN, _TCP_CHECKSUM = 0x20, 0x04
# The circuit and the sequence number are followed by the number, and where the checksum starts.
_LEAN_HEAD = struct.Struct("!BBIII")
_VIRTIO = struct.Struct("<BB4xHH")
_CHECKSUM_FLAGS = {6: 0, 16: _TCP_CHECKSUM}


class Frame(NamedTuple):
    """A channel's unit of data or control. One of BYTES or PACKET may span many packets."""

    kind: int
    stream: int
    offset: int = 0
    data: bytes = b""


Decoded = tuple[int, int, Frame]
"""A frame, after the sequence number of its first packet and the count of its packets."""


def clip(text: str, max_bytes: int) -> bytes:
    """At most `max_bytes` of UTF-8, in whole characters."""
    return text.encode(errors="replace")[:max_bytes].decode(errors="ignore").encode()


def encode(
    frame: Frame, circuit: int, reverse: bool, sequence: int, payload_size: int
) -> list[Train]:
    """Cut a frame into a train of full packets, and perhaps a short one."""
    kind, stream, offset, data = frame
    start, (whole, rest), trains = _STARTS[reverse], divmod(len(data), payload_size), []

    def head(index: int) -> bytes:
        return _HEAD.pack(
            circuit, (sequence + index) & _MASK, kind, stream, offset + index * payload_size
        )

    if 1 < whole <= min(MAX_PACKETS, _MASK - (sequence & _MASK)):
        trains.append(_train(start, head(0), data, payload_size))
    elif whole:
        packets = [
            _packet(start, head(n), data[n * payload_size : (n + 1) * payload_size])
            for n in range(whole)
        ]
        trains.append(Train(b"".join(packets), payload_size + OVERHEAD_BYTES))
    if rest or not whole:
        trains.append(Train.single(_packet(start, head(whole), data[whole * payload_size :])))
    return trains


def encode_lean(frame: Frame, circuit: int, sequence: int) -> bytes | None:
    """A whole IP packet, with its virtio header in one byte and no CRC. None if that cannot be."""
    kind, _, offset, data = frame
    virtio_flags, segmentation, sum_from, sum_at = _VIRTIO.unpack_from(data)
    if not virtio_flags & 1:
        sum_from, sum_at = 0, 6
    if segmentation or sum_from > 0xFF or sum_at not in _CHECKSUM_FLAGS:
        return None
    flags, word = _LEAN | _CHECKSUM_FLAGS[sum_at] | kind - Kind.PACKET, offset >> PLACE_BITS << 8
    head = _LEAN_HEAD.pack(DATA, flags, circuit, sequence & _MASK, word & _MASK | sum_from)
    return b"".join((head, data[_VIRTIO.size :], bytes([END_MARKER])))


def _decode_lean(packet: bytes) -> Decoded:
    if len(packet) <= _LEAN_HEAD.size or packet[1] & 3 == 3:
        raise PacketError
    _, flags, _, sequence, word = _LEAN_HEAD.unpack_from(packet)
    checksum = (1, 0, word & 0xFF, 16 if flags & _TCP_CHECKSUM else 6) if word & 0xFF else (0,) * 4
    data = _VIRTIO.pack(*checksum) + packet[_LEAN_HEAD.size : -1]
    return sequence, 1, Frame(Kind.PACKET + (flags & 3), len(data), word >> 8 << PLACE_BITS, data)


def encode_jumbo(frame: Frame, circuit: int, sequence: int, payload_size: int) -> Jumbo:
    """The fast path for a whole, large IP packet. `expand` gives the train that it stands for."""
    _, length, _, data = frame
    size, head = payload_size + OVERHEAD_BYTES, _HEAD.pack(circuit, sequence & _MASK, *frame[:3])
    padding = bytes(-(-length // payload_size) * size - _JUMBO_AT - length)
    return Jumbo(b"".join((JUMBO_START, head, data, padding)), size)


def _decode_jumbo(jumbo: Train) -> Decoded:
    (data, size), count = jumbo, jumbo.packets
    if size <= OVERHEAD_BYTES:
        raise PacketError
    _, sequence, kind, length, offset = _HEAD.unpack_from(data, len(JUMBO_START))
    if (
        kind not in (Kind.PACKET, Kind.KEPT_PACKET)
        or -(-length // (size - OVERHEAD_BYTES)) != count
    ):
        raise PacketError
    return sequence, count, Frame(kind, length, offset, data[_JUMBO_AT : _JUMBO_AT + length])


def expand(jumbo: Train) -> Train:
    sequence, count, frame = _decode_jumbo(jumbo)
    payload_size = jumbo.size - OVERHEAD_BYTES
    padded = frame._replace(data=frame.data.ljust(count * payload_size, b"\0"))
    return encode(padded, jumbo.circuit, False, sequence, payload_size)[0]


def _packet(start: bytes, head: bytes, body: bytes) -> bytes:
    return start + head + body + _TAIL.pack(crc32(body, crc32(head)), END_MARKER)


def _train(start: bytes, head: bytes, data: bytes, payload_size: int) -> Train:
    """The fast path: `_packet` for each full packet of `data`, with no Python code for each."""
    count = len(data) // payload_size
    heads = _heads_from(head, count, payload_size).to_bytes(count * _HEAD.size)
    parts = [start] * (4 * count)
    parts[1::4] = each_head = layout(f"{_HEAD.size}s", count).unpack(heads)
    parts[2::4] = bodies = layout(f"{payload_size}s", count).unpack_from(data)
    parts[3::4] = map(_TAIL.pack, map(crc32, bodies, map(crc32, each_head)), repeat(END_MARKER))
    return Train(b"".join(parts), payload_size + OVERHEAD_BYTES)


def _heads_from(head: bytes, count: int, payload_size: int) -> int:
    """The heads of `count` packets of one frame, end to end, as one number.

    Copies of the first head and the steps from it are added in one operation.
    """
    return int.from_bytes(head * count) + (
        _steps(payload_size) >> _HEAD_BITS * (MAX_PACKETS - count)
    )


@lru_cache(maxsize=16)
def _steps(payload_size: int) -> int:
    return int.from_bytes(
        b"".join([_HEAD.pack(0, n, 0, 0, n * payload_size) for n in range(MAX_PACKETS)])
    )


def decode(train: Train) -> list[Decoded]:
    """The frames in a train. Packets with a bad CRC are skipped."""
    data, size = train
    if type(train) is Jumbo:
        return [_decode_jumbo(train)]
    if data[1] & _LEAN:
        return [_decode_lean(data[at : at + size]) for at in range(0, len(data), size)]
    if size < OVERHEAD_BYTES:
        raise PacketError
    count = len(data) // size
    if count > MAX_PACKETS:
        at = MAX_PACKETS * size
        return decode(Train(data[:at], size)) + decode(Train(data[at:], size))
    if count > 1 and crc32(data) == _crc_if_intact(data[:2], size, count):
        return _decode_train(data, size - OVERHEAD_BYTES, count)
    found = []
    for at in range(0, len(data), size):
        if crc32(covered := data[at + 2 : at + size - 1]) == _RESIDUE:
            _, sequence, kind, stream, offset = _HEAD.unpack_from(covered)
            found.append((sequence, 1, Frame(kind, stream, offset, covered[_HEAD.size : -4])))
    return found


@lru_cache(maxsize=1024)
def _crc_if_intact(start: bytes, size: int, count: int) -> int:
    """Each packet's own CRC cancels its content, so all intact trains of one shape have one CRC."""
    return crc32(_packet(start, b"", bytes(size - len(start) - _TAIL.size)) * count)


def _decode_train(data: bytes, payload_size: int, count: int) -> list[Decoded]:
    """The fast path, for intact packets. Consecutive ones of a stream are joined into one frame."""
    parts = layout(f"2x{_HEAD.size}s{payload_size}s{_TAIL.size}x", count).unpack(data)
    heads, bodies, found, at = parts[::2], parts[1::2], [], 0
    while at < count:
        _, sequence, kind, stream, offset = _HEAD.unpack(heads[at])
        step = _in_one_frame(heads[at:], payload_size) if payload_size and kind in _SPANNING else 1
        found.append(
            (sequence, step, Frame(kind, stream, offset, b"".join(bodies[at : at + step])))
        )
        at += step
    return found


def _in_one_frame(heads: Sequence[bytes], payload_size: int) -> int:
    """How many packets come before the first whose head does not follow from the others."""
    differences = int.from_bytes(b"".join(heads)) ^ _heads_from(heads[0], len(heads), payload_size)
    return max(1, len(heads) - math.ceil(differences.bit_length() / _HEAD_BITS))


class ChannelReceipt(Receipt, frozen=True):
    """The body of a channel's echo."""

    takes_copies: bool = False
    """Frames go on two paths while both ends set this. An acceptor always does."""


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
