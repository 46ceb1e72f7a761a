"""A sink: counts what any number of flows deliver, and echoes their probes.

A flow has a circuit for each path. A circuit begins with a probe, and ends with a closing probe or
when its probes stop. The flow ends with its last.
"""

import math
from dataclasses import dataclass

from ofcproto import limits
from ofcproto.client.gate import AllowList, Gate
from ofcproto.client.ports import PortHolder
from ofcproto.client.sequence_tracker import REORDER_S, SequenceTracker
from ofcproto.errors import PacketError
from ofcproto.model.hops import node_of
from ofcproto.names import printable
from ofcproto.wire import trains
from ofcproto.wire.messages import Listen, Row
from ofcproto.wire.packets import DATA, MARK, Notice, Probe, Receipt, Route, pack, unpack
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train

# A flow that is cut off is remembered this long, so that its counts go on if it returns.
_MEMORY_S = 10.0


@dataclass(slots=True)
class _Circuit:
    route: Route
    tracker: SequenceTracker
    started_s: float
    last_packet_s: float
    expires_s: float = 0.0
    closed_s: float = math.inf
    closed_by: int = 0
    summarised: bool = False
    is_withheld: bool = False
    """Whether the last probe was of a running flow and declared nothing, as on a branch of a tree
    that gets no data yet."""
    received_bytes: int = 0
    marked: int = 0
    reported_bytes: int = 0
    reported_lost: int = 0

    def lost(self, now: float) -> int:
        return self.tracker.missing if self.closed_s <= now else self.tracker.lost(now)

    def take_counts(self, now: float) -> tuple[int, int]:
        """The bytes received and the packets lost since the last call."""
        new_bytes = self.received_bytes - self.reported_bytes
        new_lost = max(0, self.lost(now) - self.reported_lost)
        self.reported_bytes += new_bytes
        self.reported_lost += new_lost
        return new_bytes, new_lost

    def is_over(self, now: float) -> bool:
        linger_s = REORDER_S if self.tracker.missing else 0.0
        return now >= min(self.expires_s, self.closed_s + linger_s)


class Sink(PortHolder):
    """Holds a port, and reports the rate and loss of each flow of filler that comes to it."""

    def __init__(
        self,
        daemon: Endpoint,
        port: int,
        timeout_s: float,
        now: float,
        allowed: AllowList | None = None,
    ) -> None:
        super().__init__(daemon, Listen(port, "", allowed.nodes if allowed else ()), timeout_s, now)
        self._gate = Gate(allowed or AllowList(), self._events.append)
        self._circuits: dict[int, _Circuit] = {}
        self.path_rows: list[Row] = []
        """From the latest `take_interval`: a row for each path of the flows that have several."""
        self.awaited: dict[str, int] = {}
        """The packets that each flow with a size has yet to deliver, by name."""
        self.completions: list[tuple[str, float]] = []
        """The flows that have delivered them all, and when."""
        self._reported_s = now

    def _packet(self, train: Train, now: float) -> None:
        if train.kind == DATA:
            self._data(train, now)
        else:
            self._probe(Probe.decode(train.data), now)

    def _data(self, train: Train, now: float) -> None:
        trains.check_data(train, limits.MAX_PACKET_BYTES)
        circuit = self._circuits.get(train.circuit)
        if circuit is None:
            raise PacketError
        new = sum(
            [circuit.tracker.add(first, count, now) for first, count in trains.sequences(train)]
        )
        circuit.received_bytes += new * train.size
        circuit.last_packet_s = now
        if train.data[1] & MARK:
            circuit.marked += new
        if (name := circuit.route.flow) in self.awaited:
            self.awaited[name] -= new
            if self.awaited[name] <= 0:
                del self.awaited[name]
                self.completions.append((name, now))

    def _probe(self, probe: Probe, now: float) -> None:
        if probe.echo or probe.reverse:
            raise PacketError
        circuit = self._circuits.get(probe.circuit)
        if circuit is None:
            if len(self._circuits) >= limits.CIRCUITS:
                raise PacketError
            route: Route = unpack(probe.body, Route)
            if denial := self._gate.check(node_of(route.hops[-1]), probe.circuit, route):
                self._send(Notice(probe.circuit, "denied", denial).encode())
                return
            circuit = _Circuit(route, SequenceTracker(probe.next_sequence), now, now)
            self._circuits[probe.circuit] = circuit
        circuit.last_packet_s, circuit.expires_s = now, now + probe.lifetime_s
        was_withheld = circuit.is_withheld
        circuit.is_withheld = bool(probe.basis) and not (probe.rate_bps or probe.closing)
        if (was_withheld or circuit.is_withheld) and not circuit.tracker.received:
            circuit.tracker = SequenceTracker(probe.next_sequence)  # what it missed is not lost
        tracker = circuit.tracker
        tracker.expect(probe.next_sequence, now)
        if probe.closing:
            circuit.closed_s, circuit.closed_by = min(circuit.closed_s, now), probe.number
        elif circuit.closed_s == math.inf or probe.reopens(circuit.closed_by):
            circuit.closed_s, circuit.summarised = math.inf, False
        receipt = Receipt(tracker.first, tracker.received, circuit.lost(now), circuit.marked)
        self._send(probe.echoed(pack(receipt)).encode())

    def begin_interval(self, now: float) -> None:
        self._reported_s = now

    def take_interval(self, now: float, final: bool = False) -> tuple[list[Row], list[Row]]:
        """Report on the time since the last call: each flow, and each that has ended."""
        since_s, self._reported_s = self._reported_s, now
        intervals, summaries, self.path_rows = [], [], []
        flows: dict[int, list[_Circuit]] = {}
        for number, circuit in list(self._circuits.items()):
            if circuit.summarised and now >= circuit.expires_s + _MEMORY_S:
                del self._circuits[number]
            else:
                flows.setdefault(circuit.route.first_circuit(number), []).append(circuit)
        for number, circuits in flows.items():
            if all(circuit.summarised for circuit in circuits):
                continue
            identity = _identity(number, circuits[0].route)
            counts = [circuit.take_counts(now) for circuit in circuits]
            is_open = any(circuit.closed_s > since_s for circuit in circuits)
            if now > since_s and (is_open or any(map(any, counts))):
                intervals.append(identity | _rates(counts, now - since_s))
                if any(circuit.route.lane for circuit in circuits):
                    self.path_rows += [
                        identity | {"lane": circuit.route.lane} | _rates([new], now - since_s)
                        for circuit, new in zip(circuits, counts, strict=True)
                    ]
            if final or all(circuit.is_over(now) for circuit in circuits):
                for circuit in circuits:
                    circuit.summarised = True
                summaries.append(identity | _totals(circuits, now))
        return intervals, summaries


def _identity(number: int, route: Route) -> Row:
    return {"flow": printable(route.flow), "from": printable(route.hops[0]), "circuit": number}


def _rates(counts: list[tuple[int, int]], span_s: float) -> Row:
    new_bytes, new_lost = map(sum, zip(*counts, strict=True))
    return {"received_bps": new_bytes * 8 / span_s, "lost": new_lost}


def _totals(circuits: list[_Circuit], now: float) -> Row:
    ended_s = max(min(each.last_packet_s, each.closed_s) for each in circuits)
    duration_s = ended_s - min(each.started_s for each in circuits)
    received_bytes = sum(each.received_bytes for each in circuits)
    return {
        "duration_s": duration_s,
        "received_bps": received_bytes * 8 / duration_s if duration_s > 0 else 0.0,
        "received": sum(each.tracker.received for each in circuits),
        "lost": sum(c.tracker.missing if c.is_over(now) else c.lost(now) for c in circuits),
        "reordered": sum(each.tracker.reordered for each in circuits),
        "duplicates": sum(each.tracker.duplicates for each in circuits),
        "closed": any(each.closed_s < math.inf for each in circuits),
    }
