"""Remembers where the latest packets from strangers came from, for `ofcd status`."""

from typing import Any

from ofcproto.counters import Counters
from ofcproto.names import Address
from ofcproto.wire.messages import Row
from ofcproto.wire.state_machine import Endpoint

_REMEMBERED = 5


class Strangers:
    """A neighbour at an address that the file does not expect, or with a wrong key, shows here."""

    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._latest: dict[tuple[Any, ...], tuple[int, float]] = {}

    def count(self, sender: Endpoint, packets: int, now: float) -> None:
        self._counters["stranger"] += packets
        latest, address = self._latest, sender[1]
        latest[address] = (latest.pop(address, (0, now))[0] + packets, now)
        if len(latest) > _REMEMBERED:
            del latest[next(iter(latest))]

    def rows(self, now: float) -> list[Row]:
        """The most recent first."""
        return [
            {"address": str(Address(*address[:2])), "packets": packets, "age_s": now - last_s}
            for address, (packets, last_s) in reversed(self._latest.items())
        ]
