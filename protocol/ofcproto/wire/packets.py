"""The wire format of protocol/README.md.

Decoders raise PacketError and nothing else. Encoders accept any value that a law can produce.
"""

import math
import struct
from typing import Annotated, Any, NamedTuple, TypeVar

import msgpack
import msgspec

from ofcproto import limits
from ofcproto.errors import PacketError
from ofcproto.laws.classes import DEFAULT_CLASS

VERSION = 1

# Byte 0: the version, then the type.
DATA = VERSION << 4 | 0
PROBE = VERSION << 4 | 1
NOTICE = VERSION << 4 | 2
MESSAGE = VERSION << 4 | 3
ACK = VERSION << 4 | 4
HANDSHAKE = VERSION << 4 | 5
ANSWER = VERSION << 4 | 6
SEALED = VERSION << 4 | 7
TRACE = VERSION << 4 | 8
BEAT = VERSION << 4 | 9
REPORT = VERSION << 4 | 10
NODE_HANDSHAKE = VERSION << 4 | 11
FRAGMENT = VERSION << 4 | 12
BUNDLE = VERSION << 4 | 13
ESCAPE = VERSION << 4 | 14
MEMBERSHIP = VERSION << 4 | 15

# Byte 1.
REVERSE = 0x80
MARK = 0x40
ECHO = 0x40
COUNT_MASK = 0x3F
# In a trace.
SIZE_CHECK = 0x01
# In a beat.
OPENS_BUNDLES = 0x01
WANTS_HELLO = 0x02
IS_QUIET = 0x04

# The last byte of a probe's fixed header.
CLOSING = 0x80
MOVING = 0x40
REVISABLE = 0x20
REVISED = 0x10
LIMITED = 0x08
MAX_HINTS = 0x07

END_MARKER = 0x7E

HEADER = struct.Struct("!BBII")
MIN_DATA_BYTES = HEADER.size + 1
ACK_BYTES = range(11, 1401)
# What sealing adds to a packet: a header of 12 bytes and a tag of 16.
SEAL_BYTES = 28
HANDSHAKE_BYTES = 68
NODE_HANDSHAKE_BYTES = 84
HANDSHAKE_SIZES = {HANDSHAKE: HANDSHAKE_BYTES, NODE_HANDSHAKE: NODE_HANDSHAKE_BYTES}
ANSWER_BYTES = 55
_PROBE = struct.Struct("!BBIffffIHHHHBBB")
_HINTS = [struct.Struct(f"!{count}f") for count in range(MAX_HINTS + 1)]
PROBE_HEADER_BYTES = _PROBE.size
_NOTICE = struct.Struct("!BBI")

# The largest float32, rounded down. Sums saturate here rather than overflow.
FLOAT_MAX = 3.4e38
LIFETIME_UNIT_S = 0.01
MAX_LIFETIME_S = 300.0

T = TypeVar("T")
Name = Annotated[str, msgspec.Meta(min_length=1, max_length=2 * limits.NAME_BYTES + 1)]
ClassName = Annotated[str, msgspec.Meta(max_length=limits.NAME_BYTES)]
Port = Annotated[int, msgspec.Meta(ge=1, le=65_535)] | Name
"""A number, or the name of one of the network file's services."""
PayloadKind = Annotated[str, msgspec.Meta(max_length=16)]
"""What a flow carries: "" for filler, "stream", "datagram" or "files"."""
Count = Annotated[int, msgspec.Meta(ge=0)]
Number = Annotated[int, msgspec.Meta(ge=0, lt=1 << 32)]
Positive = Annotated[float, msgspec.Meta(gt=0, le=1e300)]
Amount = Annotated[float, msgspec.Meta(ge=0, le=1e300)]
Hops = Annotated[tuple[Name, ...], msgspec.Meta(min_length=2, max_length=limits.HOPS + 1)]
Branches = Annotated[
    tuple[Annotated[tuple[Name, ...], msgspec.Meta(min_length=1)], ...],
    msgspec.Meta(max_length=limits.RECEIVERS - 1),
]


def unpack(body: bytes, shape: type[T] | Any) -> T:
    """Decode one msgpack value of a given shape."""
    try:
        value: T = msgspec.convert(msgpack.unpackb(body), shape)
    except Exception:  # msgpack's errors share no base class
        raise PacketError from None
    return value


def pack(value: object) -> bytes:
    return msgpack.packb(msgspec.to_builtins(value, builtin_types=(bytes,)))


def serial_gap(newer: int, older: int, bits: int) -> int:
    """How far `newer` is ahead of `older`, for counters that wrap. Negative if it is behind."""
    half = 1 << (bits - 1)
    return (newer - older + half) % (2 * half) - half


class Probe(msgspec.Struct, gc=False):
    """The control packet that gathers a path's price, or its echo. `body` is left undecoded."""

    circuit: int
    price: float = 0.0
    rate_bps: float = 0.0
    bottleneck_bps: float = FLOAT_MAX
    share_bps: float = FLOAT_MAX
    next_sequence: int = 0
    number: int = 0
    basis: int = 0
    lifetime_s: float = 3.0
    terms: int = 0
    hop: int = 0
    load_percent: int = 0
    congested: int = 0
    reverse: bool = False
    echo: bool = False
    closing: bool = False
    moving: bool = False
    hints: tuple[float, ...] = ()
    body: bytes = b""
    revisable: bool = False
    """The source takes revised echoes."""
    revised: bool = False
    """This is a copy of an earlier echo, with a newer price."""
    limited: bool = False
    """A link is divided between classes, so `bottleneck_bps` overrides the flow's minimum rate."""
    traffic_class: str = DEFAULT_CLASS
    """Not in the header. Each daemon sets it from the circuit's route, for its own links."""
    hold: tuple[float, int] | None = None
    """Not in the header: the price of this node's dearest resource, and its code in `holds`."""

    def reopens(self, closed_by: int) -> bool:
        """Whether the flow still runs, which shows that the closing probe was a damaged one."""
        return not self.closing and serial_gap(self.number, closed_by, 16) > 0

    def echoed(self, body: bytes) -> "Probe":
        return msgspec.structs.replace(self, echo=True, hints=(), body=body)

    def encode(self) -> bytes:
        hints = self.hints
        if hints and not sum(map(abs, hints)) < FLOAT_MAX:
            hints = tuple(min(x, FLOAT_MAX) if x > -FLOAT_MAX else -FLOAT_MAX for x in hints)
        header = _PROBE.pack(
            PROBE,
            self.reverse * REVERSE | self.echo * ECHO | min(self.congested, COUNT_MASK),
            self.circuit,
            min(self.price, FLOAT_MAX),
            min(self.rate_bps, FLOAT_MAX),
            self.bottleneck_bps,
            self.share_bps,
            self.next_sequence & 0xFFFF_FFFF,
            self.number & 0xFFFF,
            self.basis & 0xFFFF,
            round(min(self.lifetime_s, MAX_LIFETIME_S) / LIFETIME_UNIT_S),
            self.terms,
            self.hop,
            self.load_percent,
            self.closing * CLOSING
            | self.moving * MOVING
            | self.revisable * REVISABLE
            | self.revised * REVISED
            | self.limited * LIMITED
            | len(hints),
        )
        return header + _HINTS[len(hints)].pack(*hints) + self.body

    @classmethod
    def decode(cls, packet: bytes) -> "Probe":
        if len(packet) < _PROBE.size or packet[0] != PROBE:
            raise PacketError
        (_, bits, circuit, price, rate, bottleneck, share, sequence, number, basis, lifetime,
         terms, hop, load, flags) = _PROBE.unpack_from(packet)  # fmt: skip
        layout = _HINTS[flags & MAX_HINTS]
        body_at = _PROBE.size + layout.size
        if not body_at <= len(packet) <= body_at + limits.ROUTE_BYTES:
            raise PacketError
        hints = layout.unpack_from(packet, _PROBE.size)
        if not 0 <= price < math.inf:
            raise PacketError("bad_price")
        # A sum of float32 values is finite only if each is.
        finite = math.isfinite(rate + bottleneck + share + sum(hints))
        if not (finite and rate >= 0 and bottleneck > 0 and share > 0):
            raise PacketError
        return cls(
            circuit, price, rate, bottleneck, share, sequence, number, basis,
            min(lifetime * LIFETIME_UNIT_S, MAX_LIFETIME_S), terms, hop, load, bits & COUNT_MASK,
            bits & REVERSE > 0, bits & ECHO > 0, flags & CLOSING > 0, flags & MOVING > 0, hints,
            packet[body_at:], flags & REVISABLE > 0, flags & REVISED > 0, flags & LIMITED > 0,
        )  # fmt: skip


def _shortest(value: msgspec.Struct) -> list[object]:
    """The fields of an array, without those at its end that have their defaults."""
    items = list(msgspec.structs.astuple(value))
    defaults = list(value.__struct_defaults__)
    while defaults and items[-1] == defaults.pop():
        items.pop()
    return [_shortest(item) if isinstance(item, msgspec.Struct) else item for item in items]


class Wish(msgspec.Struct, array_like=True, frozen=True):
    """A flow's utility and rate limits, from which a daemon can compute its rate at a price."""

    weight: Positive = 1.0
    utility: Name = "log"
    min_rate_bps: Amount = 0.0
    max_rate_bps: Positive | None = None
    alpha: Positive | None = None


class Route(msgspec.Struct, array_like=True, frozen=True):
    """The body of a probe. A hop is a node, with `:NAME` if it is reached by a named link."""

    hops: Hops
    port: Port
    flow: Name
    payload_kind: PayloadKind = ""
    wish: Wish = Wish()
    """Sent if there is a payload kind, so that the last daemon can police the reverse direction."""
    lane: Annotated[int, msgspec.Meta(ge=0, lt=limits.PATHS)] = 0
    """Which of the flow's paths this is."""
    moves: Annotated[int, msgspec.Meta(ge=0, le=255)] = 0
    """How often the circuit has been given another path, modulo 256."""
    traffic_class: ClassName = ""
    """Empty for the default class."""
    branches: Branches = ()
    """The way to each further receiver, from a node that the route has already reached."""

    def encode(self) -> bytes:
        return pack(_shortest(self))

    def first_circuit(self, circuit: int) -> int:
        """The number of the flow's first path, given that of this one. It names the flow."""
        return (circuit - self.lane) & 0xFFFF_FFFF


class Receipt(msgspec.Struct, array_like=True, frozen=True):
    """The body of an echo: the sink's packet counts since sequence number `first`."""

    first: Count
    received: Count
    lost: Count
    marked: Count


class Tally(msgspec.Struct, array_like=True, frozen=True):
    """The receipt of one of a tree's receivers, which are numbered in the order of the route."""

    receiver: Count
    first: Count
    received: Count
    lost: Count


class TreeReceipt(Receipt, frozen=True):
    """The body of an echo that a daemon has merged. A sink's own has no tallies."""

    tallies: list[Tally] = []


class Notice(NamedTuple):
    """Tells a circuit's source why its probe went no further."""

    circuit: int
    code: str
    text: str
    link: str = ""
    """The label of the link that is down, if one is."""
    receivers: tuple[int, ...] = ()
    """Which of a tree's receivers it is about, if a daemon has said."""

    def encode(self) -> bytes:
        body = _shortest(_NoticeBody(*self[1:]))
        return _NOTICE.pack(NOTICE, REVERSE, self.circuit) + pack(body)

    @classmethod
    def decode(cls, packet: bytes) -> "Notice":
        if len(packet) <= _NOTICE.size or packet[0] != NOTICE:
            raise PacketError
        body: _NoticeBody = unpack(packet[_NOTICE.size :], _NoticeBody)
        return cls(_NOTICE.unpack_from(packet)[2], *msgspec.structs.astuple(body))


class _NoticeBody(msgspec.Struct, array_like=True):
    code: Name
    text: Annotated[str, msgspec.Meta(max_length=1000)]
    link: Annotated[str, msgspec.Meta(max_length=200)] = ""
    receivers: tuple[Count, ...] = ()


class Reading(msgspec.Struct, array_like=True, frozen=True):
    """What one node of a traced path says of its link to the next. The last node has none."""

    index: Annotated[int, msgspec.Meta(ge=0, le=limits.HOPS)]
    price: Amount = 0.0
    load_bps: Amount = 0.0
    capacity_bps: Amount = 0.0
    queue_s: Amount = 0.0
    error: Annotated[str, msgspec.Meta(max_length=1000)] = ""
    """Why the trace went no further."""


class Trace(msgspec.Struct, array_like=True, frozen=True):
    """A ping between daemons. It goes out with no reading, and each node returns one."""

    number: Number
    hops: Hops
    at: Annotated[int, msgspec.Meta(ge=0, le=limits.HOPS)]
    """The receiver's index in `hops`."""
    reading: Reading | None = None

    def encode(self) -> bytes:
        return bytes([TRACE, 0]) + pack(self)
