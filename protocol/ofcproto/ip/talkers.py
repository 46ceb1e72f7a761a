"""Finds the hosts that use an IP device the most, in bounded memory."""

import math
from dataclasses import dataclass

from ofcproto.model.ip import address_of
from ofcproto.wire.messages import BUSIEST_HOSTS, HostUse

MAX_HOSTS = 1280
# Each review keeps only this many, so that a scan from many addresses cannot shut a real host out.
_KEPT = 1024
_REVIEW_S = 1.0
_MEMORY_S = 1.5


@dataclass(slots=True)
class _Talker:
    sent: int = 0
    received: int = 0
    reviewed: tuple[int, int] = (0, 0)
    """Those two counts at the last review."""
    up_bps: float = 0.0
    down_bps: float = 0.0

    @property
    def rank(self) -> tuple[int, int]:
        return round(self.up_bps + self.down_bps), self.sent + self.received


class Talkers(dict[int, _Talker]):
    """By the number of an address. A packet only adds to its host's `sent` or `received`."""

    def __init__(self, now: float) -> None:
        self._reviewed_s = now
        self._busiest: list[HostUse] = []

    def __missing__(self, address: int) -> _Talker:
        talker = _Talker()
        if len(self) < MAX_HOSTS:
            self[address] = talker
        return talker

    def busiest(self, now: float) -> list[HostUse]:
        """By their rates over the last few seconds. Call it at least once a second."""
        if (elapsed_s := now - self._reviewed_s) >= _REVIEW_S:
            self._reviewed_s = now
            self._review(elapsed_s)
        return self._busiest

    def _review(self, elapsed_s: float) -> None:
        gain = 1 - math.exp(-elapsed_s / _MEMORY_S)
        for each in self.values():
            (sent, received), each.reviewed = each.reviewed, (each.sent, each.received)
            each.up_bps += gain * (8 * (each.sent - sent) / elapsed_s - each.up_bps)
            each.down_bps += gain * (8 * (each.received - received) / elapsed_s - each.down_bps)
        ranked = sorted(self.items(), key=lambda item: item[1].rank, reverse=True)
        for address, _ in ranked[_KEPT:]:
            del self[address]
        self._busiest = [
            HostUse(str(address_of(at)), round(x.down_bps), round(x.up_bps), x.received, x.sent)
            for at, x in ranked[:BUSIEST_HOSTS]
        ]
