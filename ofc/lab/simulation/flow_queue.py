"""Tracks whose data is in a rate-limited link's queue, so that every bit leaves once or is lost."""

from collections import deque
from dataclasses import dataclass
from typing import Generic, TypeVar

K = TypeVar("K")


@dataclass(slots=True)
class _Batch(Generic[K]):
    """What reached the link in one window."""

    offered_bits: dict[K, float]
    """By flow."""
    delivered_share: float
    queued_bits: float
    """The room that the batch took in the queue, with the control packets that came with it."""
    remaining: float = 1.0
    """The share of the batch that has yet to leave."""


class FlowQueue(Generic[K]):
    """A first-in, first-out record of the data that each flow offered to a link.

    The link itself only knows its total backlog. Once in each window it says how much it accepted
    and how much still waits, and this class turns that into each flow's delivered and lost bits.
    """

    def __init__(self) -> None:
        self._inflows: dict[K, tuple[float, float]] = {}
        """Each flow's rate, and the time up to which it has been counted."""
        self._offered_bits: dict[K, float] = {}
        self._batches: deque[_Batch[K]] = deque()
        self._queued_bits = 0.0

    @property
    def is_idle(self) -> bool:
        return not (self._inflows or self._offered_bits or self._batches)

    def set_inflow(self, flow: K, rate_bps: float, now: float) -> None:
        if earlier := self._inflows.pop(flow, None):
            bits = earlier[0] * (now - earlier[1])
            self._offered_bits[flow] = self._offered_bits.get(flow, 0.0) + bits
        if rate_bps:
            self._inflows[flow] = (rate_bps, now)

    def take_offered(self, now: float) -> dict[K, float]:
        """End a window, and return what each flow brought in it."""
        for flow, (rate_bps, _) in list(self._inflows.items()):
            self.set_inflow(flow, rate_bps, now)
        offered, self._offered_bits = self._offered_bits, {}
        return offered

    def enqueue(self, offered: dict[K, float], delivered_bits: float, queued_bits: float) -> None:
        """Add a window's data, of which `delivered_bits` will not be lost."""
        total_bits = sum(offered.values())
        if total_bits or queued_bits:
            share = delivered_bits / total_bits if total_bits else 0.0
            # Rounding must not show as loss.
            self._batches.append(_Batch(offered, share if share < 1 - 1e-6 else 1.0, queued_bits))
            self._queued_bits += queued_bits

    def dequeue(self, backlog_bits: float) -> dict[K, tuple[float, float]]:
        """Remove the oldest data down to the link's backlog. Return (delivered, lost) by flow.

        A loss is reported with the data around it, which is when a sink would notice it.
        """
        left: dict[K, tuple[float, float]] = {}
        while self._batches:
            batch = self._batches[0]
            excess_bits = self._queued_bits - backlog_bits
            if not backlog_bits or batch.remaining * batch.queued_bits <= excess_bits:
                part = self._batches.popleft().remaining
            elif excess_bits > 0:
                part = excess_bits / batch.queued_bits
            else:
                break
            batch.remaining -= part
            self._queued_bits -= part * batch.queued_bits
            for flow, bits in batch.offered_bits.items():
                delivered, lost = left.get(flow, (0.0, 0.0))
                left[flow] = (
                    delivered + part * bits * batch.delivered_share,
                    lost + part * bits * (1 - batch.delivered_share),
                )
            if batch.remaining > 0:
                break
        if not self._batches:
            self._queued_bits = 0.0
        return left
