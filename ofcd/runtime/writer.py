"""Writes lines from a background thread, so that the caller never waits for the reader.

A write to a pipe, a terminal or a disk can block for ever. O_NONBLOCK is no cure: disks ignore it,
and on standard output it would also change the descriptor of the shell that started us.
"""

import logging
import os
import select
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

log = logging.getLogger(__name__)

# Hours of a daemon's statistics, or the names of 100,000 received files.
MAX_BACKLOG_BYTES = 8 * 1024 * 1024
# What Python needs to hold a line, besides its text.
_LINE_OVERHEAD_BYTES = 42


class LineWriter:
    """A bounded queue of lines, and the thread that writes them to one descriptor.

    A full queue drops its oldest lines, so a summary or a final error is still written. Lines are
    dropped whole, and their number is logged.
    """

    def __init__(
        self, name: str, open_descriptor: Callable[[], int], max_bytes: int = MAX_BACKLOG_BYTES
    ) -> None:
        """The thread calls `open_descriptor`, which may block, and closes what it returns."""
        self.name = name
        self.dropped_lines = 0
        self.backlog_bytes = 0
        self.error: OSError | None = None
        """Why the latest write failed, or None if it succeeded."""
        self.progress_s = time.monotonic()
        """When the thread last started a write."""
        self._open = open_descriptor
        self._max_bytes = max_bytes
        self._descriptor: int | None = None
        self._lines: deque[bytes] = deque()
        self._in_flight = 0
        """How many lines the thread has taken from the queue and not yet written."""
        self._remainder = b""
        """The end of a line that a full disk cut short. It goes first when there is room."""
        self._reported_drops = 0
        self._overflowing = self._closed = False
        self._changed = threading.Condition()
        threading.Thread(target=self._run, name=f"writer of {name}", daemon=True).start()

    def write(self, data: bytes) -> None:
        """Queue some lines. Text after the last newline is treated as a line of its own."""
        *whole, tail = data.split(b"\n")
        lines = [line + b"\n" for line in whole] + ([tail] if tail else [])
        with self._changed:
            was_overflowing = self._overflowing
            self._lines += lines
            self.backlog_bytes += len(data) + len(lines) * _LINE_OVERHEAD_BYTES
            while self.backlog_bytes > self._max_bytes and len(self._lines) > 1:
                self._pop()
                self.dropped_lines += 1
                self._overflowing = True
            starts_overflowing = self._overflowing and not was_overflowing
            self._changed.notify_all()
        if starts_overflowing:
            log.warning("%s takes lines too slowly, so the oldest are being dropped.", self.name)

    def wait(self, timeout_s: float) -> bool:
        """Wait until every queued line has been dealt with. Return False on a timeout."""
        with self._changed:
            return self._changed.wait_for(lambda: not (self._lines or self._in_flight), timeout_s)

    def close(self) -> None:
        """Drop what is still queued, without waiting. Call `wait` first to lose nothing."""
        with self._changed:
            if self._closed:
                return
            self._closed = True
            self.dropped_lines += len(self._lines) + self._in_flight + bool(self._remainder)
            self._lines.clear()
            self._in_flight = self.backlog_bytes = 0
            self._changed.notify_all()
        self._report_drops()

    def _pop(self) -> bytes:
        line = self._lines.popleft()
        self.backlog_bytes -= len(line) + _LINE_OVERHEAD_BYTES
        return line

    def _run(self) -> None:
        while batch := self._take_batch():
            lost = self._write_batch(batch)
            with self._changed:
                if self._closed:
                    break
                self.dropped_lines += lost
                if caught_up := not (self._lines or self.error):
                    self._overflowing = False
            if caught_up:
                self._report_drops()
        if self._descriptor is not None:
            with suppress(OSError):
                os.close(self._descriptor)

    def _take_batch(self) -> list[bytes]:
        """Wait for lines, and take up to PIPE_BUF bytes of them. Empty once closed.

        A pipe takes that much whole or not at all, so exiting leaves no half line in it.
        """
        with self._changed:
            self._in_flight = 0
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._lines or self._closed)
            batch: list[bytes] = []
            space = select.PIPE_BUF
            while self._lines and not self._closed and (not batch or len(self._lines[0]) <= space):
                batch.append(self._pop())
                space -= len(batch[-1])
            self._in_flight, self.progress_s = len(batch), time.monotonic()
            return batch

    def _write_batch(self, batch: list[bytes]) -> int:
        """Return how many of the lines were lost to an error."""
        data = self._remainder + b"".join(batch)
        try:
            if self._descriptor is None:
                self._descriptor = self._open()
            while data:
                try:
                    written = os.write(self._descriptor, data)
                except BlockingIOError:  # another process set O_NONBLOCK on a shared descriptor
                    select.select([], [self._descriptor], [])
                    continue
                at_line_end, data = data[:written].endswith(b"\n"), data[written:]
                self._remainder = b"" if at_line_end else data[: data.find(b"\n") + 1]
        except OSError as error:
            is_new, self.error = self.error is None, error
            if is_new:
                self._report_error(error)
            return data.count(b"\n") - bool(self._remainder)
        self.error = None
        return 0

    def _report_error(self, error: OSError) -> None:
        log.warning("cannot write to %s: %s. Its lines are dropped.", self.name, error.strerror)

    def _report_drops(self) -> None:
        with self._changed:
            count, self._reported_drops = (
                self.dropped_lines - self._reported_drops,
                self.dropped_lines,
            )
        if count:
            log.warning("dropped %d line%s meant for %s.", count, "s" * (count > 1), self.name)
