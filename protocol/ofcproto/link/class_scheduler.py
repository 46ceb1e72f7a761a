"""Keeps the classes at a link or an uplink to their shares until the prices have caught up.

A price takes a round trip or more to slow a flow. Whatever is sent beyond the link's rate meanwhile
would wait in a buffer that knows no classes. So while several classes use a link, the daemon sends
no faster than the link does, and the queue forms here.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from ofcproto.control.pacer import Pacer
from ofcproto.control.pricer import Pricer
from ofcproto.link.send_queue import most_held_bits
from ofcproto.wire.trains import Train, by_circuit

Onward = Callable[[Train, float], None]

# After a late wake-up the queue is sent faster by this share, as a source's packets are.
_CATCH_UP = 0.04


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
        self._pricer = pricer
        self._packet_bits = packet_bits
        self._pacer: Pacer | None = None
        self._queues: dict[str, _ClassQueue] = {}
        """Of the classes that have something waiting."""
        self._shares: dict[tuple[str, ...], dict[str, float]] = {}

    @property
    def is_active(self) -> bool:
        return self._pacer is not None

    @property
    def deadline_s(self) -> float:
        return self._pacer.deadline_s if self._pacer and self._queues else math.inf

    @property
    def held_bits(self) -> dict[str, float]:
        return {name: queue.bits for name, queue in self._queues.items()}

    def follow_pricer(self, now: float) -> None:
        """Call it after each of the pricer's updates."""
        self._shares.clear()
        if self._queues or self._pricer.classes > 1:
            self._pacer = self._pacer or Pacer(_CATCH_UP, now)
            self._pacer.set_rate(self._pricer.data_capacity_bps / self._packet_bits, now)
        else:
            self._pacer = None

    def send(
        self, run: Train, packet_bits: float, class_of: Callable[[int], str], onward: Onward,
        now: float,
    ) -> None:  # fmt: skip
        """Pass data to `onward`, now or in its turn. `class_of` takes a circuit's number."""
        if not (pacer := self._pacer):
            onward(run, now)
            return
        if not self._queues:
            credit = pacer.credit(now)
            pacer.forgive()
            if (cost := run.packets * packet_bits / self._packet_bits) <= credit:
                pacer.spend(cost)
                onward(run, now)
                return
        for part in by_circuit(run):
            name = class_of(part.circuit)
            queue = self._queues.get(name) or self._queues.setdefault(name, _ClassQueue())
            queue.waiting.append(_Waiting(part, packet_bits, onward))
            queue.bits += part.packets * packet_bits
        self._drop_excess()
        self.release(now)

    def charge(self, name: str, bits: float) -> None:
        """Count a class's control packet, which has gone ahead of the queue."""
        self._pricer.charge(name, bits)
        if served := self._queues.get(name):
            self._count_turn(served, self._current_shares(), bits)

    def release(self, now: float) -> None:
        """Send what the link's rate allows. Call it once `deadline_s` has come."""
        while self._queues and self._pacer and (credit := self._pacer.credit(now)) > 0:
            queues, shares = self._queues, self._current_shares()
            name = max(queues, key=lambda k: queues[k].due_bits + shares[k] * self._packet_bits)
            served = queues[name]
            train, packet_bits, onward = self._take(name, shares[name] * credit * self._packet_bits)
            bits = train.packets * packet_bits
            self._count_turn(served, shares, bits)
            self._pacer.spend(bits / self._packet_bits)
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
        pricer, queues = self._pricer, self._queues
        most_bits = most_held_bits(max(pricer.capacity_bps, pricer.usual_bps))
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
