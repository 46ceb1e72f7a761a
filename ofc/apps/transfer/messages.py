"""The messages of the file protocol. protocol/files.md specifies them."""

from typing import Annotated

from msgspec import Meta, Struct

from ofc.apps.transfer.content import CHUNK_BYTES
from ofcproto.wire.packets import Count

VERSION = 1
MAX_ENTRIES = 256
MAX_QUEUED_OFFERS = 32
MAX_DEPTH = 256

# Optional features. A sender uses one only after the receiver has listed it in `Holdings`.
HOLES = "holes"
LINKS = "links"
ATTRIBUTES = "attributes"
QUEUE = "queue"

EntryPath = tuple[bytes, ...]


class FileMessage(Struct, tag=str.lower, frozen=True, omit_defaults=True):
    """The base of all messages. A reader ignores keys that it does not know."""


class Hello(FileMessage, frozen=True):
    """The sender's first message, with the totals for the receiver's progress bar."""

    version: int
    files: Count
    size: Count | None
    """None if a pipe is among them."""


class Entry(Struct, frozen=True, omit_defaults=True):
    """A file, directory or link that the sender offers."""

    path: Annotated[EntryPath, Meta(min_length=1, max_length=MAX_DEPTH)]
    size: Count | None = None
    """None for a pipe."""
    mode: Count = 0o666
    directory: bool = False
    modified_ns: int | None = None
    data_size: Count | None = None
    """The disk space that the file takes, if holes make that less than its size."""
    link: Annotated[bytes, Meta(min_length=1)] | None = None
    """The target of a symbolic link."""


class Offer(FileMessage, frozen=True):
    """Asks what the receiver has of some entries. It makes directories and links at once."""

    entries: Annotated[list[Entry], Meta(max_length=MAX_ENTRIES)]
    queued: bool = False
    """Whether the offer waits for a `Next`. Otherwise it becomes the current offer at once."""


class Next(FileMessage, frozen=True):
    """Makes the oldest queued offer the current one."""


class Holding(Struct, frozen=True, omit_defaults=True):
    """What the receiver has of one entry."""

    whole_hash: bytes | None = None
    """The hash of a file with the same name and size. If it matches, no data is sent."""
    refusal: str | None = None
    part_size: Count = 0
    part_hash: bytes | None = None


class Holdings(FileMessage, frozen=True):
    """The answer to an offer."""

    holdings: list[Holding]
    features: tuple[str, ...] = ()


class Keep(FileMessage, frozen=True):
    """The `whole_hash` of an entry in the current offer matches, so the receiver's file stays."""

    index: Count


class Begin(FileMessage, frozen=True):
    """Starts the data of an entry in the current offer."""

    index: Count
    offset: Count


class Chunk(FileMessage, frozen=True):
    """`size` bytes of the file follow this message."""

    size: Count


class Hole(FileMessage, frozen=True):
    """The file's next `size` bytes are a hole. Nothing follows this message."""

    size: Annotated[int, Meta(ge=1, le=CHUNK_BYTES)]


class End(FileMessage, frozen=True):
    """Ends a file's data. The hash covers the whole file, with zeros for its holes."""

    hash: bytes
    modified_ns: int | None = None


class Drop(FileMessage, frozen=True):
    """The sender gives up on the file that it began."""


class Finish(FileMessage, frozen=True):
    """The sender's last message, with the number of entries that it could not send."""

    failed: Count


class Confirm(FileMessage, frozen=True):
    """Everything that was sent or kept is on the disk under its name."""


class Failure(FileMessage, frozen=True):
    """The receiver ends the transfer, and says why."""

    text: str


AnyMessage = (
    Hello
    | Offer
    | Next
    | Holdings
    | Keep
    | Begin
    | Chunk
    | Hole
    | End
    | Drop
    | Finish
    | Confirm
    | Failure
)
