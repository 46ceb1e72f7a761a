"""Keeps an exception in one law, link or packet from stopping the daemon."""

from ofcproto.counters import Counters
from ofcproto.events import EventQueue, InternalError


class FaultLog:
    """Counts every unexpected exception, and reports one a minute from each place."""

    def __init__(self, counters: Counters, events: EventQueue) -> None:
        self._counters = counters
        self._events = events

    def record(self, place: str, error: Exception, now: float) -> None:
        self._counters["internal_error"] += 1
        self._events.add_limited(InternalError(place, error), place, now)
