"""What a sender and a receiver of files say. See protocol/channels.md."""

from typing import Annotated

from msgspec import Meta, Struct

from ofcproto.wire.packets import Count

VERSION = 1
BATCH = 256
MAX_DEPTH = 256


class Message(Struct, tag=str.lower, frozen=True, omit_defaults=True):
    pass


class Hello(Message, frozen=True):
    version: int
    files: Count
    size: Count | None
    """None if a pipe is among them."""


class Entry(Struct, frozen=True, omit_defaults=True):
    path: Annotated[tuple[bytes, ...], Meta(min_length=1, max_length=MAX_DEPTH)]
    size: Count | None = None
    mode: Count = 0o666
    directory: bool = False


class Offer(Message, frozen=True):
    entries: Annotated[list[Entry], Meta(max_length=BATCH)]


class Holding(Struct, frozen=True, omit_defaults=True):
    """What the receiver has of one entry."""

    whole_hash: bytes | None = None
    """Of a file of the same name and size. If it matches, there is nothing to do."""
    refusal: str | None = None
    part_size: Count = 0
    part_hash: bytes | None = None


class Holdings(Message, frozen=True):
    holdings: list[Holding]


class Begin(Message, frozen=True):
    index: Count
    offset: Count


class Chunk(Message, frozen=True):
    """So many bytes of the file follow."""

    size: Count


class End(Message, frozen=True):
    hash: bytes
    modified_ns: int | None = None


class Drop(Message, frozen=True):
    """The sender gives up on the file that it began."""


class Finish(Message, frozen=True):
    failed: Count


class Confirm(Message, frozen=True):
    """Every file that was ended is on the disk under its name."""


class Failure(Message, frozen=True):
    text: str


AnyMessage = Hello | Offer | Holdings | Begin | Chunk | End | Drop | Finish | Confirm | Failure
