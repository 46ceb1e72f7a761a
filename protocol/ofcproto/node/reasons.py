"""Passes what holds a flow along its path. Only the node at which data enters can work that out."""

from collections.abc import Iterator
from itertools import islice

from ofcproto.laws.classes import ClassTree
from ofcproto.node.circuits import Circuit, CircuitTable
from ofcproto.node.explanation import explain_echo, explain_sending
from ofcproto.node.neighbour import Neighbour
from ofcproto.wire import escapes
from ofcproto.wire.holds import Reason
from ofcproto.wire.packets import unpack
from ofcproto.wire.trains import Train

# A packet may be lost, so a reason is repeated.
_REPEAT_S = 4.0
# BBR tries for more every eight round trips, and CUBIC takes a few seconds to fill a queue again.
_LATELY_S = 5.0
# This bounds the work of a node that has thousands of flows. Their reasons then change more slowly.
_CIRCUITS_IN_TURN = 100


class Reasons:
    """Tells, relays and keeps the reasons of circuits."""

    def __init__(self, circuits: CircuitTable) -> None:
        self._circuits = circuits
        self._turn = 0

    def tell(self, tree: ClassTree, now: float) -> None:
        """Call it twice a second."""
        for circuit in self._next_circuits():
            if (echo := circuit.last_echo) is None:
                continue
            why = explain_echo(circuit, echo, tree)
            if why.held_at:
                circuit.held = Reason(circuit.number, echo.reverse, *why), echo.rate_bps, now
            elif circuit.held and now > circuit.held[2] + _LATELY_S:
                circuit.held = None
            why = explain_sending(circuit, tree) or why
            reason = Reason(circuit.number, echo.reverse, *why)
            told = circuit.direction(echo.reverse).reason
            # An idle flow on a free path needs no telling, and so costs a metered link nothing.
            is_held = why.held_by != "sender" or echo.price > 0
            if reason != told and (told or is_held):
                circuit.tellings = 2
            elif now < circuit.told_s + _REPEAT_S or not (is_held or circuit.tellings):
                continue
            circuit.tellings, circuit.told_s = max(circuit.tellings - 1, 0), now
            _pass_on(circuit, reason, now)

    def _next_circuits(self) -> Iterator[Circuit]:
        start = self._turn if self._turn < len(self._circuits) else 0
        self._turn = start + _CIRCUITS_IN_TURN
        return islice(self._circuits.values(), start, self._turn)

    def on_packet(self, packet: bytes, origin: Neighbour, now: float) -> None:
        reason: Reason = unpack(packet[2:], Reason)
        circuit = self._circuits.get(reason.circuit)
        if circuit and origin is (circuit.downstream if reason.reverse else circuit.upstream):
            _pass_on(circuit, reason, now)


def _pass_on(circuit: Circuit, reason: Reason, now: float) -> None:
    circuit.direction(reason.reverse).reason = reason
    onward = circuit.upstream if reason.reverse else circuit.downstream
    if isinstance(onward, Neighbour) and escapes.REASONS in onward.peer.capabilities:
        packet = Train.single(escapes.encode(escapes.REASON, reason))
        onward.send_control(packet, now, circuit.traffic_class)
