"""Adds to a probe the prices of all that its flow uses on one link: the node's limits, a shared
line, and the link itself. Each function returns the pricers whose prices can be revised."""

from ofcproto.node.neighbour import Neighbour
from ofcproto.pricing.pricer import Pricer
from ofcproto.wire.packets import Probe


def flow_number(circuit: int, is_reverse: bool, branch: int = 0) -> int:
    """How a node's lines and limits know a flow. Both directions of a relayed circuit use them,
    and so does each branch of a tree, so the circuit's number is not enough."""
    return circuit | is_reverse << 32 | branch << 33


def stamp_arriving(
    probe: Probe, number: int, origin: Neighbour, now: float
) -> list[tuple[Pricer, int]]:
    if origin.limits:
        origin.limits.stamp(probe, number, False, now)
    if (line := origin.downlink) and line.covers(origin.link.reverse_label):
        line.stamp(probe, number, now)
        return [(line.pricer, number)]
    return []


def stamp_leaving(
    probe: Probe, number: int, onward: Neighbour, now: float
) -> list[tuple[Pricer, int]]:
    resources = []
    if onward.limits:
        onward.limits.stamp(probe, number, True, now)
    if (line := onward.uplink) and line.covers(onward.link.label):
        line.stamp(probe, number, now)
        resources.append((line.pricer, number))
    onward.stamp(probe, now)
    return [*resources, (onward.pricer, probe.circuit)]
