"""The note in an echo that says which resource holds its flow back the most.

An echo has no use for its hop and terms, so the note takes their place and costs no bytes. Each
daemon on the way back overwrites it if its own part of the price is larger.
"""

import enum
import math
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from ofcproto.wire.packets import Name, Number, Probe

_NOTED = 0x80


class Resource(enum.IntEnum):
    """What a node can put a price on. A named line has the name of the flow's link."""

    LINK = 0
    PROCESSOR = 1
    UPLINK = 2
    DOWNLINK = 3
    NAMED_UPLINK = 4
    NAMED_DOWNLINK = 5
    NODE = 6
    """All of its links together, for a class whose maximum rate is for the node."""


class Cause(enum.IntEnum):
    """Why a resource has no more for the flow's class."""

    FULL = 0
    SHARED = 1
    """It is full, and other classes have a part of it."""
    CAPPED = 2


class Hold(NamedTuple):
    """A decoded note."""

    hop: int
    """The node's place in the route."""
    resource: Resource
    cause: Cause
    levels: int
    """For CAPPED: how far above the flow's class is the one that is at its maximum rate."""


class Reason(Struct, array_like=True, frozen=True):
    """What holds one direction of a circuit, as the node at which its data enters sees it."""

    circuit: Number
    reverse: bool
    held_by: Name
    held_at: Annotated[str, Meta(max_length=200)] | None = None
    held_class: Name | None = None


def hold_code(resource: Resource, cause: Cause, levels: int = 0) -> int:
    """For a resource that is simply full, this is the resource's own number."""
    return levels << 5 | cause << 3 | resource


def note_hold(echo: Probe, hop: int, price: float, code: int) -> None:
    """Offer the dearest resource of one node. One that limits the flow has an infinite price."""
    part = 255 if price >= echo.price else math.ceil(254 * price / echo.price)
    if echo.hop < _NOTED or part > echo.terms >> 8:
        echo.hop, echo.terms = _NOTED | hop, part << 8 | code


def read_hold(echo: Probe) -> Hold | None:
    """None if there is no note, or one that a later version wrote."""
    code = echo.terms & 0xFF
    if echo.hop < _NOTED or code & 7 > max(Resource) or code >> 3 & 3 > max(Cause):
        return None
    return Hold(echo.hop - _NOTED, Resource(code & 7), Cause(code >> 3 & 3), code >> 5)
