"""Packets of the escape type, whose second byte is a subtype, and the capabilities that they need.

To add a subtype, number it here and give it an entry in `Peer.handlers`. To add a capability,
name it here and list it in ANNOUNCED. Send the subtype only to a neighbour that has the capability.
"""

from typing import Annotated

import msgspec

from ofcproto import limits
from ofcproto.errors import PacketError
from ofcproto.wire.packets import DATA, ESCAPE, REPORT, Amount, Count, Hops, Number, pack

# Subtypes.
HELLO = 0
SUMMARY = 1
INTRODUCTION = 2
REASON = 3
RIDER = 4
JUMBO = 5

# Capabilities. Released daemons offer the first in a beat, and the second in a size check.
BUNDLES = "bundles"
FRAGMENTS = "fragments"
QUIET = "quiet"
DIRECT = "direct"
REASONS = "reasons"
RIDERS = "riders"
JUMBOS = "jumbos"
ANNOUNCED = (QUIET, DIRECT, REASONS, RIDERS, JUMBOS)

JUMBO_START = bytes([ESCAPE, JUMBO])

Total = Annotated[int, msgspec.Meta(ge=0, lt=1 << 62)]
Candidate = tuple[
    Annotated[bytes, msgspec.Meta(max_length=16)], Annotated[int, msgspec.Meta(ge=1, le=65_535)]
]
"""An IP address and a port."""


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


class Introduction(msgspec.Struct, array_like=True, frozen=True):
    """Offers a direct link to the node at the end of `hops`, or answers such an offer."""

    hops: Hops
    at: Count
    """The receiver's index in `hops`."""
    number: Number
    link: Annotated[str, msgspec.Meta(max_length=limits.NAME_BYTES)]
    is_answer: bool
    refusal: Annotated[str, msgspec.Meta(max_length=500)] = ""
    candidates: Annotated[tuple[Candidate, ...], msgspec.Meta(max_length=limits.CANDIDATES)] = ()
    seen: Candidate | None = None
    """Where the first relay sees the sender."""
    rtt_s: Amount = 0.0
    capacity_bps: Amount = limits.MAX_RATE_BPS
    """With `rtt_s`, of the links that it has crossed."""


def encode(subtype: int, body: msgspec.Struct) -> bytes:
    return bytes([ESCAPE, subtype]) + pack(body)


def with_rider(report: bytes, data: bytes) -> bytes:
    """A report and a data packet in one datagram, which saves the report its headers."""
    return bytes([ESCAPE, RIDER, len(report)]) + report + data


def split_rider(packet: bytes) -> tuple[bytes, bytes]:
    end = 3 + int.from_bytes(packet[2:3])
    report, data = packet[3:end], packet[end:]
    if not (report and data and (report[0], data[0]) == (REPORT, DATA)):
        raise PacketError
    return report, data
