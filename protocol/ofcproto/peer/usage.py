"""Counts a link's bytes with every header, as its carrier does, and holds them to its quota."""

import math

from ofcproto.model.quota import Period, Quota
from ofcproto.wire.trains import Train

# The rest of a quota is kept for the class `high`.
_RESERVED_FROM = 0.9


class Usage:
    """Each end counts both directions, and takes the other's counts where they are higher.

    So packets that were lost on the way are paid for, and either end can restore the other.
    """

    def __init__(self) -> None:
        self.sent_bytes = self.received_bytes = 0
        """Since the daemon started."""
        self.overhead = 0
        self.quota: Quota | None = None
        self.carrier: Usage | None = None
        """Of a direct link: that of the link whose line it shares, which pays for it too."""
        self.period: Period | None = None
        """Set by whoever has a calendar."""
        self.trouble = ""
        """Set by whoever stores the counts, if they may be too low."""
        self._earlier = (0, 0)
        """What the period's counts have beyond the two above."""
        self.far_level = 0
        """The neighbour's `level`, which differs if its clock or its file does."""
        self._reserved_at = self._spent_at = math.inf

    def count_sent(self, train: Train) -> None:
        self.sent_bytes += len(train.data) + self.overhead * train.packets
        if self.carrier:
            self.carrier.count_sent(train)

    def count_received(self, train: Train) -> None:
        self.received_bytes += len(train.data) + self.overhead * train.packets
        if self.carrier:
            self.carrier.count_received(train)

    @property
    def counts(self) -> tuple[int, int]:
        """Sent and received in this period."""
        return self.sent_bytes + self._earlier[0], self.received_bytes + self._earlier[1]

    def set_counts(self, sent: int, received: int) -> None:
        self._earlier = sent - self.sent_bytes, received - self.received_bytes
        size, earlier = self.quota.size if self.quota else math.inf, sum(self._earlier)
        self._reserved_at, self._spent_at = _RESERVED_FROM * size - earlier, size - earlier

    def raise_counts(self, sent: int, received: int) -> None:
        self.set_counts(*map(max, self.counts, (sent, received)))

    def set_quota(self, quota: Quota | None) -> None:
        """A link's first quota starts from nothing, until its record has been read."""
        is_kept, self.quota = quota and self.quota, quota
        self.period = self.period if is_kept else None
        self.set_counts(*(self.counts if is_kept else (0, 0)))

    @property
    def level(self) -> int:
        total = self.sent_bytes + self.received_bytes
        own = 2 if total >= self._spent_at else 1 if total >= self._reserved_at else 0
        return max(own, self.carrier.level, self.carrier.far_level) if self.carrier else own

    @property
    def is_reserved(self) -> bool:
        return self.far_level > 0 or self.level > 0

    @property
    def is_spent(self) -> bool:
        return self.far_level > 1 or self.level > 1
