"""What a user sees of transfers: progress bars, stored names and the last line."""

import asyncio
import os
from contextlib import suppress
from typing import TYPE_CHECKING, Self

from ofc.apps.transfer.progress import TransferProgress
from ofcproto.errors import escape, quote
from ofcproto.units import format_rate

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

_REDRAW_S = 0.25


def _size(count: int) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= scale:
            return f"{count / scale:.4g} {unit}"
    return "1 byte" if count == 1 else f"{count} bytes"


def _count(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def describe_left_out(transfer: TransferProgress) -> str:
    """A sentence to add to the last line, if anything was skipped."""
    return f" Left out {_count(transfer.left_out, 'item')}." if transfer.left_out else ""


def describe(transfer: TransferProgress, duration_s: float) -> str:
    """The sender's last line after a transfer that succeeded."""
    stored = _count(transfer.files, "file")
    if transfer.links:
        stored += f" and {_count(transfer.links, 'link')}"
    line = (
        f"Node {quote(transfer.peer)} has {stored}. Sent {_size(transfer.sent_bytes)} in "
        f"{duration_s:.1f} s, at {format_rate(8 * transfer.sent_bytes / duration_s)}, "
        f"with {transfer.resent_share:.2%} of the packets sent again."
    )
    if transfer.existing_bytes:
        line += f" It had {_size(transfer.existing_bytes)} already."
    if transfer.hole_bytes:
        line += f" Holes made up {_size(transfer.hole_bytes)}."
    return line + describe_left_out(transfer)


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
        redirect_stdout=os.isatty(1),
    )


class ProgressBars:
    """Draws a bar for each running transfer, if standard error is a terminal."""

    def __init__(self, list_names: bool = False) -> None:
        self._list_names = list_names
        self._progress = _make_progress() if os.isatty(2) else None
        self._tasks: dict[TransferProgress, tuple[TaskID, int]] = {}
        self._timer: asyncio.TimerHandle | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for transfer in list(self._tasks):
            self.ended(transfer)

    def started(self, transfer: TransferProgress) -> None:
        if self._progress:
            self._tasks[transfer] = (self._progress.add_task("", total=None), 0)
            if len(self._tasks) == 1:
                self._progress.start()
                self._draw()

    def stored(self, names: list[str]) -> None:
        if self._list_names:
            with suppress(BrokenPipeError):
                print("\n".join(map(escape, names)), flush=True)

    def ended(self, transfer: TransferProgress) -> None:
        if self._progress and self._timer and transfer in self._tasks:
            self._progress.remove_task(self._tasks.pop(transfer)[0])
            if not self._tasks:
                self._timer.cancel()
                self._progress.stop()

    def _draw(self) -> None:
        assert self._progress
        for transfer, (task, skipped_bytes) in self._tasks.items():
            if transfer.skipped_bytes != skipped_bytes:  # skipped bytes must not count as speed
                self._progress.reset(task, completed=transfer.arrived_bytes)
                self._tasks[transfer] = (task, transfer.skipped_bytes)
            self._progress.update(
                task,
                description=escape(transfer.name),
                total=transfer.size,
                completed=transfer.arrived_bytes,
            )
        self._progress.refresh()
        self._timer = asyncio.get_running_loop().call_later(_REDRAW_S, self._draw)
