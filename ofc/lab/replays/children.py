"""The state of a replay's processes, wherever they run."""

import json
import signal
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

import msgspec

from ofc.agent.messages import Cue, Output, Start, Stop
from ofc.agent.pipes import STOP_S
from ofc.lab.replays.backend import Backend
from ofc.lab.replays.launch_plan import ProcessSpec
from ofcproto.errors import RunError
from ofcproto.names import printable

Listener = Callable[[str, dict[str, Any]], None]


class DaemonStartError(RunError):
    """A daemon accepted its file but could not start, as when another program took its port."""


@dataclass(eq=False)
class Child:
    """The state of one started process."""

    number: int
    spec: ProcessSpec
    ready: bool = False
    running: bool = True
    asked_to_stop: bool = False
    last_message: str = ""


class Children:
    """Starts, watches and stops a replay's processes through a backend."""

    def __init__(self, backend: Backend, log: IO[str], on_row: Listener) -> None:
        self.failure: RunError | None = None
        """The first unexpected exit, or the backend's failure."""
        self._backend = backend
        self._all: list[Child] = []
        self._log = log
        self._on_row = on_row

    def start(self, spec: ProcessSpec) -> Child:
        child = Child(len(self._all), spec)
        self._backend.send(spec.node, Start(child.number, spec.part, spec.arguments))
        self._all.append(child)
        return child

    def set_time_zero(self, zero_s: float) -> None:
        for child in self._all:
            plan = msgspec.structs.replace(child.spec.plan, zero_s=zero_s)
            self._backend.send(child.spec.node, Cue(child.number, plan))

    def poll(self, timeout_s: float) -> None:
        """Process the children's output and exits, waiting up to `timeout_s` for some."""
        events = self._backend.poll(timeout_s)
        self.failure = self.failure or self._backend.failure
        for event in events:
            if isinstance(event, Output):
                self._line(self._all[event.child], event)
            else:
                self._ended(self._all[event.child], event.code)

    def _line(self, child: Child, output: Output) -> None:
        if output.on_stdout and output.text.startswith('{"type"'):
            row = json.loads(output.text)
            child.ready |= row["type"] == "ready"
            self._on_row(child.spec.title, row)
        else:
            child.last_message = printable(output.text).removeprefix("ofcd: ").removeprefix("ofc: ")
            with suppress(OSError):
                print(f"{child.spec.title}: {child.last_message}", file=self._log, flush=True)

    def _ended(self, child: Child, code: int) -> None:
        child.running = False
        finished = child.spec.plan.stop_s is not None and code == 0
        if not (child.asked_to_stop or finished or self.failure):
            if code < 0:
                how = f"was killed by {signal.Signals(-code).name}."
            else:
                how = f"failed: {child.last_message}" if code else "was stopped from outside."
            # Exit status 1 is a failure at run time; a refused file gives 2.
            never_started = child.spec.part == "daemon" and not child.ready and code == 1
            error_type = DaemonStartError if never_started else RunError
            self.failure = error_type(f"{child.spec.title} {how}")

    def stop(self, children: Iterable[Child]) -> None:
        """Ask children to stop, gather their last rows, and kill any that hang."""
        children = list(children)
        for child in children:
            child.asked_to_stop = True
            self._backend.send(child.spec.node, Stop(child.number))
        deadline_s = time.monotonic() + STOP_S + self._backend.delay_s
        while any(child.running for child in children) and time.monotonic() < deadline_s:
            self.poll(0.05)
        for child in children:
            self._backend.send(child.spec.node, Stop(child.number, kill=True))
