"""Keeps the classes at a link or an uplink to their shares until the prices have caught up.

A price takes a round trip or more to slow a flow. Whatever is sent beyond the link's rate meanwhile
would wait in a buffer that knows no classes. So while several classes use a link, the daemon sends
no faster than the link does, and the queue forms here.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from ofcproto.flow.stalls import StallMeter
from ofcproto.laws.auto import SPARE
from ofcproto.link.send_queue import most_held_bits
from ofcproto.pricing.pricer import Pricer
from ofcproto.timers import BURST_S, TICK_S
from ofcproto.token_bucket import TokenBucket
from ofcproto.wire.trains import Train, by_circuit

Onward = Callable[[Train, float], None]

# Control packets may hold data up for this long. They do so only on a link that is all but dead.
_MOST_DEBT_S = 0.1


class _Waiting(NamedTuple):
    train: Train
    packet_bits: float
    """What each of its packets costs on the link."""
    onward: Onward


class _ClassQueue:
    __slots__ = ("bits", "due_bits", "waiting")

    def __init__(self) -> None:
        self.waiting: deque[_Waiting] = deque()
        self.bits = 0.0
        self.due_bits = 0.0
        """How far it is behind its share of what has been sent while it waited."""


class ClassScheduler:
    """Weighted fair queueing between classes, at the rate of the link that `pricer` prices."""

    def __init__(self, pricer: Pricer, packet_bits: float) -> None:
        self.dropped = 0
        self.is_active = False
        """Whether data must go through `send`."""
        self._pricer = pricer
        self._packet_bits = packet_bits
        self._pace: TokenBucket | None = None
        """A token is a bit. None while there is nothing to schedule."""
        self._released_s = -math.inf
        self._stalls = StallMeter()
        self._queues: dict[str, _ClassQueue] = {}
        """Of the classes that have something waiting."""
        self._shares: dict[tuple[str, ...], dict[str, float]] = {}

    @property
    def deadline_s(self) -> float:
        if not (self._pace and self._queues):
            return math.inf
        return max(self._pace.ready_s(1.0), self._released_s + TICK_S)

    @property
    def held_bits(self) -> dict[str, float]:
        return {name: queue.bits for name, queue in self._queues.items()}

    def follow_pricer(self, now: float) -> None:
        """Call it after each of the pricer's updates."""
        self._shares.clear()
        self.is_active = bool(self._queues) or self._pricer.classes > 1
        if self.is_active:
            # A little below the link's rate, so that what is in its buffer leaves.
            rate_bps = (1 - SPARE) * self._pricer.uncut_bps
            self._pace = self._pace or TokenBucket(rate_bps, rate_bps * BURST_S, now)
            self._pace.set_rate(rate_bps, max(rate_bps * self._stalls.burst_s, 1.0), now)
        else:
            self._pace = None

    def send(
        self, run: Train, packet_bits: float, class_of: Callable[[int], str], onward: Onward,
        now: float,
    ) -> None:  # fmt: skip
        """Pass data to `onward`, now or in its turn. `class_of` takes a circuit's number."""
        if not (pace := self._pace):
            onward(run, now)
            return
        # The last packet may go beyond the tokens.
        if not self._queues and pace.refill(now) > (run.packets - 1) * packet_bits:
            pace.spend(run.packets * packet_bits)
            onward(run, now)
            return
        for part in by_circuit(run):
            name = class_of(part.circuit)
            queue = self._queues.get(name) or self._queues.setdefault(name, _ClassQueue())
            queue.waiting.append(_Waiting(part, packet_bits, onward))
            queue.bits += part.packets * packet_bits
        self._drop_excess()
        self.release(now)

    def charge(self, name: str, bits: float, now: float) -> None:
        """Count a control packet, which goes ahead of the queue. `name` is its class, if any."""
        if (pace := self._pace) and pace.refill(now) > -_MOST_DEBT_S * pace.rate:
            pace.spend(bits)
        self._pricer.charge(name, bits)
        if served := self._queues.get(name):
            self._count_turn(served, self._current_shares(), bits)

    def release(self, now: float) -> None:
        """Send what the link's rate allows. Call it once `deadline_s` has come."""
        if self._pace:
            self._stalls.on_wake(self.deadline_s, now)
            self._pace.depth = max(self._pace.rate * self._stalls.burst_s, 1.0)
        while self._queues and self._pace and (room_bits := self._pace.refill(now)) > 0:
            self._released_s = now
            queues, shares = self._queues, self._current_shares()
            name = max(queues, key=lambda k: queues[k].due_bits + shares[k] * self._packet_bits)
            served = queues[name]
            train, packet_bits, onward = self._take(name, shares[name] * room_bits)
            bits = train.packets * packet_bits
            self._count_turn(served, shares, bits)
            self._pace.spend(bits)
            onward(train, now)

    def _count_turn(self, served: _ClassQueue, shares: dict[str, float], bits: float) -> None:
        served.due_bits -= bits
        for name, queue in self._queues.items():
            queue.due_bits += shares[name] * bits

    def _current_shares(self) -> dict[str, float]:
        names = tuple(self._queues)
        if (shares := self._shares.get(names)) is None:
            shares = self._shares[names] = self._pricer.shares(names)
        return shares

    def _drop_excess(self) -> None:
        """The longest queue loses its oldest packets."""
        queues, most_bits = self._queues, most_held_bits(self._pricer.uncut_bps)
        while (excess_bits := sum([queue.bits for queue in queues.values()]) - most_bits) > 0:
            longest = max(queues, key=lambda name: queues[name].bits)
            self.dropped += self._take(longest, excess_bits).train.packets

    def _take(self, name: str, bits: float) -> _Waiting:
        """The oldest packets of a class: at least one, and otherwise no more than `bits`."""
        queue = self._queues[name]
        first = queue.waiting.popleft()
        data, size = first.train
        if (cut := max(1, int(bits / first.packet_bits)) * size) < len(data):
            queue.waiting.appendleft(first._replace(train=Train(data[cut:], size)))
            first = first._replace(train=Train(data[:cut], size))
        queue.bits -= first.train.packets * first.packet_bits
        if not queue.waiting:
            del self._queues[name]
        return first
