"""Tells loss that comes from sending too much from loss that the link has anyway."""

import enum
import math

# Loss counts as excess when it is over the random loss by this share of it, and this much more.
_MARGIN_SHARE = 0.5
_MARGIN = 0.005
# Chance alone seldom piles up this many excess losses, nor reordering so many times its surplus.
_ALARM_PACKETS = 8.0
_SURPLUSES = 4.0
# The random loss is measured over so many packets, within these times.
_REST_PACKETS = 60
_REST_S = (0.3, 1.5)
_MEMORY_PACKETS = 2000
_MOST_RANDOM_LOSS = 0.4


class Verdict(enum.Enum):
    """What the loss has just shown."""

    ALARM = enum.auto()
    """Too much is lost. The link must rest: send less than was arriving."""
    RANDOM = enum.auto()
    """Most of the loss went on during the rest."""
    OVERLOAD = enum.auto()
    """Most of it went away, as behind a policer or a tiny buffer."""


class LossMeter:
    """Raises an alarm at excess loss (a CUSUM test), and then measures the random loss anew."""

    def __init__(self) -> None:
        self.random_loss = 0.0
        self.is_resting = False
        self._excess = self._surplus = self._sent = self._lost = 0.0
        self._run_sent = self._run_lost = self._run_s = 0.0
        """The totals since the excess began to pile up."""
        self._rest_from_s = -math.inf

    @property
    def arriving_pps(self) -> float:
        """What arrived while the loss that raised the alarm went on."""
        return (self._run_sent - self._run_lost) / max(self._run_s, 1e-3)

    def add(
        self, sent: float, lost: float, span_s: float, slack: float, sent_s: float
    ) -> Verdict | None:
        """Take the packets that were sent up to `sent_s`, whose arrival took `span_s`.

        `slack` is how many of them may only have been overtaken by a beat.
        """
        kept = math.exp(-sent / _MEMORY_PACKETS)
        # More can arrive than was sent only if packets change places, which also looks like loss.
        self._surplus = max(kept * self._surplus, -lost)
        if sent_s < self._rest_from_s:
            return None
        self._sent, self._lost = kept * self._sent + sent, kept * self._lost + lost
        mean = min(max(self._lost / max(self._sent, 1.0), 0.0), _MOST_RANDOM_LOSS)
        if self.is_resting:
            return self._end_rest(mean, sent_s)
        # It rises only in a rest. Otherwise a slow overload would come to pass for random loss.
        self.random_loss = min(self.random_loss, mean)
        if not self._excess:
            self._run_sent = self._run_lost = self._run_s = 0.0
        self._run_sent += sent
        self._run_lost += lost
        self._run_s += span_s
        expected = sent * ((1 + _MARGIN_SHARE) * self.random_loss + _MARGIN)
        self._excess = max(self._excess + lost - expected, 0.0)
        is_high = self._excess > _ALARM_PACKETS + max(slack, _SURPLUSES * self._surplus)
        return Verdict.ALARM if is_high else None

    def rest(self, from_s: float) -> None:
        """Measure the random loss on what is sent from then on."""
        self.is_resting, self._rest_from_s = True, from_s
        self.random_loss = self._excess = self._sent = self._lost = 0.0

    def _end_rest(self, mean: float, sent_s: float) -> Verdict | None:
        least_s, most_s = _REST_S
        if sent_s - self._rest_from_s < (least_s if self._sent >= _REST_PACKETS else most_s):
            return None
        self.random_loss, self.is_resting = mean, False
        return Verdict.RANDOM if 2 * mean * self._run_sent > self._run_lost else Verdict.OVERLOAD
