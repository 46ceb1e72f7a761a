"""Beats, and the reports that answer them with the counts of what has arrived."""

import math
import struct
from typing import NamedTuple

from ofcproto import limits
from ofcproto.errors import PacketError
from ofcproto.wire.packets import BEAT, REPORT, serial_gap

_BEAT = struct.Struct("!BBH")
_REPORT = struct.Struct("!BBHIII")
BEAT_BYTES, REPORT_BYTES = _BEAT.size, _REPORT.size
"""Without what may follow them about shared lines."""
_CONDITION = struct.Struct("!HHf?")
_RATE = struct.Struct("!f")
_TIME = struct.Struct("!H")
_TIME_UNIT_S = 0.0001
_MAX_TARGET_S = 0.2
_MASK = 0xFFFF_FFFF
# The two ends' clocks may run at rates that differ by this share, and are read this coarsely.
_MAX_DRIFT = 0.01
_TICK_S = 0.002


class Counters(NamedTuple):
    """The packets and bytes that had passed one end of a link by a given time."""

    time_s: float
    packets: int
    size: int


class Report(NamedTuple):
    """What one report tells. `received` uses the neighbour's clock, and counts from any origin."""

    sent: Counters
    received: Counters
    rtt_s: float
    is_first: bool
    """Whether the clock and the counts have a new origin, unlike those of the last report."""
    skipped: int = 0
    """How many beats since the last report were never answered."""
    reordering_s: float = 0.0
    """By how much beats or reports have lately overtaken each other."""


class RawReport(NamedTuple):
    """A report as it is on the wire, where its numbers wrap."""

    start: int
    """Changes when the neighbour restarts its counts."""
    number: int
    time_us: int
    packets: int
    size: int


class Condition(NamedTuple):
    """What a link's sender knows of it. Beats carry this, so that a shared downlink is found."""

    queue_s: float
    target_s: float
    delivered_bps: float
    claim_bps: float
    """What it keeps beside cross traffic, or zero if there is none."""

    def encode(self) -> bytes:
        queue_s, target_s, delivered_bps, claim_bps = self
        rate_bps = claim_bps or delivered_bps
        head = _CONDITION.pack(_units(queue_s), _units(target_s), rate_bps, claim_bps > 0)
        return head + _RATE.pack(delivered_bps) if claim_bps else head

    @classmethod
    def decode(cls, tail: bytes) -> "Condition | None":
        if len(tail) < _CONDITION.size:
            return None
        queue, target, rate_bps, is_claim = _CONDITION.unpack_from(tail)
        delivered_bps = rate_bps
        if is_claim and len(tail) >= _CONDITION.size + _RATE.size:
            (delivered_bps,) = _RATE.unpack_from(tail, _CONDITION.size)
        if not (0 <= rate_bps < math.inf and 0 <= delivered_bps < math.inf):
            raise PacketError("bad_report")
        target_s = min(max(target, 1) * _TIME_UNIT_S, _MAX_TARGET_S)
        return cls(queue * _TIME_UNIT_S, target_s, delivered_bps, rate_bps if is_claim else 0.0)


def _units(time_s: float) -> int:
    return min(round(time_s / _TIME_UNIT_S), 0xFFFF)


class SharedQueue(NamedTuple):
    """What a line says of its queue. Reports carry this for the receiver's downlink."""

    allowed_s: float = 0.0
    measured_s: float = 0.0

    def encode(self) -> bytes:
        return b"".join(_TIME.pack(_units(each)) for each in self) if self.allowed_s else b""

    @classmethod
    def decode(cls, tail: bytes) -> "SharedQueue":
        units = _TIME.iter_unpack(tail[: min(len(tail) // 2, 2) * _TIME.size])
        return cls(*[each * _TIME_UNIT_S for (each,) in units])


def encode_beat(flags: int, number: int) -> bytes:
    return _BEAT.pack(BEAT, flags, number)


def encode_report(beat: bytes, start: int, received: Counters) -> bytes:
    if len(beat) < BEAT_BYTES:
        raise PacketError
    number, (time_s, packets, size) = _BEAT.unpack_from(beat)[2], received
    time_us = round(time_s * 1e6)
    return _REPORT.pack(REPORT, start, number, time_us & _MASK, packets & _MASK, size & _MASK)


def decode_report(report: bytes) -> RawReport:
    if len(report) < REPORT_BYTES:
        raise PacketError
    return RawReport(*_REPORT.unpack_from(report)[1:])


def unwrap(raw: RawReport, last: Report, sent: Counters, latest: Counters) -> Counters:
    """Continue the counts of the last report, and refuse what cannot be true.

    `sent` is what had left by the time of the beat, and `latest` what has left by now.
    """
    before, gap_s = last.received, sent.time_s - last.sent.time_s
    expected_us = round((before.time_s + gap_s) * 1e6)
    shift_s = serial_gap(raw.time_us, expected_us, 32) / 1e6
    packets = serial_gap(raw.packets, before.packets, 32)
    size = serial_gap(raw.size, before.size, 32)
    # Packets may be repeated on the way, and may overtake a beat or fall behind one.
    max_packets = 4 * (latest.packets - last.sent.packets) + limits.REPLAY_WINDOW
    if (
        abs(shift_s) > max(latest.time_s - sent.time_s, last.rtt_s) + _MAX_DRIFT * gap_s + _TICK_S
        or abs(packets) > max_packets
        or (packets < 0 and gap_s + shift_s > _TICK_S)
        or (packets > 0 and gap_s + shift_s < -_TICK_S)
        or not (0 <= size / packets <= limits.MAX_PACKET_BYTES if packets else size == 0)
        or size > 4 * (latest.size - last.sent.size) + 64 * limits.MAX_PACKET_BYTES
    ):
        raise PacketError("bad_report")
    return Counters(expected_us / 1e6 + shift_s, before.packets + packets, before.size + size)
