"""A metered link's allowance of bytes, and the periods in which it renews."""

import calendar
from dataclasses import dataclass
from datetime import UTC, datetime

from ofcproto.units import format_size

_DAY_S = 86_400

Period = tuple[int, int]
"""Its start and its end, in seconds since 1970."""


@dataclass(frozen=True, slots=True)
class Quota:
    """For both directions together. Days begin at midnight UTC, so that the two ends agree."""

    size: int
    per: str
    """Either "day" or "month"."""
    day: int = 1
    """On which a month begins. A month that is too short begins on its last day."""

    def __str__(self) -> str:
        start = f" from day {self.day}" if self.per == "month" else ""
        return f"{format_size(self.size)} a {self.per}{start}"

    def period_at(self, unix_s: float) -> Period:
        if self.per == "day":
            start = int(unix_s // _DAY_S) * _DAY_S
            return start, start + _DAY_S
        today = datetime.fromtimestamp(unix_s, UTC)
        month = 12 * today.year + today.month - 1
        if unix_s < self._start_of(month):
            month -= 1
        return self._start_of(month), self._start_of(month + 1)

    def _start_of(self, months: int) -> int:
        year, month = months // 12, months % 12 + 1
        day = min(self.day, calendar.monthrange(year, month)[1])
        return calendar.timegm((year, month, day, 0, 0, 0))


def format_day(unix_s: int) -> str:
    return datetime.fromtimestamp(unix_s, UTC).date().isoformat()
