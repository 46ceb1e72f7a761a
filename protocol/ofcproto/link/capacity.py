"""Learns what a link really carries. docs/capacity.md gives the reasons.

- While a queue stands, the link is busy, so what it delivers is its capacity.
- While none does and the link is in use, the estimate climbs, faster the longer that lasts.
- Loss with no queue counts only if it goes away when less is sent.
- A queue that stays when we send less is not ours.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from ofcproto.control.pricer import Pricer

# A beat or its report, with its headers, and the share of a link that either may take.
_BEAT_BITS = 416
_BEAT_SHARE = 0.003
_RESTLESS_BEAT_SHARE = 0.02
_BEAT_GAPS_S = (0.02, 0.1)

# Where a link with no figure starts.
_FIRST_BPS = 10e6
_LEAST_PPS = 2.0

# A queue stands when this many beats in a row were late. Rates are taken over twice as many.
# Noise asks for more beats: one for each _NOISE_PER_BEAT_S of it.
_STANDING_BEATS = 3
_MOST_BEATS = 10
_NOISE_PER_BEAT_S = 0.01
_LEAST_QUEUE_S = 0.003
_MOST_NOISE_S = 0.15
_NOISE_MARGIN = 2.5
_NOISE_BEATS = 40
_MOST_DRIFT = 0.0015
# The way back counts as empty within this.
_CLEAR_S = 0.001
# A queue is drained over this time, or over so many of the flows' loop delays.
_DRAIN_S = 0.15
_DRAIN_LOOPS = 2.5
# Starved flows probe seldom, which must not slow their recovery.
_MOST_LOOP_S = 0.3
_USUAL_CUT = 0.4
_MOST_CUT = 0.75
# Reports that are this late mean that packets are held up somewhere.
_OVERDUE_S = 0.08
# A queue that lingers deepens the cut by this much a second.
_CUT_RAMP = 0.3
# With this much loss behind a queue, data is held to a share of the estimate.
_OVERFLOW_LOSS = 0.2
_OVERFLOW_SHARE = 0.85
# Sent and delivered rates that are closer than this say nothing of the capacity.
_SAME = 0.05
# So few packets do not fill a link, unless they wait very long.
_FEW_PACKETS = 4
# As a share of the estimate a second.
_MOST_RISE = 4.0
# The share of the estimate that one report leaves at least.
_MOST_FALL = 0.85

# The climb, as a share of the estimate a second. It doubles every _DOUBLING_S.
_CLIMB = 0.04
_MOST_CLIMB = 2.0
_DOUBLING_S = 0.45
# On a noisy link that keeps changing, it starts at this many times the recent changes.
_BOLDNESS = 0.55
_CHANGE_S = 4.0
# Below this share of its recent best, such a link is taken to be coming out of a fade.
_FADED = 0.3

# Beside a queue that is not ours, we keep this share of the best recent rate.
_CONTESTED_SHARE = 0.5
_USUAL_S = 0.5
_PEAK_S = 20.0
_RETEST_S = 15.0
_REBASE_S = 60.0

_SILENCE_S = 0.3
_LOSS_WINDOWS_S = (0.2, 0.5)
_LOSS_PACKETS = 30
_HARMLESS_LOSS = 0.004
_MOST_RANDOM_LOSS = 0.3
# The share of it that is forgotten in each window. Every trial that confirms it slows this.
_FADING = 0.02
_TRIAL_SHARE = 0.97
_TRIAL_S = 2.0
# A policer gives no warning, so it is approached more slowly than a queue.
_POLICED_REST_S = 1.0
_POLICED_MEMORY_S = 10.0


def beat_gap_s(rate_bps: float, restless: bool = False) -> float:
    """The time between beats on a link that carries so much."""
    share = _RESTLESS_BEAT_SHARE if restless else _BEAT_SHARE
    gap_s = _BEAT_BITS / (share * max(rate_bps, 1.0))
    return min(max(gap_s, _BEAT_GAPS_S[0]), _BEAT_GAPS_S[1])


class Delivery(NamedTuple):
    """What became of one beat, which queued behind the link's other packets."""

    sent_s: float
    arrived_s: float
    """By the neighbour's clock."""
    rtt_s: float
    sent_bits: float
    """The total before it, as is the next."""
    received_bits: float


class _Span(NamedTuple):
    """The time between two beats."""

    sent_bps: float
    delivered_bps: float
    loss: float
    bits: float
    length_s: float

    @classmethod
    def between(cls, first: Delivery, last: Delivery) -> "_Span":
        sent, received = last.sent_bits - first.sent_bits, last.received_bits - first.received_bits
        length_s = max(last.sent_s - first.sent_s, 1e-4)
        delivered_bps = received / max(last.arrived_s - first.arrived_s, 1e-4)
        return cls(
            max(sent, 1.0) / length_s, delivered_bps, 1 - received / max(sent, 1.0), sent, length_s
        )


class _Delays:
    """Turns one-way delays, which have an unknown and drifting offset, into a queue."""

    def __init__(self) -> None:
        self.noise_s = self.jump_s = 0.0
        """`jump_s` is the largest rise from one beat to the next, among the latest."""
        self.latest: deque[float] = deque(maxlen=_MOST_BEATS)
        self._count = 0
        self._rises: deque[float] = deque(maxlen=_STANDING_BEATS)
        self._base_s = self._back_s = self._least_rtt_s = math.inf
        self._added_s = -math.inf

    def add(self, beat: Delivery) -> None:
        delay_s = beat.arrived_s - beat.sent_s
        self._least_rtt_s = min(self._least_rtt_s, beat.rtt_s)
        # No queue is longer than what the round trip has gained, and that knows no drift.
        self._base_s = max(min(self._base_s, delay_s), delay_s - beat.rtt_s + self._least_rtt_s)
        self._follow_drift(beat.rtt_s - delay_s, beat.sent_s)
        queue_s = delay_s - self._base_s
        if len(self.latest) > 1:
            # A queue that grows or drains steadily is no noise.
            bend_s = abs(queue_s - 2 * self.latest[-1] + self.latest[-2]) / 2
            bend_s = min(bend_s, 3 * self.noise_s + 0.002, _MOST_NOISE_S)
            self._count = min(self._count + 1, _NOISE_BEATS)
            self.noise_s += (bend_s - self.noise_s) / self._count
        self._rises.append(queue_s - self.latest[-1] if self.latest else 0.0)
        self.jump_s = max(self._rises)
        self.latest.append(queue_s)

    def _follow_drift(self, back_s: float, now: float) -> None:
        """A slow far clock would hide a queue, but shows as a way back that lengthens."""
        elapsed_s, self._added_s = now - self._added_s, now
        if back_s < self._back_s + _CLEAR_S + _MOST_DRIFT * min(elapsed_s, 1.0):
            self._back_s = min(back_s, self._back_s + _MOST_DRIFT * min(elapsed_s, 1.0))
            self._base_s = min(self._base_s, self._least_rtt_s - self._back_s)

    def rebase(self, by_s: float) -> None:
        """Take some of the delay for the length of the path."""
        self._base_s += by_s
        self._least_rtt_s += by_s
        self.latest.clear()


@dataclass(slots=True)
class _Episode:
    """A time in which a queue stands."""

    began_s: float
    tested_s: float
    most_s: float = 0.0
    jump_s: float = 0.0
    is_odd: bool = False
    overflows: bool = False
    relief_s: float = 0.0
    """How much queue our sending less should have drained."""
    contested: Delivery | None = None
    """Once the queue has proved not to be ours, the start of the current window."""


@dataclass(slots=True)
class _Trial:
    """Sending less for a moment, to see whether loss goes away."""

    began_s: float
    loss: float
    packets: float
    restore_bps: float
    measuring: bool = False


class Estimator:
    """Estimates a link's capacity from its delivery rate, queueing delay and loss."""

    def __init__(self, ceiling_bps: float, packet_bits: float, known: bool = True) -> None:
        self.queue_s = 0.0
        self.random_loss = 0.0
        self._fading = _FADING
        self._ceiling_bps = ceiling_bps
        self._packet_bits = packet_bits
        self._estimate_bps = ceiling_bps if known else min(_FIRST_BPS, ceiling_bps)
        self._cut = self._usual_bps = self._peak_bps = self._change = self._loop_s = 0.0
        self._calm_s = -math.inf
        self._silent_s = self._lossy_s = self._policed_s = -math.inf
        self.restart()

    def restart(self) -> None:
        """Forget the neighbour's clock and counts, but not the capacity."""
        self._beats: deque[Delivery] = deque(maxlen=2 * _MOST_BEATS - 1)
        self._delays = _Delays()
        self._episode: _Episode | None = None
        self._trial: _Trial | None = None
        self._window: Delivery | None = None

    @property
    def ceiling_bps(self) -> float:
        return self._ceiling_bps

    @ceiling_bps.setter
    def ceiling_bps(self, ceiling_bps: float) -> None:
        """A new figure is believed, unless the link has been found to carry less than the old."""
        if self._estimate_bps >= 0.9 * self._ceiling_bps:
            self._estimate_bps *= ceiling_bps / self._ceiling_bps
        self._ceiling_bps = ceiling_bps
        self._estimate_bps = min(self._estimate_bps, ceiling_bps)

    @property
    def learnt_bps(self) -> float:
        return self._estimate_bps

    @property
    def capacity_bps(self) -> float:
        """What to price against: less than is learnt while a queue drains."""
        return self._estimate_bps * (1 - self._cut)

    @property
    def restless(self) -> bool:
        """Whether the capacity has been changing, so that more beats are worth their cost."""
        return self._change > _CLIMB

    @property
    def contested(self) -> bool:
        return bool(self._episode and self._episode.contested)

    @property
    def limit_bps(self) -> float:
        """Finite while the far buffer overflows, which drops the probes that would end that."""
        episode = self._episode
        if episode and episode.overflows and not episode.contested:
            return _OVERFLOW_SHARE * self._estimate_bps
        return math.inf

    def apply(self, pricer: Pricer) -> None:
        """Have a link price against what is learnt."""
        pricer.capacity_bps = self.capacity_bps
        if self._cut:
            # The virtual queue would have the flows drain the real one a second time.
            pricer.backlog_bits = 0.0

    def wait(self, overdue_s: float) -> None:
        """Note that the next report is so much overdue. Its arrival undoes this."""
        late_s = overdue_s - _OVERDUE_S - _NOISE_MARGIN * self._delays.noise_s
        self._cut = max(self._cut, min(late_s / _DRAIN_S, _MOST_CUT))

    def update(self, beat: Delivery, loop_s: float = 0.0) -> None:
        """`loop_s` is how long the link's flows take to answer a price."""
        beats, delays, self._cut = self._beats, self._delays, 0.0
        previous = beats[-1] if beats else beat
        beats.append(beat)
        delays.add(beat)
        count = min(_STANDING_BEATS + int(delays.noise_s / _NOISE_PER_BEAT_S), _MOST_BEATS)
        if len(beats) < 2 * count - 1 or len(delays.latest) < count:
            return
        elapsed_s = min(beat.sent_s - previous.sent_s, _SILENCE_S)
        first, middle = beats[1 - 2 * count], beats[-count]
        halves = _Span.between(first, middle), _Span.between(middle, beat)
        self._change *= math.exp(-elapsed_s / _CHANGE_S)
        self.queue_s = min(list(delays.latest)[-count:])
        packets_s = min(self._packet_bits / self._estimate_bps, 0.05)
        allowed_s = _LEAST_QUEUE_S + _NOISE_MARGIN * delays.noise_s + packets_s
        if self._episode is None:  # lost probes would inflate it
            self._loop_s = max(min(loop_s, _MOST_LOOP_S), beat.rtt_s) - delays.latest[-1]
        loop_s = self._loop_s
        # Once found, a queue is drained well below what it takes to find it.
        if self.queue_s > (allowed_s / 2 if self._episode else allowed_s):
            self._window = self._trial = None
            self._calm_s = beat.sent_s
            self._queued(beat, halves, allowed_s, loop_s, elapsed_s)
        else:
            self._episode = None
            whole = _Span.between(first, beat)
            sent_bps = min(whole.sent_bps, whole.delivered_bps / (1 - self.random_loss))
            self._usual_bps += (sent_bps - self._usual_bps) * elapsed_s / _USUAL_S
            self._peak_bps = max(self._peak_bps * math.exp(-elapsed_s / _PEAK_S), self._usual_bps)
            self._watch_loss(beat, previous, halves[1].sent_bps)
            if self._trial is None and not (self._window and self._window.sent_s == self._lossy_s):
                self._climb(beat.sent_s - self._calm_s, sent_bps, loop_s, elapsed_s)
        least_bps = _LEAST_PPS * self._packet_bits
        self._estimate_bps = min(max(self._estimate_bps, least_bps), self._ceiling_bps)

    def _climb(self, calm_s: float, sent_bps: float, loop_s: float, elapsed_s: float) -> None:
        # What is overshot before the flows can be told grows with their loop delay.
        pace = min(1.0, math.sqrt(0.08 / max(loop_s, 1e-3)))
        doublings = min(pace * calm_s / _DOUBLING_S, 20.0)
        boldness = _BOLDNESS * min(1.0, self._delays.noise_s / _LEAST_QUEUE_S) ** 2
        climb = min(pace * (_CLIMB + boldness * self._change) * 2**doublings, _MOST_CLIMB)
        if self._estimate_bps < _FADED * self._peak_bps:
            climb = max(climb, boldness * _MOST_CLIMB)
        # A capacity that nobody has tried is not known.
        most_bps = max(self._estimate_bps, sent_bps * (1.15 + 0.3 * climb))
        self._estimate_bps = min(self._estimate_bps * math.exp(climb * elapsed_s), most_bps)

    def _queued(
        self,
        beat: Delivery,
        halves: tuple[_Span, _Span],
        allowed_s: float,
        loop_s: float,
        elapsed_s: float,
    ) -> None:
        now, queue_s = beat.sent_s, self.queue_s
        episode = self._episode = self._episode or _Episode(now, now)
        episode.jump_s = max(episode.jump_s, self._delays.jump_s)
        episode.most_s = max(episode.most_s, queue_s)
        if episode.contested:
            self._contend(episode, episode.contested, beat)
            return
        self._measure(halves)
        episode.overflows |= min(half.loss for half in halves) > self.random_loss + _OVERFLOW_LOSS
        drain_s = max(_DRAIN_S, _DRAIN_LOOPS * loop_s)
        lingering_s = max(0.0, now - episode.tested_s - drain_s)
        cut = queue_s / drain_s + _CUT_RAMP * lingering_s
        # Flows are slow to come back from a deep cut, so it is kept for a queue that needs it.
        self._cut = min(cut, _MOST_CUT if queue_s > drain_s else _USUAL_CUT)
        episode.relief_s += elapsed_s * max(0.0, 1 - halves[1].sent_bps / self._estimate_bps)
        if episode.relief_s < 1.5 * episode.most_s + 0.1:
            return
        # A delay that came at once and never moved is a longer path.
        is_step = abs(queue_s - episode.jump_s) < allowed_s + 0.1 * queue_s
        if is_step or now - episode.began_s > _REBASE_S:
            self._delays.rebase(queue_s)
            self._episode, self._cut = None, 0.0
        else:
            episode.contested = beat
            self._peak_bps = max(self._peak_bps, self._estimate_bps)

    def _measure(self, halves: tuple[_Span, _Span]) -> None:
        """Both halves must agree, since a stall of either host spoils one."""
        estimate_bps = self._estimate_bps
        low_bps, high_bps = sorted(half.delivered_bps / (1 - self.random_loss) for half in halves)
        ratios = [half.delivered_bps / (1 - self.random_loss) / half.sent_bps for half in halves]
        is_full = min(half.sent_bps for half in halves) > (1 - 2 * _SAME) * estimate_bps
        if max(half.bits for half in halves) < _FEW_PACKETS * self._packet_bits and (
            self.queue_s < _SILENCE_S and not is_full
        ):
            return
        if low_bps > estimate_bps:
            # Packets that were held up arrive in a bunch, so a rise must last.
            busy_s = self._beats[-1].arrived_s - self._beats[-2].arrived_s
            most_bps = estimate_bps * math.exp(_MOST_RISE * min(max(busy_s, 0.0), _BEAT_GAPS_S[1]))
            self._estimate_bps = min(low_bps, most_bps)
        elif high_bps < estimate_bps and (
            is_full or max(ratios) < 1 - _SAME or min(ratios) > 1 + _SAME
        ):
            self._estimate_bps = max(high_bps, _MOST_FALL * estimate_bps)
        change = abs(math.log(self._estimate_bps / estimate_bps))
        self._change += change / _CHANGE_S

    def _contend(self, episode: _Episode, start: Delivery, beat: Delivery) -> None:
        span = _Span.between(start, beat)
        self._estimate_bps, self._change = _CONTESTED_SHARE * self._peak_bps, 0.0
        if span.length_s < _LOSS_WINDOWS_S[1]:
            return
        episode.contested = beat
        # Beside a rival, what we send arrives. Otherwise it is the link that has changed.
        ratio = span.delivered_bps / (1 - self.random_loss) / span.sent_bps
        # One odd window may be the rival's own start.
        was_odd, episode.is_odd = episode.is_odd, abs(ratio - 1) > 3 * _SAME
        has_changed = episode.is_odd and (was_odd or ratio < 0.5)
        if has_changed:
            self._peak_bps *= min(ratio, 1.0)
        if has_changed or beat.sent_s - episode.tested_s > _RETEST_S:
            self._episode = _Episode(episode.began_s, beat.sent_s)

    def _watch_loss(self, beat: Delivery, previous: Delivery, sent_bps: float) -> None:
        now, trial = beat.sent_s, self._trial
        if beat.arrived_s - previous.arrived_s > _SILENCE_S:
            # One gap is an outage. Several in a row are a link that loses nearly everything.
            if previous.sent_s - self._silent_s > _SILENCE_S:
                self._window = None
            self._silent_s = now
            if _Span.between(previous, beat).loss > 0.5:
                self._calm_s = now
        if trial and not trial.measuring:
            trial.measuring = sent_bps < self._estimate_bps or now - trial.began_s > _TRIAL_S
            self._window = None
        if self._window is None:
            self._window = beat
        span = _Span.between(self._window, beat)
        packets = span.bits / self._packet_bits
        if span.length_s < _LOSS_WINDOWS_S[0] or packets < _LOSS_PACKETS:
            if trial and now - trial.began_s > 2 * _TRIAL_S:
                self._estimate_bps, self._trial = trial.restore_bps, None
            return
        loss = max(span.loss, 0.0)
        if trial:
            if packets * trial.loss > 16 or now - trial.began_s > _TRIAL_S:
                self._judge(trial, loss, packets, now)
                self._window = beat
            return
        chance = 3 * math.sqrt((loss + self.random_loss) / 2 / packets)
        reordering = 3 * self._delays.noise_s / span.length_s
        if loss - self.random_loss > _HARMLESS_LOSS + chance + reordering:
            # One lossy window may be a burst that is over.
            was_lossy, self._lossy_s = self._window.sent_s <= self._lossy_s, now
            was_lossy |= now < self._policed_s
            # A little loss on a link that is far from full needs no trial.
            if was_lossy and span.sent_bps < self._estimate_bps / 2 and loss < 2 * _SAME:
                self.random_loss = loss
            elif was_lossy:
                self._trial = _Trial(now, loss, packets, self._estimate_bps)
                self._estimate_bps = min(self._estimate_bps, _TRIAL_SHARE * span.delivered_bps)
            self._window = beat
        elif span.length_s > _LOSS_WINDOWS_S[1]:
            # What is taken for random fades, so that it is tried again.
            self.random_loss *= 1 - self._fading if loss > self.random_loss / 3 else 0.7
            self._window = beat

    def _judge(self, trial: _Trial, loss: float, packets: float, now: float) -> None:
        # The window that started the trial was picked for its bad luck, so a fall must be clear.
        chance = 4 * math.sqrt(loss * (1 / trial.packets + 1 / packets))
        if trial.loss - loss < max(chance, (trial.loss - self.random_loss) / 2):
            self._estimate_bps = trial.restore_bps
            self._fading = max(self._fading / 4, _FADING / 32)
            loss = (loss + trial.loss) / 2
        else:
            # Whatever loss is left is random, and need not be avoided.
            lifted_bps = self._estimate_bps / (1 - min(loss, _MOST_RANDOM_LOSS))
            self._estimate_bps, self._fading = min(lifted_bps, trial.restore_bps), _FADING
            self._calm_s, self._policed_s = now + _POLICED_REST_S, now + _POLICED_MEMORY_S
        self.random_loss, self._trial = min(loss, _MOST_RANDOM_LOSS), None
