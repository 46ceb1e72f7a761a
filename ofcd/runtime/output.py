"""Keeps a command's output from blocking its event loop, and delivers the rest when it ends.

After `start`, `sys.stdout` and `sys.stderr` only queue what they are given. So `print`, click, rich
and logging are all safe to use on an event loop. The state here belongs to the whole process, as
those two streams do.
"""

import io
import math
import os
import signal
import stat
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, TextIO

from ofcd.runtime.writer import LineWriter
from ofcproto.errors import RunError

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

# After a request to stop, a reader is given up when it has taken nothing for the first of these
# times. The second bounds the whole wait for readers that are slow.
_STALLED_S = 1.0
_GRACE_S = 5.0
# Time for standard error to take the count of what the others dropped.
_LAST_WORDS_S = 0.25
_POLL_S = 0.05
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

_files: list[LineWriter] = []
_streams: dict[str, LineWriter] = {}
_stop_requested = threading.Event()


class _StreamWriter(LineWriter):
    """The writer of a standard stream. A closed pipe is how `| head` ends, so it is not logged."""

    def _report_error(self, error: OSError) -> None:
        if not isinstance(error, BrokenPipeError):
            super()._report_error(error)

    def _report_drops(self) -> None:
        if not isinstance(self.error, BrokenPipeError):
            super()._report_drops()


class _QueuedBuffer(io.BufferedIOBase):
    """The binary layer of a standard stream. It hands whole lines to a writer."""

    def __init__(self, writer: LineWriter, descriptor: int, raises_broken_pipe: bool) -> None:
        self.name = writer.name
        self._writer = writer
        self._descriptor = descriptor
        self._raises_broken_pipe = raises_broken_pipe
        self._unfinished = b""

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def write(self, data: "ReadableBuffer", /) -> int:
        text = bytes(data)
        if text and self._raises_broken_pipe and isinstance(self._writer.error, BrokenPipeError):
            raise BrokenPipeError(*self._writer.error.args)
        lines, newline, self._unfinished = (self._unfinished + text).rpartition(b"\n")
        if newline:
            self._writer.write(lines + newline)
        return len(text)

    def flush(self) -> None:
        if text := self._unfinished:
            self._unfinished = b""
            self._writer.write(text)


def start() -> None:
    """Queue standard output and standard error from now until `finish`.

    A stream that is closed, or that a caller has replaced with its own object, is left alone.
    """
    for attribute, name in (("stdout", "standard output"), ("stderr", "standard error")):
        stream: TextIO | None = getattr(sys, attribute)
        if stream is None or stream is not getattr(sys, f"__{attribute}__"):
            continue
        stream.flush()
        descriptor = stream.fileno()
        # One queue for both keeps their order on a terminal, or after 2>&1.
        if "stdout" in _streams and os.path.sameopenfile(descriptor, sys.stdout.fileno()):
            _streams[attribute] = _streams["stdout"]
        else:
            _streams[attribute] = _StreamWriter(name, partial(int, os.dup(descriptor)))
        buffer = _QueuedBuffer(_streams[attribute], descriptor, attribute == "stdout")
        queued = io.TextIOWrapper(buffer, stream.encoding, stream.errors, write_through=True)
        setattr(sys, attribute, queued)


def backlog_bytes() -> int:
    """How much is queued for standard output."""
    return _streams["stdout"].backlog_bytes if "stdout" in _streams else 0


def append_to(path: Path) -> LineWriter:
    """A writer that appends to a file, or to standard output for `-`. `finish` closes it.

    Raises OSError if the file cannot be opened.
    """
    opener: Callable[[], int] = partial(
        os.open, path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NOCTTY, 0o666
    )
    if str(path) == "-":
        writer = LineWriter("standard output", partial(int, os.dup(1)))
    elif os.access(path, os.W_OK) and stat.S_ISFIFO(path.stat().st_mode):
        # Opening a FIFO blocks until it has a reader, so the writer's thread does that too.
        writer = LineWriter(str(path), opener)
    else:
        writer = LineWriter(str(path), partial(int, opener()))
    _files.append(writer)
    return writer


def request_stop() -> None:
    """Note that the process was told to stop, so that `finish` waits only briefly for readers."""
    _stop_requested.set()


def watch_stop_signals() -> None:
    """Make the present handlers of SIGINT and SIGTERM call `request_stop` as well."""

    def handle(previous: Callable[..., object], number: int, frame: FrameType | None) -> None:
        request_stop()
        previous(number, frame)

    for number in _STOP_SIGNALS:
        if callable(previous := signal.getsignal(number)):
            signal.signal(number, partial(handle, previous))


def finish() -> None:
    """Write what is queued, and put the standard streams back.

    Like any program, this waits for a slow reader as long as it takes, unless the process is told
    to stop. Raises RunError if standard output could not be written.
    """
    writers = list(dict.fromkeys([*_files, *_streams.values()]))
    stdout = _streams.get("stdout")
    try:
        if writers:
            _drain(writers)
    finally:
        _files.clear()
        _restore_streams()
        _stop_requested.clear()
    if stdout and stdout.error and not isinstance(stdout.error, BrokenPipeError):
        raise RunError(f"cannot write to standard output: {stdout.error.strerror}.")


def _drain(writers: list[LineWriter]) -> None:
    """Close the writers in order. Standard error is last, since the others log to it."""
    handlers = {n: signal.signal(n, lambda *_: request_stop()) for n in _STOP_SIGNALS}
    for attribute in _streams:
        getattr(sys, attribute).flush()
    stopped_s = math.inf
    for writer in writers:
        earliest_s = time.monotonic() + _LAST_WORDS_S
        while not writer.wait(_POLL_S):
            now = time.monotonic()
            if _stop_requested.is_set():
                stopped_s = min(stopped_s, now)
            stalled_s = max(stopped_s, writer.progress_s) + _STALLED_S
            if now >= max(earliest_s, min(stalled_s, stopped_s + _GRACE_S)):
                break
        writer.close()
    for number, handler in handlers.items():
        signal.signal(number, handler)


def _restore_streams() -> None:
    for attribute in _streams:
        setattr(sys, attribute, getattr(sys, f"__{attribute}__"))
    _streams.clear()


# A forked child has none of the writers' threads.
os.register_at_fork(after_in_child=_restore_streams)
