"""Shows on standard error how many of a study's runs have finished."""

import sys
import time
from typing import Self

_REDRAW_S = 0.2
# A log gets a line this often, in place of a bar.
_LINE_GAP_S = 10.0


class ProgressBar:
    """A bar on a terminal or in a notebook, unless `shown` is False. If True, a log gets lines."""

    def __init__(self, unit: str, shown: bool | None) -> None:
        from rich import progress
        from rich.console import Console

        console = Console(stderr=True)
        is_live = console.is_terminal or console.is_jupyter
        self._unit = unit
        self._writes_lines = bool(shown) and not is_live
        self._is_live = is_live and shown is not False
        self._done = self._total = 0
        self._drawn_s = time.monotonic()
        # It is redrawn by hand, since a process with a drawing thread cannot safely fork.
        self._bar = progress.Progress(
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TextColumn(unit),
            progress.TimeRemainingColumn(),
            console=console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("", total=None)

    def __enter__(self) -> Self:
        if self._is_live:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_live:
            self._bar.stop()

    def expect(self, more: int, done: int = 0) -> None:
        """Add runs to the total, of which `done` need no more work."""
        self._total += more
        self._done += done
        self._bar.update(self._task, total=self._total, completed=self._done, refresh=self._is_live)

    def advance(self) -> None:
        self._done += 1
        self._bar.advance(self._task)
        if time.monotonic() - self._drawn_s < (_REDRAW_S if self._is_live else _LINE_GAP_S):
            return
        self._drawn_s = time.monotonic()
        if self._is_live:
            self._bar.refresh()
        elif self._writes_lines:
            print(f"{self._done}/{self._total} {self._unit}", file=sys.stderr, flush=True)
