"""Sends again, by the relay, what was sent into a direct link before its break was noticed.

A stream would repair that itself, but a call would not. Receivers drop what they have had already.
"""

import math
from collections import defaultdict, deque

from ofcproto.node.circuits import CircuitTable
from ofcproto.node.direct.link import LATE_S
from ofcproto.node.direct.table import QUICK_TICK_S
from ofcproto.node.neighbour import Neighbour
from ofcproto.wire.packets import REVERSE
from ofcproto.wire.trains import Train, by_circuit

_MAX_TRAINS = 1024
# Any later, a packet is of no use to a call.
_MAX_AGE_S = 1.5
# A LAN can lose far more than a modem carries, so the relay is given no more than this much work.
_BUDGET_S = 0.25


def resend_lost(direct: Neighbour, circuits: CircuitTable, now: float) -> float:
    """Resend for the circuits that have left a silent link. Return when to look again."""
    since_s = max(direct.keepalive.confirmed_s, now - _MAX_AGE_S)
    sent = [each for each in direct.recent or () if each[0] >= since_s]
    late_s = direct.keepalive.overdue_s(now)
    if late_s < LATE_S:
        direct.recent = deque(sent, _MAX_TRAINS)
        return now + max(LATE_S - late_s, QUICK_TICK_S) if sent else math.inf
    direct.recent = waiting = deque[tuple[float, Train]](maxlen=_MAX_TRAINS)
    moved = defaultdict[Neighbour, list[Train]](list)
    for sent_s, train in sent:
        for part in by_circuit(train):
            if circuit := circuits.get(part.circuit):
                onward = circuit.upstream if part.data[1] >= REVERSE else circuit.downstream
                if onward is direct:
                    waiting.append((sent_s, part))
                elif isinstance(onward, Neighbour):
                    moved[onward].append(part)
    for relay, trains in moved.items():
        for train in _smallest(trains, _BUDGET_S * relay.pricer.capacity_bps / 8):
            relay.send_data(train, now)
    return now + QUICK_TICK_S if waiting else math.inf


def _smallest(trains: list[Train], budget_bytes: float) -> list[Train]:
    """Those that fit, in their order. A call's packets are smaller than a download's."""
    chosen = []
    for index in sorted(range(len(trains)), key=lambda index: trains[index].size):
        if (budget_bytes := budget_bytes - len(trains[index].data)) >= 0:
            chosen.append(index)
    return [trains[index] for index in sorted(chosen)]
