"""The packets that a flow may send before it has announced a rate for them.

Announcing takes a round trip, which would double the time of a short request. So a flow may always
send a few packets unannounced. On a path that has no price it may send a whole message, paced so
that it builds no queue.
"""

from ofcproto.timers import BURST_S
from ofcproto.token_bucket import TokenBucket

# TCP's initial window.
_FEW_PACKETS = 10.0
_FEW_PPS = 100.0
# A flow's burst is this long at an equal share of its path. If all of a link's flows burst at once,
# they then fit an ordinary buffer.
_BURST_S = 0.1
_MAX_PACKETS = 128.0
# A flow's announced rate follows its use over the same time, so it takes over from the bursts.
_REFILL_S = 0.25


class SpareCredit:
    """Two token buckets: one bounds a burst's size, and the other its rate. A token is a packet."""

    def __init__(self, now: float) -> None:
        self._size = TokenBucket(0.0, _FEW_PACKETS, now)
        self._peak = TokenBucket(0.0, _FEW_PACKETS, now)

    def set_rates(self, unclaimed_pps: float, free_share_pps: float, now: float) -> None:
        """`unclaimed_pps` is what the flow is entitled to and has not announced. `free_share_pps`
        is its equal share of a path that has no price, and zero on any other."""
        depth = min(max(_BURST_S * free_share_pps, _FEW_PACKETS), _MAX_PACKETS)
        refill_pps = max(_FEW_PPS, depth / _REFILL_S)
        # A flow that has just learnt of a larger share need not wait to earn its burst.
        grown = max(0.0, depth - self._size.depth) if self._size.tokens >= self._size.depth else 0.0
        self._size.set_rate(min(refill_pps, unclaimed_pps), depth, now)
        self._size.tokens += grown
        self._peak.set_rate(unclaimed_pps, max(_FEW_PACKETS, BURST_S * unclaimed_pps), now)

    @property
    def packets(self) -> float:
        return min(self._size.tokens, self._peak.tokens)

    def refill(self, now: float) -> float:
        return min(self._size.refill(now), self._peak.refill(now))

    def spend(self, packets: float) -> None:
        self._size.spend(packets)
        self._peak.spend(packets)

    @property
    def ready_s(self) -> float:
        # Always wait for a tenth of a packet, so that a flow that is stuck does not spin.
        wanted = max(1.0, self.packets + 0.1)
        return max(self._size.ready_s(wanted), self._peak.ready_s(wanted))
