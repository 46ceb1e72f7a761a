"""Packets of the escape type, whose second byte is a subtype, and the capabilities that they need.

To add a subtype, number it here and give it an entry in `Peer.handlers`. To add a capability,
name it here and list it in ANNOUNCED. Send the subtype only to a neighbour that has the capability.
"""

from typing import Annotated

import msgspec

from ofcproto.wire.packets import ESCAPE, Amount, Count, pack

# Subtypes.
HELLO = 0
SUMMARY = 1

# Capabilities. Released daemons offer the first in a beat, and the second in a size check.
BUNDLES = "bundles"
FRAGMENTS = "fragments"
QUIET = "quiet"
ANNOUNCED = (QUIET,)

Total = Annotated[int, msgspec.Meta(ge=0, lt=1 << 62)]


class Hello(msgspec.Struct, array_like=True, frozen=True):
    """What a daemon is, and what it understands."""

    version: Annotated[str, msgspec.Meta(max_length=64)]
    capabilities: tuple[str, ...]


class Summary(msgspec.Struct, array_like=True, frozen=True):
    """What one end knows of a link, and the other cannot see."""

    packets: Total = 0
    lost: Total = 0
    """Of those packets, which it has lately sent."""
    is_poor: bool = False
    capacity_bps: Amount | None = None
    """What it has learnt that its direction carries."""
    period: Count | None = None
    """When the quota's period began, in seconds since 1970."""
    sent: Total = 0
    received: Total = 0
    level: Count = 0
    """By its count: 1 once the quota is kept for `high`, and 2 once it is spent."""


def encode(subtype: int, body: msgspec.Struct) -> bytes:
    return bytes([ESCAPE, subtype]) + pack(body)
