"""The packets that pass a signed file on. protocol/membership.md describes them."""

import struct
import zlib
from typing import NamedTuple

from ofcproto.errors import PacketError
from ofcproto.membership.signed import MAX_BYTES, Rank, SignedFile
from ofcproto.wire.packets import MEMBERSHIP

# Byte 1. The first three travel sealed, over a link, and the others belong to `direct`.
OFFER, WANT, CHUNK, JOIN, FETCH, REPLY = range(1, 7)

# With every header, a chunk fits IPv6's smallest MTU.
CHUNK_BYTES = 1000
# Each host that signs can make one. With this many, an offer is still under 400 bytes.
MAX_FORKS = 8

_OFFER = struct.Struct("!BBI32s32s?")
_HOLDING = struct.Struct("!IIB")
_FORK = struct.Struct("!I32s")
_WANT = struct.Struct("!BB32sI")
_CHUNK = struct.Struct("!BBI32sII")


class Holding(NamedTuple):
    """What a node has besides its newest file."""

    in_force: int
    """The version that it runs."""
    forks: tuple[Rank, ...] = ()

    @property
    def packed_forks(self) -> bytes:
        return b"".join(_FORK.pack(*rank) for rank in self.forks)

    @property
    def checksum(self) -> int:
        return zlib.crc32(self.in_force.to_bytes(4) + self.packed_forks)


class Offer(NamedTuple):
    """Says which file the sender has, and which it believes that the receiver has."""

    version: int
    digest: bytes
    heard_digest: bytes
    wants_reply: bool
    holding: Holding | None = None
    """An older daemon sends none."""
    heard_checksum: int = 0
    """Of the receiver's holding."""

    @property
    def rank(self) -> Rank:
        return self.version, self.digest

    def encode(self) -> bytes:
        packet = _OFFER.pack(MEMBERSHIP, OFFER, *self.rank, self.heard_digest, self.wants_reply)
        if holding := self.holding:
            packet += _HOLDING.pack(holding.in_force, self.heard_checksum, len(holding.forks))
            packet += holding.packed_forks
        return packet

    @classmethod
    def decode(cls, packet: bytes) -> "Offer":
        offer, rest = cls(*_OFFER.unpack_from(packet)[2:]), packet[_OFFER.size :]
        if len(rest) < _HOLDING.size:
            return offer
        in_force, heard_checksum, count = _HOLDING.unpack_from(rest)
        forks = rest[_HOLDING.size :][: count * _FORK.size]
        if count > MAX_FORKS or len(forks) < count * _FORK.size:
            raise PacketError
        holding = Holding(in_force, tuple(_FORK.iter_unpack(forks)))
        return offer._replace(holding=holding, heard_checksum=heard_checksum)


class Want(NamedTuple):
    """Asks for one chunk of a file."""

    digest: bytes
    offset: int

    def encode(self) -> bytes:
        return _WANT.pack(MEMBERSHIP, WANT, *self)


class Chunk(NamedTuple):
    """A part of a file of `size` bytes."""

    version: int
    digest: bytes
    size: int
    offset: int
    data: bytes

    @classmethod
    def of(cls, file: SignedFile, offset: int) -> "Chunk":
        """An offset that the file does not have gives its first chunk."""
        if offset % CHUNK_BYTES or offset >= len(file.raw):
            offset = 0
        return cls(*file.rank, len(file.raw), offset, file.raw[offset : offset + CHUNK_BYTES])

    @property
    def rank(self) -> Rank:
        return self.version, self.digest

    def encode(self) -> bytes:
        return _CHUNK.pack(MEMBERSHIP, CHUNK, *self[:-1]) + self.data


def decode(packet: bytes) -> Offer | Want | Chunk:
    """Bytes after an offer or a want are ignored, so that a later release can add fields."""
    kind = packet[1] if len(packet) > 1 and packet[0] == MEMBERSHIP else None
    if kind == OFFER and len(packet) >= _OFFER.size:
        return Offer.decode(packet)
    if kind == WANT and len(packet) >= _WANT.size:
        return Want(*_WANT.unpack_from(packet)[2:])
    if kind == CHUNK and len(packet) > _CHUNK.size:
        version, digest, size, offset = _CHUNK.unpack_from(packet)[2:]
        data = packet[_CHUNK.size :]
        is_whole = len(data) == min(CHUNK_BYTES, size - offset)
        if is_whole and size <= MAX_BYTES and offset % CHUNK_BYTES == 0:
            return Chunk(version, digest, size, offset, data)
    raise PacketError
