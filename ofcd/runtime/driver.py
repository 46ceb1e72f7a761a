"""Connects a state machine to sockets and the clock.

A datagram is handed over with the time at which it reached the host, in order with the
scheduled actions. So a process that wakes late still counts each packet in the right interval.
"""

import asyncio
import heapq
import itertools
import math
import select
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Self

from ofcd.runtime.scheduling import batch_policy
from ofcd.runtime.udp import UdpSocket
from ofcproto.wire import trains
from ofcproto.wire.messages import Row
from ofcproto.wire.state_machine import StateMachine

Action = Callable[[float], None]

# A periodic action that is further behind than this, as after SIGSTOP, skips to the present.
_MAX_MISSED_TICKS = 100
# A poll that raises may leave its deadline in the past. Without a pause the process would spin.
_RETRY_POLL_S = 0.01
# A train of this length is bulk data, and is worth a system call of its own.
_LONG_BYTES = 30_000


def _reraise(error: Exception) -> None:
    raise error


class Driver:
    """Runs one state machine on the event loop, and closes its sockets at the end.

    A turn reads the sockets, runs the actions that are due, polls the machine if its deadline has
    come, and sends its outbox. An exception in any of these steps stops the driver and is raised
    by `until`. With `on_error`, it is passed there instead, and the other steps go on.
    """

    def __init__(
        self,
        machine: StateMachine,
        sockets: Sequence[UdpSocket],
        on_error: Callable[[Exception], None] | None = None,
    ) -> None:
        self.now = time.monotonic()
        """The machine's time."""
        self.worst_lateness_s = 0.0
        self._turn_callbacks: list[Callable[[], object]] = []
        self._machine = machine
        self.on_error = on_error or _reraise
        self._sockets = sockets
        self._indexes: dict[int, int] = {}
        """Of the sockets that are watched, by descriptor."""
        self._poller = select.poll()
        self._loop = asyncio.get_running_loop()
        self._actions: list[tuple[float, int, Action]] = []
        self._order = itertools.count()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_s = math.inf
        self._waiters: dict[asyncio.Future[None], Callable[[], object]] = {}
        self._failure: Exception | None = None
        self._woken = self._halted = False

    def __enter__(self) -> Self:
        self._watch()
        self._arm(self._deadline_s())
        return self

    def __exit__(self, *_: object) -> None:
        self._flush()
        self._halt()
        for sock in self._sockets:
            sock.close()

    def _halt(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._halted = True
        self._unwatch()

    @contextmanager
    def changing_sockets(self) -> Iterator[None]:
        """Inside, sockets may be added to the list, replaced, or closed and left in their place."""
        self._unwatch()
        try:
            yield
        finally:
            self._watch()

    def _watch(self) -> None:
        for index, sock in enumerate(self._sockets):
            if (descriptor := sock.fileno()) >= 0:
                self._indexes[descriptor] = index
                self._poller.register(descriptor, select.POLLIN)
                self._loop.add_reader(descriptor, self._turn, (index,))

    def _unwatch(self) -> None:
        while self._indexes:
            descriptor, _ = self._indexes.popitem()
            self._poller.unregister(descriptor)
            self._loop.remove_reader(descriptor)

    def add_turn_callback(self, callback: Callable[[], object]) -> None:
        """Call `callback` at the end of each turn. That is where to take the machine's events."""
        self._turn_callbacks.append(callback)

    def remove_turn_callback(self, callback: Callable[[], object]) -> None:
        self._turn_callbacks.remove(callback)

    def act(self, action: Action) -> None:
        """Call `action` with the present time, as a turn of its own."""
        self._turn(self._readable(), action)

    def at(self, time_s: float, action: Action) -> None:
        """Call `action` with the machine's time, once that reaches `time_s`."""
        heapq.heappush(self._actions, (time_s, next(self._order), action))
        self._arm(time_s)

    def every(self, zero_s: float, period_s: float, action: Action) -> None:
        """Call `action` at each multiple of `period_s` after `zero_s` that is still to come."""

        def schedule(tick: int) -> None:
            def run(now: float) -> None:
                try:
                    action(now)
                finally:
                    current = math.floor((time.monotonic() - zero_s) / period_s)
                    schedule(current if current - tick > _MAX_MISSED_TICKS else tick + 1)

            self.at(zero_s + tick * period_s, run)

        schedule(max(1, math.floor((self.now - zero_s) / period_s + 1e-6) + 1))

    async def until(self, condition: Callable[[], object]) -> None:
        """Wait for a condition that a turn makes true. Raise what the machine has raised."""
        waiter = self._loop.create_future()
        self._waiters[waiter] = condition
        try:
            self.turn()
            await waiter
        finally:
            del self._waiters[waiter]

    def turn(self) -> None:
        """Catch up with the sockets and the clock."""
        self._turn(self._readable())

    def _readable(self) -> list[int]:
        """One call asks all the sockets, which is far cheaper than a read that finds nothing."""
        return [self._indexes[descriptor] for descriptor, _ in self._poller.poll(0)]

    def wake(self) -> None:
        """Poll the machine as soon as the loop is free. Call it after changing the machine."""
        if not self._woken:
            self._woken = True
            self._loop.call_soon(self._turn, ())

    def catch_up(self) -> float:
        """Bring the machine's time to the present, and return it."""
        self.turn()
        self._advance(time.monotonic())
        return self.now

    def reset_lateness(self, now: float) -> None:
        """Forget how late timers were before a run, while other processes were starting."""
        self.worst_lateness_s = 0.0

    def take_fill(self) -> float:
        """The fullest that a socket's buffer has been since the last call."""
        return max([sock.take_fill() for sock in self._sockets])

    def health(self) -> Row:
        """How well this process kept up with its timers and sockets."""
        return {
            "worst_lateness_ms": self.worst_lateness_s * 1e3,
            "socket_drops": sum(sock.receive_drops + sock.send_drops for sock in self._sockets),
        }

    def _turn(self, readable: Sequence[int], action: Action | None = None) -> None:
        if not self._halted:
            try:
                self._work(readable, action)
            except Exception as error:  # the loop would only log it
                self._failure = error
                self._halt()
        for waiter, condition in self._waiters.items():
            if waiter.done():
                continue
            if self._failure:
                waiter.set_exception(self._failure)
            elif condition():
                waiter.set_result(None)

    def _work(self, readable: Sequence[int], action: Action | None) -> None:
        try:
            for index in readable:
                self._read(index)
            now = time.monotonic()
            if action:
                self._advance(now)
                action(now)
            if self._woken or now >= (deadline_s := self._finish_turn()):
                self._woken = False
                self._advance(now)
                self._machine.poll(now)
                deadline_s = self._finish_turn()
        except Exception as error:
            self.on_error(error)
            self._flush()
            self._woken, deadline_s = False, time.monotonic() + _RETRY_POLL_S
        self._arm(deadline_s)

    def _finish_turn(self) -> float:
        if self._machine.outbox:
            self._flush()
        for callback in self._turn_callbacks:
            try:
                callback()
            except Exception as error:
                self.on_error(error)
        return self._deadline_s()

    def _read(self, index: int) -> None:
        machine, sock = self._machine, self._sockets[index]
        for data, size, address, waited_s in sock.arrivals():
            self._advance(time.monotonic() - waited_s)
            for train in trains.split(data, size):
                try:
                    machine.receive(train, (index, address), self.now)
                except Exception as error:
                    self.on_error(error)
            # Short trains wait for the end of the turn, if others may come to be joined with them.
            if is_long := len(data) >= _LONG_BYTES:
                batch_policy.count(len(data))
            if is_long or sock.is_quiet:
                self._flush()
        if sock.is_cramped and not self._halted:
            with self.changing_sockets():
                sock.widen()

    def _advance(self, time_s: float) -> None:
        actions = self._actions
        while actions and actions[0][0] <= time_s:
            due_s, _, action = heapq.heappop(actions)
            self.now = max(self.now, due_s)
            try:
                action(self.now)
            except Exception as error:
                self.on_error(error)
        self.now = max(self.now, time_s)

    def _flush(self) -> None:
        outbox = self._machine.outbox
        for (index, address), train in trains.join(outbox) if len(outbox) > 1 else outbox:
            if len(train.data) >= _LONG_BYTES:
                batch_policy.count(len(train.data))
            try:
                self._sockets[index].send(train, address)
            except Exception as error:
                self.on_error(error)
        outbox.clear()

    def _deadline_s(self) -> float:
        return min(self._machine.deadline_s, self._actions[0][0] if self._actions else math.inf)

    def _arm(self, deadline_s: float) -> None:
        if deadline_s >= self._timer_s or self._halted:
            return
        if deadline_s == -math.inf:
            self.wake()
            return
        if self._timer:
            self._timer.cancel()
        # uvloop rounds to whole milliseconds, and spins on a wait that rounds to zero.
        now = time.monotonic()
        wait_s = max(0.001, round(deadline_s - now, 3))
        self._timer_s = deadline_s
        self._timer = self._loop.call_later(wait_s, self._on_timer, now + wait_s)

    def _on_timer(self, due_s: float) -> None:
        self.worst_lateness_s = max(self.worst_lateness_s, time.monotonic() - due_s)
        self._timer, self._timer_s = None, math.inf
        self.turn()
