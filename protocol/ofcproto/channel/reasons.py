"""Why a stream failed or a channel closed: a code for programs, and a sentence for people."""

import enum
from typing import NamedTuple


class Code(enum.Enum):
    """The kinds of ending. Code that treats endings differently looks only at this."""

    FINISHED = enum.auto()
    """The channel was closed with nothing wrong."""
    ABORTED = enum.auto()
    """The program at one end gave up. A peer's reason that has no code of its own is this."""
    TIMED_OUT = enum.auto()
    """The peer was silent for too long."""
    UNREAD = enum.auto()
    """The peer closed the stream before it had all that was written to it."""
    TARGET_UNREACHABLE = enum.auto()
    """A tunnel could not connect to the address that it exposes."""
    SOCKET_FAILED = enum.auto()
    """A tunnel's TCP connection was reset or timed out."""


class Reason(NamedTuple):
    """An ending's code, and the sentence that the user is shown."""

    code: Code
    text: str


FINISHED = Reason(Code.FINISHED, "the flow was closed.")
UNREAD = Reason(Code.UNREAD, "the other side closed the stream before it had read everything.")

# The offset of a RESET frame. Any other code is sent as 0, and any other number read as ABORTED.
RESET_NUMBERS = {Code.TARGET_UNREACHABLE: 1, Code.SOCKET_FAILED: 2}
RESET_CODES = {number: code for code, number in RESET_NUMBERS.items()}
