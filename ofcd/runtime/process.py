"""A long-running command's life: the event loop, signals, and a supervisor if there is one.

A supervised process prints a `ready` line, reads one Plan from its standard input, and stops when
that input closes. So it cannot outlive its supervisor, however that ends.
"""

import asyncio
import json
import os
import signal
import sys
from collections.abc import Callable, Coroutine, Mapping
from typing import Any

import msgspec
import uvloop

from ofcproto.errors import InputError


class Plan(msgspec.Struct, frozen=True):
    """A process's timetable. Times count from `zero_s` on the monotonic clock."""

    zero_s: float
    start_s: float = 0.0
    stop_s: float | None = None
    weights: tuple[tuple[float, float], ...] = ()
    """Time and weight."""
    capacities: tuple[tuple[float, str, str], ...] = ()
    """Time, link and rate."""
    emulated_rates: tuple[tuple[float, str, str], ...] = ()
    """The same."""


def json_line(row: Mapping[str, object]) -> str:
    """One strict JSON object, without digits that mean nothing."""

    def tidy(key: str, value: object) -> object:
        if not isinstance(value, float):
            return value
        if key.endswith("_bps") and value >= 1000:
            return round(value)
        return round(value, 6) if key.endswith("_s") else float(f"{value:.7g}")

    return json.dumps({key: tidy(key, value) for key, value in row.items()}, allow_nan=False)


class Process:
    def __init__(self, supervised: bool) -> None:
        self.stopping = False
        self.plan: Plan | None = None
        self.on_change: Callable[[], None] = lambda: None
        self.supervised = supervised
        self._input = b""
        self._loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            self._loop.add_signal_handler(number, self.stop)
        if supervised:
            self._loop.add_reader(sys.stdin.fileno(), self._read)

    def stop(self) -> None:
        self.stopping = True
        self._loop.call_soon(self.on_change)

    def announce(self, now: float) -> None:
        """Tell the supervisor that the plan may come. With none, time starts now."""
        if self.supervised:
            print(json_line({"type": "ready"}), flush=True)
        else:
            self.plan = Plan(now)

    def _read(self) -> None:
        chunk = os.read(sys.stdin.fileno(), 65_536)
        self._input += chunk
        if not chunk:
            self._loop.remove_reader(sys.stdin.fileno())
            self.stop()
        elif self._input.endswith(b"\n"):
            line, self._input = self._input, b""
            try:
                self.plan = msgspec.json.decode(line, type=Plan)
            except msgspec.DecodeError as error:
                self.stop()
                raise InputError(f"the supervisor's plan is wrong: {error}") from None
            self.on_change()


def run(main: Callable[[Process], Coroutine[Any, Any, None]], supervised: bool) -> None:
    async def start() -> None:
        await main(Process(supervised))

    uvloop.run(start())
