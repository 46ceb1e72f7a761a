"""Progress bars for transfers, on a terminal's standard error."""

import asyncio
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Self

from ofc.apps.transfer.tally import Tally
from ofcproto.errors import quote
from ofcproto.units import format_rate

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

_REDRAW_S = 0.25


def _size(count: int) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= scale:
            return f"{count / scale:.4g} {unit}"
    return "1 byte" if count == 1 else f"{count} bytes"


def describe(tally: Tally, duration_s: float) -> str:
    files = "1 file" if tally.files == 1 else f"{tally.files} files"
    spared = f" It had {_size(tally.spared_bytes)} already." if tally.spared_bytes else ""
    return (
        f"Node {quote(tally.peer)} has {files}. Sent {_size(tally.moved_bytes)} in "
        f"{duration_s:.1f} s, at {format_rate(8 * tally.moved_bytes / duration_s)}, "
        f"with {tally.resent_share:.2%} of the packets sent again.{spared}"
    )


def _make_progress() -> "Progress":
    from rich import progress
    from rich.console import Console
    from rich.table import Column

    name = Column(no_wrap=True, overflow="ellipsis", ratio=1)
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False, table_column=name),
        progress.BarColumn(bar_width=None, table_column=Column(ratio=1)),
        progress.DownloadColumn(),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        expand=True,
        redirect_stdout=sys.stdout.isatty(),
    )


class Bars:
    def __init__(self, list_names: bool = False) -> None:
        self._list_names = list_names
        self._progress = _make_progress() if sys.stderr.isatty() else None
        self._tasks: dict[Tally, tuple[TaskID, int]] = {}
        self._timer: asyncio.TimerHandle | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for tally in list(self._tasks):
            self.ended(tally)

    def started(self, tally: Tally) -> None:
        if self._progress:
            self._tasks[tally] = (self._progress.add_task("", total=None), 0)
            if len(self._tasks) == 1:
                self._progress.start()
                self._draw()

    def stored(self, name: str) -> None:
        if self._list_names:
            with suppress(BrokenPipeError):
                print(name, flush=True)

    def ended(self, tally: Tally) -> None:
        if self._progress and self._timer and tally in self._tasks:
            self._progress.remove_task(self._tasks.pop(tally)[0])
            if not self._tasks:
                self._timer.cancel()
                self._progress.stop()

    def _draw(self) -> None:
        assert self._progress
        for tally, (task, spared_bytes) in self._tasks.items():
            if tally.spared_bytes != spared_bytes:  # a jump is not speed
                self._progress.reset(task, completed=tally.arrived_bytes)
                self._tasks[tally] = (task, tally.spared_bytes)
            self._progress.update(
                task, description=tally.name, total=tally.size, completed=tally.arrived_bytes
            )
        self._progress.refresh()
        self._timer = asyncio.get_running_loop().call_later(_REDRAW_S, self._draw)
