"""A link's physical behaviour, for kernels without netem: a queue, a rate, loss, then delay."""

import dataclasses
import heapq
import itertools
import math
import random
from collections import defaultdict
from collections.abc import Iterator

from ofcproto.model.network import Emulation, LineRate
from ofcproto.model.schedule import CHANCE_BITS, Schedule
from ofcproto.wire.trains import Train

# Holds 600 ms at 800 Mbit/s.
MAX_HELD_BYTES = 64 * 1024 * 1024
# What one held train costs beyond its bytes.
_ENTRY_BYTES = 256
# Packets due this close together stay one train, since timers are coarser anyway.
_GRAIN_S = 0.0005


class Emulator:
    """Holds each packet until it would have arrived, or drops it."""

    def __init__(self, emulation: Emulation, line: LineRate | None, rng: random.Random) -> None:
        self.line = line
        self.dropped = 0
        self.waits: defaultdict[float, int] = defaultdict(int)
        """For each wait in the queue, in milliseconds, the bytes of data that waited so long."""
        self._emulation = emulation
        self._impaired: tuple[float, float] | None = None
        self._rng = rng
        self._busy_until_s = -math.inf
        self._held: list[tuple[float, int, Train]] = []
        self._held_bytes = 0
        self._order = itertools.count()
        self._origin_s: float | None = None
        self._used = 0.0
        """How many of the trace's delivery opportunities are used up by the last queued packet."""

    def change(self, emulation: Emulation, line: LineRate | None) -> None:
        if emulation.trace != self._emulation.trace:
            self._origin_s, self._used = None, 0.0
        self._emulation, self.line = emulation, line
        if self._impaired:
            self.impair(*self._impaired)

    def impair(self, delay_s: float, loss: float) -> None:
        """Apply a scenario's event. It outlasts a later `change`."""
        self._impaired = (delay_s, loss)
        self._emulation = dataclasses.replace(self._emulation, delay_s=delay_s, loss=loss)

    def rewind(self, now: float) -> None:
        """Play the trace from its start. If this is never called, the first packet starts it."""
        self._origin_s, self._used = now, 0.0

    @property
    def deadline_s(self) -> float:
        return self._held[0][0] if self._held else math.inf

    def queue_s(self, now: float) -> float:
        return max(0.0, self._busy_until_s - now)

    def admit(self, train: Train, is_data: bool, now: float) -> None:
        emulation = self._emulation
        if not (self.line or emulation.loss or emulation.jitter_s):
            self._hold(train, now + emulation.delay_s)
            return
        data, size = train
        service_s = self.line.cost_bits(size, is_data) / self.line.bps if self.line else 0.0
        start, first_s, last_s = 0, 0.0, 0.0
        for at in range(0, len(data), size):
            due_s = self._arrival_s(service_s, now)
            if at > start and (due_s is None or not last_s <= due_s <= first_s + _GRAIN_S):
                self._hold(Train(data[start:at], size), last_s)
                start = at
            if due_s is None:
                self.dropped += 1
                start = at + size
            else:
                first_s, last_s = due_s if at == start else first_s, due_s
                if is_data and service_s:
                    self._count_wait(service_s, size, now)
        if start < len(data):
            self._hold(Train(data[start:], size), last_s)

    def _count_wait(self, service_s: float, size: int, now: float) -> None:
        # At a steady rate, the time in which the packet itself is sent is no wait.
        wait_s = self._busy_until_s - now - (0.0 if self._emulation.trace else service_s)
        self.waits[int(wait_s * 1e4) / 10 if wait_s < 0.01 else round(wait_s * 1e3)] += size

    def _arrival_s(self, service_s: float, now: float) -> float | None:
        """When one packet arrives, or None if it is lost."""
        emulation = self._emulation
        if emulation.trace:
            if not self._queue_for_trace(emulation.trace, service_s, now):
                return None
        elif service_s and self._busy_until_s - now > emulation.queue_s:
            return None
        else:
            self._busy_until_s = max(self._busy_until_s, now) + service_s
        if emulation.loss and self._rng.random() < emulation.loss:
            return None
        jitter_s = emulation.jitter_s and self._rng.uniform(-1, 1) * emulation.jitter_s
        return self._busy_until_s + max(0.0, emulation.delay_s + jitter_s)

    def _queue_for_trace(self, trace: Schedule, service_s: float, now: float) -> bool:
        """Queue a packet if there is room. `service_s` is its length at the trace's mean rate.

        As in mahimahi, a delivery opportunity serves whatever is waiting, in parts if need be,
        and what it does not use is lost.
        """
        if self._origin_s is None:
            self._origin_s = now
        slot_s = CHANCE_BITS / trace.mean.value
        passed = trace.chances_before(max(0.0, now - self._origin_s))
        if (self._used - passed) * slot_s > self._emulation.queue_s:
            return False
        self._used = max(self._used, passed) + service_s / slot_s
        last = max(passed, math.ceil(self._used - 1e-6) - 1)
        self._busy_until_s = self._origin_s + trace.time_of(last)
        return True

    def _hold(self, train: Train, due_s: float) -> None:
        if self._held_bytes + len(train.data) > MAX_HELD_BYTES:
            self.dropped += train.packets
            return
        self._held_bytes += len(train.data) + _ENTRY_BYTES
        heapq.heappush(self._held, (due_s, next(self._order), train))

    def release(self, now: float) -> Iterator[Train]:
        while self._held and self._held[0][0] <= now:
            train = heapq.heappop(self._held)[2]
            self._held_bytes -= len(train.data) + _ENTRY_BYTES
            yield train
