"""Forwards data. A run of many circuits stays one train for as long as they all go one way."""

from itertools import repeat
from operator import attrgetter
from types import SimpleNamespace

from ofcproto.errors import PacketError
from ofcproto.node.circuits import Side
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.state import NodeState
from ofcproto.wire import trains
from ofcproto.wire.packets import REVERSE
from ofcproto.wire.trains import Train

# All that decides what becomes of a circuit's packets.
_way_of = attrgetter("upstream", "downstream", "former", "meter")
_UNKNOWN = SimpleNamespace(upstream=None, downstream=None, former=None, meter=None)


class Switch:
    def __init__(self, site: NodeState) -> None:
        self._site = site
        self._counters = site.counters

    def forward(self, run: Train, origin: Side, now: float) -> None:
        trains.check_data(run, self._site.network.packet_size)
        numbers = trains.circuits(run)
        if len(numbers) == 1:
            self._pass(run, numbers[0], origin, now)
            return
        circuits = map(self._site.tables.circuits.get, numbers, repeat(_UNKNOWN))
        for part in trains.sort(run, list(map(_way_of, circuits))):
            try:
                self._pass(part, part.circuit, origin, now)
            except PacketError as error:
                self._counters[error.counter] += part.packets

    def _pass(self, run: Train, number: int, origin: Side, now: float) -> None:
        """The circuit `number` speaks for all in the run."""
        if (circuit := self._site.tables.circuits.get(number)) is None:
            raise PacketError("no_circuit")
        data, size = run
        onward = circuit.onward(origin, data[1] >= REVERSE, now)
        count, meter = len(data) // size, circuit.meter
        if not isinstance(onward, Neighbour):
            if meter:
                meter.deliver(count)
            self._counters["delivered"] += count
            self._site.outbox.append((onward, run))
            return
        if meter and (admitted := meter.admit_data(run, now)) < count:
            self._counters["policed"] += count - admitted
            if not admitted:
                return
            run, count = Train(data[: admitted * size], size), admitted
        self._counters["forwarded"] += count
        onward.send(run, True, now)
