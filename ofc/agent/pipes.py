"""Runs child processes and exchanges lines with them, without ever blocking on one."""

import os
import selectors
import subprocess
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ofc.agent.messages import Event, Exit, Output

STOP_S = 3.0


@dataclass
class _Child:
    process: "subprocess.Popen[bytes]"
    unsent: bytearray = field(default_factory=bytearray)
    partial: dict[int, bytes] = field(default_factory=dict)
    """The unfinished line of each pipe that is still open."""


class Pipes:
    """Child processes, by number, with line-based pipes to and from each."""

    def __init__(self) -> None:
        self._children: dict[int, _Child] = {}
        self._selector = selectors.DefaultSelector()

    def wake_on(self, descriptor: int) -> None:
        """Let input on another descriptor end a wait."""
        self._selector.register(descriptor, selectors.EVENT_READ)

    def start(
        self, number: int, command: Sequence[str], environment: Mapping[str, str] | None = None
    ) -> None:
        # In a session of its own, a child does not get Ctrl-C, so we choose the order of stopping.
        process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            bufsize=0,
            env=environment,
            start_new_session=True,
        )
        child = self._children[number] = _Child(process)
        assert process.stdin
        os.set_blocking(process.stdin.fileno(), False)
        for pipe in (process.stdout, process.stderr):
            assert pipe
            child.partial[pipe.fileno()] = b""
            self._selector.register(pipe, selectors.EVENT_READ, (number, pipe))

    def write(self, number: int, data: bytes) -> None:
        if child := self._children.get(number):
            child.unsent += data
            _flush(child)

    def dismiss(self, number: int) -> None:
        """Close a child's input, which asks it to stop."""
        if (child := self._children.get(number)) and child.process.stdin:
            child.process.stdin.close()

    def kill(self, number: int) -> None:
        if child := self._children.get(number):
            child.process.kill()

    def poll(self, timeout_s: float) -> list[Event]:
        """What the children have written, and which have ended. Waits up to `timeout_s`."""
        for child in self._children.values():
            _flush(child)
        events: list[Event] = []
        for key, _ in self._selector.select(timeout_s):
            if key.data is None:
                continue
            number, pipe = key.data
            child = self._children[number]
            chunk = os.read(key.fd, 1 << 16)
            *lines, rest = (child.partial.pop(key.fd) + chunk).split(b"\n")
            on_stdout = pipe is child.process.stdout
            events += [
                Output(number, x.decode(errors="replace").rstrip(), on_stdout) for x in lines
            ]
            if chunk:
                child.partial[key.fd] = rest
                continue
            self._selector.unregister(pipe)
            pipe.close()
            if not child.partial:
                self.dismiss(number)
                events.append(Exit(number, self._children.pop(number).process.wait()))
        return events

    def close(self) -> None:
        """Ask all to stop, and kill any that hang."""
        for number in self._children:
            self.dismiss(number)
        for key in list(self._selector.get_map().values()):
            if key.data is None:
                self._selector.unregister(key.fd)
        deadline_s = time.monotonic() + STOP_S
        while self._children and time.monotonic() < deadline_s:
            self.poll(0.05)
        while self._children:
            with self._children.popitem()[1].process as process:
                process.kill()
        self._selector.close()


def _flush(child: _Child) -> None:
    stdin = child.process.stdin
    if child.unsent and stdin and not stdin.closed:
        try:
            del child.unsent[: os.write(stdin.fileno(), child.unsent)]
        except BlockingIOError:
            return
        except BrokenPipeError:  # its death is noticed on its output
            child.unsent.clear()
