"""A link's loss and delay, from its reports, and whether they make it too poor to use."""

import math
from collections import deque
from typing import NamedTuple

from ofcproto.wire.reports import Report

# Reports are summed into intervals, each with at least this duration and this count of packets.
_INTERVAL_S = 0.5
_INTERVAL_PACKETS = 20
# Loss is shown as the mean over this long. A change then has its full value within 15 s, at the far
# end too, even if one summary is lost.
_SHOWN_S = 12.0
# A link is judged by its mean loss over the last few intervals. None counts for more than the cap,
# so it takes three to make a link poor, and one burst of congestion cannot.
_JUDGED = 6
_CAP = 0.25
_POOR, _HEALED = 0.1, 0.04
# An interval counts as the cap if all its round trips were this much longer than the link's least.
_SLOW_S = 0.25
# A poor link must be good for this long. Each relapse within a minute doubles that, up to a limit.
_HOLD_DOWN_S = (5.0, 40.0)
_RELAPSE_S = 60.0
# The least round trip ages at this rate, which covers the drift between two hosts' clocks.
_AGEING = 2e-4


class Loss(NamedTuple):
    packets: int = 0
    lost: int = 0

    @property
    def share(self) -> float:
        return min(self.lost / self.packets, 1.0) if self.packets else 0.0


class _Interval(NamedTuple):
    end_s: float
    sent: int
    lost: int
    """Negative if packets of an earlier interval came late."""
    is_slow: bool

    @property
    def score(self) -> float:
        return _CAP if self.is_slow else min(max(self.lost / self.sent, -_CAP), _CAP)


class LinkQuality:
    """Of the direction that leaves this node. The delays are of both."""

    def __init__(self) -> None:
        self.is_poor = False
        self.is_failing = False
        """Whether the latest interval was bad, even if the link is not yet poor."""
        self.loss = Loss()
        self.delay_s: float | None = None
        self.receive_delay_s: float | None = None
        self._intervals = deque[_Interval]()
        self._start: Report | None = None
        self._interval_rtt_s = self._min_rtt_s = math.inf
        self._min_rtt_at_s = self._clock_offset_s = 0.0
        self._poor_s = self._healed_s = -math.inf
        self._hold_down_s = _HOLD_DOWN_S[0]

    def on_report(self, report: Report, ends_outage: bool, now: float) -> None:
        self._measure_delay(report, now)
        if ends_outage:
            self._mark_poor(now)
        if ends_outage or self._start is None:
            # An outage is not shown as loss.
            self._start, self.loss = report, Loss()
            self._intervals.clear()
        self._interval_rtt_s = min(self._interval_rtt_s, report.rtt_s)
        start = self._start
        sent = report.sent.packets - start.sent.packets
        if sent >= _INTERVAL_PACKETS and report.sent.time_s - start.sent.time_s >= _INTERVAL_S:
            lost = sent - (report.received.packets - start.received.packets)
            is_slow = self._interval_rtt_s > self._min_rtt_s + _SLOW_S
            self._start, self._interval_rtt_s = report, math.inf
            self._add(_Interval(now, sent, lost, is_slow), now)

    def _measure_delay(self, report: Report, now: float) -> None:
        """The clocks' offset is unknown, so the least round trip is taken to be half each way."""
        transit_s, rtt_s = report.received.time_s - report.sent.time_s, report.rtt_s
        if rtt_s <= self._min_rtt_s + _AGEING * (now - self._min_rtt_at_s):
            self._min_rtt_s, self._min_rtt_at_s = rtt_s, now
            self._clock_offset_s = transit_s - rtt_s / 2
        self.delay_s = min(max(transit_s - self._clock_offset_s, 0.0), rtt_s)
        self.receive_delay_s = rtt_s - self.delay_s

    def _add(self, interval: _Interval, now: float) -> None:
        intervals = self._intervals
        intervals.append(interval)
        while len(intervals) > _JUDGED and intervals[0].end_s < now - _SHOWN_S:
            intervals.popleft()
        shown = [each for each in intervals if each.end_s >= now - _SHOWN_S]
        self.loss = Loss(sum(x.sent for x in shown), max(sum(x.lost for x in shown), 0))
        self.is_failing = interval.score >= _POOR
        score = sum(each.score for each in list(intervals)[-_JUDGED:]) / _JUDGED
        if score >= _POOR:
            self._mark_poor(now)
        elif self.is_poor and score < _HEALED and now - self._poor_s >= self._hold_down_s:
            self.is_poor, self._healed_s = False, now

    def _mark_poor(self, now: float) -> None:
        if not self.is_poor:
            shortest_s, longest_s = _HOLD_DOWN_S
            is_relapse = now - self._healed_s < _RELAPSE_S
            self._hold_down_s = min(2 * self._hold_down_s, longest_s) if is_relapse else shortest_s
        self.is_poor, self._poor_s = True, now
