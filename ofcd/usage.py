"""Keeps the counts of metered links on disk, and renews their quotas by the calendar.

No failure here stops the daemon. If a count may be too low, the log and the link's status say so.
"""

import asyncio
import logging
import math
import os
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import msgspec

from ofcd.runtime.files import remove_drafts, write_file
from ofcd.runtime.threads import in_thread
from ofcproto.errors import quote
from ofcproto.model.quota import Period, format_day
from ofcproto.node.neighbour import Neighbour
from ofcproto.peer.usage import Usage
from ofcproto.units import format_size
from ofcproto.wire.escapes import Total

log = logging.getLogger(__name__)

# A kill loses what has come since the last check, so a link that is in use is checked often.
_IDLE_CHECK_S, _BUSY_CHECK_S = 0.5, 0.02
# Flash memory wears, so a count is written only once it has grown by this share of its quota, or
# by one of these sizes after the time beside it.
_UNSAVED_SHARE = 0.005
_UNSAVED_BYTES = ((50_000, 2.0), (1, 300.0))
# A clock that was wrong for a while finds its way back to one of so many periods.
_PERIODS = 4
_LAST_WRITE_S = 3.0

_UnixTime = Annotated[int, msgspec.Meta(ge=-(2**32), le=2**37)]


class _Entry(NamedTuple):
    start: _UnixTime
    end: _UnixTime
    sent: Total
    received: Total


class _Record(msgspec.Struct):
    format: Literal[1]
    links: dict[str, list[_Entry]]
    """Each link's latest periods, with the current one last."""


def record_of(file: Path, node: str) -> Path:
    """Beside the network file, unless systemd has given the daemon a folder."""
    folder = os.environ.get("STATE_DIRECTORY", "").partition(":")[0] or file.parent
    return Path(folder, f"{file.name}.{node}.usage")


class UsageStore:
    """Follows the links of one node through reloads."""

    def __init__(self, path: Path, neighbours: Mapping[str, Neighbour]) -> None:
        self._path = path
        self._neighbours = neighbours
        self._links: dict[str, list[_Entry]] | None = None
        self._saved: dict[str, _Entry] = {}
        self._saved_s = -math.inf
        self._read_trouble = self._write_trouble = ""

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """The counts are in force on entry, and on disk after the exit."""

        async def keep() -> None:
            while not stopping.done():
                now, links = time.monotonic(), self._neighbours.values()
                is_busy = any(each.link.quota and each.load.is_in_use(now) for each in links)
                await asyncio.wait([stopping], timeout=_BUSY_CHECK_S if is_busy else _IDLE_CHECK_S)
                await self.update(time.time(), time.monotonic(), stopping.done())

        await self.update(time.time(), time.monotonic())
        stopping = asyncio.get_running_loop().create_future()
        task = asyncio.create_task(keep())
        try:
            yield
        finally:
            stopping.set_result(None)
            with suppress(TimeoutError):
                await asyncio.wait_for(task, _LAST_WRITE_S)

    async def update(self, unix_s: float, now: float, is_last: bool = False) -> None:
        if self._links is None:
            if not any(each.link.quota for each in self._neighbours.values()):
                return
            self._links = await in_thread(self._read)
        is_due = False
        for label, neighbour in self._neighbours.items():
            if quota := (usage := neighbour.peer.usage).quota:
                if usage.period != (period := quota.period_at(unix_s)):
                    neighbour.peer.wake(now)  # so that the neighbour hears of it
                entry = self._follow(label, usage, period)
                usage.trouble = self._write_trouble or self._read_trouble
                saved = self._saved.get(label)
                if saved is None or saved[:2] != entry[:2]:
                    is_due = True
                elif grown := sum(entry[2:]) - sum(saved[2:]):
                    is_due |= is_last or grown >= _UNSAVED_SHARE * quota.size
                    age_s = now - self._saved_s
                    is_due |= any(grown >= size and age_s >= s for size, s in _UNSAVED_BYTES)
        if is_due:
            await self._write(_Record(1, self._links), now)

    def _follow(self, label: str, usage: Usage, period: Period) -> _Entry:
        """Bring a link's entries up to date, and return the current one."""
        assert self._links is not None
        entries = self._links.setdefault(label, [])
        last = entries.pop() if entries else _Entry(*period, 0, 0)
        if usage.period is None:
            usage.set_counts(last.sent, last.received)
        elif usage.period == last[:2]:
            last = _Entry(*usage.period, *usage.counts)
        usage.period = period
        if period != last[:2]:
            # Only a period that is wholly later starts afresh. A clock that goes back, or a new
            # quota_day, forgives nothing.
            if period[0] >= last.end:
                usage.set_counts(0, 0)
                self._read_trouble = self._read_trouble if not any(last[2:]) else ""
            for known in [each for each in entries if each[:2] == period]:
                usage.raise_counts(known.sent, known.received)
                entries.remove(known)
            entries[:] = [*entries, last][1 - _PERIODS :]
            log.log(
                logging.INFO if period[0] == last.end else logging.WARNING,
                "link %s: by this host's clock, the quota's period now runs from %s, with %s used. "
                "The one from %s used %s.",
                quote(label),
                format_day(period[0]),
                format_size(sum(usage.counts)),
                format_day(last.start),
                format_size(last.sent + last.received),
            )
        entries.append(entry := _Entry(*period, *usage.counts))
        return entry

    def _read(self) -> dict[str, list[_Entry]]:
        remove_drafts(self._path)
        try:
            return msgspec.json.decode(self._path.read_bytes(), type=_Record).links
        except FileNotFoundError:
            return {}
        except (OSError, ValueError, msgspec.DecodeError) as error:
            kept = self._path.with_name(f"{self._path.name}.damaged")
            with suppress(OSError):
                self._path.replace(kept)
            self._read_trouble = (
                f"the record of usage {self._path} could not be read ({error}), so the quota's "
                "count is only what the neighbour remembers. Check it with the carrier."
            )
            log.warning("%s", self._read_trouble)
            return {}

    async def _write(self, record: _Record, now: float) -> None:
        current = {label: entries[-1] for label, entries in record.links.items() if entries}
        content = msgspec.json.encode(record)
        try:
            await in_thread(lambda: write_file(self._path, content))
        except OSError as error:
            trouble = (
                f"cannot write the record of usage {self._path}: {error.strerror}. The quota "
                "holds, but after a restart its count is only what the neighbour remembers."
            )
            if trouble != self._write_trouble:
                log.warning("%s", trouble)
            self._write_trouble = trouble
        else:
            self._saved, self._saved_s, self._write_trouble = current, now, ""
