"""Lets TCP find the rate of a link that has never been full.

TCP ends its own slow start at the first delay that it meets, and then grows for many seconds. A
limit that is only a first guess must not be that delay.
"""

import math

from ofcproto.congestion import constants as tuning
from ofcproto.congestion.controller import State
from ofcproto.congestion.link import LinkController

# TCP doubles its rate each round trip, and the controller hears of that about two round trips late.
_WINDOWS = 4


class SlowStart:
    """Until a queue stands or packets are lost, pulled flows have a wide window and no pacer."""

    def __init__(self, link: LinkController, sent_bits: float) -> None:
        self._initial_bits = _WINDOWS * tuning.INITIAL_PACKETS * link.packet_bits
        is_unknown = link.controller.state is State.STARTING
        self.limit_bits = sent_bits + self._initial_bits if is_unknown else 0.0
        """The total that may have been sent before the next report. Zero once it is over."""
        self._link = link
        self._queued_s = math.inf
        self._beat_bits = sent_bits

    def on_beat(self, sent_bits: float) -> None:
        self._beat_bits = sent_bits

    def is_beat_due(self, sent_bits: float) -> bool:
        """Beats are seldom while traffic is light, so one also follows every few packets."""
        return sent_bits > self._beat_bits + tuning.INITIAL_PACKETS / 2 * self._link.packet_bits

    def on_report(self, reported_bits: float, now: float) -> None:
        if not self.limit_bits:
            return
        link = self._link
        # One of a radio's usual pauses must not end it.
        is_queued = link.delay.queue_s > tuning.STANDING * link.target_s
        self._queued_s = min(self._queued_s, now) if is_queued else math.inf
        is_full = now - self._queued_s > 2 * link.loop_s
        if is_full or link.controller.state not in (State.STARTING, State.TRACKING):
            self.limit_bits = 0.0
        else:
            window_bits = _WINDOWS * (link.window.limit_bits - reported_bits)
            self.limit_bits = reported_bits + max(window_bits, self._initial_bits)
