"""Watches a neighbour with beats, which it answers with reports of what has reached it.

A link is down when a run of beats has had no report. That tests both of its directions, and
cannot be caused by a stall of this process.
"""

import math
import random

from ofcproto import limits
from ofcproto.errors import PacketError
from ofcproto.wire.packets import IS_QUIET, serial_gap
from ofcproto.wire.reports import (
    Counters,
    Report,
    decode_report,
    encode_beat,
    encode_report,
    unwrap,
)
from ofcproto.wire.timing import DOWN_AFTER_BEATS, DOWN_AFTER_S, IDLE_GAP_S, QUICK_GAP_S

# As with TCP's timeout, a report is overdue after the round trip plus a multiple of its variation.
_DEVIATIONS = 4.0
_MAX_DEVIATION_S = 0.25
# A neighbour that has never answered may be far away, or about to start.
_FIRST_RTT_S = 0.5
# On a quiet link, an idle radio or host answers late, and more beats would only cost bytes.
_WAKING_S = 0.5
# A link that is down is tried at this pace, and at the idle one once it has been down for long.
_DOWN_GAP_S = 0.25
_LONG_DOWN_S = 30.0
# After this many impossible reports in a row, our own record is taken to be wrong, and restarts.
_MAX_INVALID = 3
# Each report keeps this share of the longest reordering seen, so that it fades.
_REORDERING_KEPT = 0.98


class KeepAlive:
    """Sends one neighbour beats, answers its beats, and declares the link up or down."""

    def __init__(self, rng: random.Random, now: float) -> None:
        self.sent_packets = self.sent_bytes = self.received_packets = self.received_bytes = 0
        self.is_down = False
        self.rtt_s: float | None = None
        self.heard_s = -math.inf
        self.deadline_s = now
        self.min_gap_s = 0.0
        """The shortest time between beats, for a link that is too slow for the usual rate."""
        self.is_rationed = False
        """Whether beats must keep to the idle pace, whoever asks for more."""
        self.quick_gap_s = 0.0
        """Keeps the beats that follow an overdue one from filling a link that has faded."""
        self._start = rng.getrandbits(8)
        self._number = rng.getrandbits(16)
        self._beats: dict[int, Counters] = {}
        self._beat_s = self._down_s = -math.inf
        self._asked_s = math.inf
        self._gap_s = self._deviation_s = self._reordering_s = 0.0
        self._unanswered = self._invalid = self._reported = 0
        self._last: Report | None = None
        self._far_start = -1
        self._is_far_awake = False
        """Whether the neighbour has sent a beat that is not quiet since its last report."""

    @property
    def confirmed_s(self) -> float:
        """When the latest beat that has been answered was sent."""
        return self._last.sent.time_s if self._last else -math.inf

    def overdue_s(self, now: float) -> float:
        """How much longer than a round trip the oldest unanswered beat has waited."""
        return max(now - self._asked_s - (self.rtt_s or 0.0), 0.0)

    def hurry(self, gap_s: float) -> None:
        """Send the next beat no later than `gap_s` after the last."""
        self._gap_s = min(self._gap_s, self._allowed_gap_s(gap_s))
        self.deadline_s = min(self.deadline_s, self._beat_s + self._gap_s)

    def _allowed_gap_s(self, gap_s: float) -> float:
        return max(gap_s, IDLE_GAP_S if self.is_rationed else self.min_gap_s)

    def postpone(self, now: float) -> None:
        """The neighbour's beat has kept the path open, so ours can wait, unless one is overdue."""
        if not self._unanswered:
            self._beat_s, self.deadline_s = now, now + self._gap_s

    def beat(self, gap_s: float, now: float, flags: int = 0) -> bytes:
        """Make a beat, once `deadline_s` has come. The next is due within `gap_s`."""
        self._asked_s = min(self._asked_s, now)
        rtt_s = _FIRST_RTT_S if self.rtt_s is None else self.rtt_s + _DEVIATIONS * self._deviation_s
        if flags & IS_QUIET and not self._is_far_awake:
            rtt_s += _WAKING_S
        overdue_s = now - max(self._asked_s + rtt_s, self.heard_s)
        if not self.is_down and overdue_s > DOWN_AFTER_S and self._unanswered >= DOWN_AFTER_BEATS:
            self.is_down, self._down_s = True, now
        self._unanswered += 1
        self._number = (self._number + 1) & 0xFFFF
        self._beats[self._number] = Counters(now, self.sent_packets, self.sent_bytes)
        if len(self._beats) > limits.BEATS:
            del self._beats[next(iter(self._beats))]
        self._beat_s, self._gap_s = now, self._allowed_gap_s(gap_s)
        if self.is_down:
            wait_s = _DOWN_GAP_S if now - self._down_s < _LONG_DOWN_S else gap_s
            self.deadline_s = now + max(wait_s, _DOWN_GAP_S, self.min_gap_s)
        else:
            min_s = max(QUICK_GAP_S, self.min_gap_s / 4, self.quick_gap_s)
            quick_s = max(min_s, 2 * QUICK_GAP_S - overdue_s)
            self.deadline_s = now + min(self._gap_s, quick_s)
        return encode_beat(flags, self._number)

    def answer(self, beat: bytes, now: float) -> bytes:
        received = Counters(now, self.received_packets, self.received_bytes)
        report = encode_report(beat, self._start, received)
        self._is_far_awake = not beat[1] & IS_QUIET
        if self.is_down or self.rtt_s is None:
            self.hurry(_DOWN_GAP_S / 4)
        return report

    def on_report(self, report: bytes, now: float) -> Report | None:
        """Read a report. Return None if a later one has already arrived."""
        start, number, time_us, packets, size = raw = decode_report(report)
        if (sent := self._beats.pop(number, None)) is None:
            raise PacketError("bad_report")
        rtt_s, last = now - sent.time_s, self._last
        # A beat that waited out an outage must not make the next one seem normal.
        self.rtt_s = rtt_s if self.rtt_s is None else min(rtt_s, 0.9 * self.rtt_s + 0.1 * rtt_s)
        self._deviation_s += (min(rtt_s - self.rtt_s, _MAX_DEVIATION_S) - self._deviation_s) / 16
        self.is_down, self.heard_s, self._unanswered, self._asked_s = False, now, 0, math.inf
        self.deadline_s, self._is_far_awake = self._beat_s + self._gap_s, False
        if last and start == self._far_start and self._invalid < _MAX_INVALID:
            if sent <= last.sent:  # the two beats around a burst leave at one time
                # Two that an outage has held come in a bunch, and their order there is no jitter.
                behind_s = now - last.sent.time_s - last.rtt_s
                self._reordering_s = max(self._reordering_s, min(rtt_s - last.rtt_s, 2 * behind_s))
                return None
            self._invalid += 1
            received = unwrap(raw, last, sent, Counters(now, self.sent_packets, self.sent_bytes))
            if received.packets < last.received.packets:
                self._invalid = 0
                return None
            skipped = serial_gap(number, self._reported, 16) - 1
            self._reordering_s *= _REORDERING_KEPT
            self._last = Report(sent, received, rtt_s, False, max(skipped, 0), self._reordering_s)
        else:
            self._last = Report(sent, Counters(time_us / 1e6, packets, size), rtt_s, True)
        self._far_start, self._invalid, self._reported = start, 0, number
        return self._last
