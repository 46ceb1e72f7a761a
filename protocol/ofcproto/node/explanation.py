"""Says why a flow has the rate that it has."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ofcproto.laws import Demand
from ofcproto.laws.classes import ClassTree
from ofcproto.model.hops import Hops, node_of
from ofcproto.model.network import EVERYONE
from ofcproto.names import printable
from ofcproto.node.circuits import Circuit
from ofcproto.wire.holds import Cause, Hold, Resource, read_hold
from ofcproto.wire.packets import Probe

# A flow is at one of its own limits if it declares a rate this close to it.
_AT_LIMIT = 0.01
# A flow that declares less than this share of what it may has nothing more to send.
_UNUSED = 0.8
# A flow has kept its rate if it declares this share of it. TCP's own changes are smaller.
_KEPT = 0.5

_HELD_BY = {
    "link": "{held_at} is full",
    "class_share": "{held_class}'s share of {held_at}",
    "class_max_rate": "{held_class}'s max_rate at {held_at}",
    "processor": "the processor of {held_at}",
    "max_rate": "its maximum rate",
    "min_rate": "its minimum rate",
    "sender": "it asks for no more",
    "tree": "the links of its tree",
    "elsewhere": "the receiver, or an older daemon",
}


class Explanation(NamedTuple):
    """What holds a flow at its rate. docs/guide/classes.md lists the values of `held_by`."""

    held_by: str
    held_at: str | None = None
    """The label of a link or a line, or for a processor or a node-wide maximum its node."""
    held_class: str | None = None
    """The class whose share or maximum rate it is."""


def describe(flow: Mapping[str, Any]) -> str:
    """What holds a flow, in words, from its row in a status."""
    return _HELD_BY.get(flow.get("held_by", ""), "-").format_map(flow)


def explain(circuit: Circuit, tree: ClassTree) -> Explanation | None:
    """What holds the circuit's busier direction, at any node of its path."""
    is_reverse = bool(circuit.reverse and circuit.reverse.rate_bps > circuit.declared_bps)
    if (direction := circuit.direction(is_reverse)).price is None:
        return None
    if circuit.hop == (len(circuit.route.hops) - 1 if is_reverse else 0):
        return explain_sending(circuit, tree)
    if told := direction.reason:
        parts = told.held_at, told.held_class
        return Explanation(printable(told.held_by), *(x and printable(x) for x in parts))
    if not direction.price:
        return Explanation("sender")
    return Explanation("tree" if circuit.route.branches else "elsewhere")


def explain_sending(circuit: Circuit, tree: ClassTree) -> Explanation | None:
    """What holds the direction that a local client sends in. None before its first echo.

    A TCP inside the flow slows to what it is given, and then asks for no more until it next tries.
    So while the flow keeps its rate, what lately held it back still counts.
    """
    if (echo := circuit.last_echo) is None:
        return None
    why = explain_echo(circuit, echo, tree)
    if why.held_by == "sender" and circuit.held:
        reason, rate_bps, _ = circuit.held
        if echo.rate_bps > _KEPT * rate_bps:
            return Explanation(reason.held_by, reason.held_at, reason.held_class)
    return why


def explain_echo(circuit: Circuit, echo: Probe, tree: ClassTree) -> Explanation:
    """The same, at the moment of one echo."""
    limit = circuit.own_limit() if circuit.own_limit else None
    if circuit.policer and (flow := circuit.policer.flow):
        echoes = [each.allowed_rate.echo or echo for each in flow.circuits]
        limit = own_limit(flow.demand, echoes, flow.unit_bps)
    if limit:
        return Explanation(limit)
    if circuit.route.branches:  # a note in an echo can only name a place on one path
        return Explanation("tree" if echo.price else "sender")
    hold = read_hold(echo)
    if hold is None or (place := _place(hold, circuit.route.hops, echo.reverse)) is None:
        return Explanation("elsewhere" if echo.price else "sender")
    if hold.cause is Cause.FULL:
        return Explanation("processor" if hold.resource is Resource.PROCESSOR else "link", place)
    if hold.cause is Cause.SHARED:
        return Explanation("class_share", place, circuit.traffic_class)
    lineage = tree.lineage[circuit.traffic_class]
    return Explanation("class_max_rate", place, lineage[min(hold.levels, len(lineage) - 1)])


def own_limit(demand: Demand, echoes: list[Probe], unit_bps: float) -> str | None:
    """Which of its own limits holds a flow, if any does. `echoes` has each path's latest."""
    if not echoes or any(
        each.limited and each.rate_bps > (1 + _AT_LIMIT) * each.bottleneck_bps for each in echoes
    ):
        return None
    rate = sum(each.rate_bps for each in echoes) / unit_bps
    max_rate = sum(each.bottleneck_bps for each in echoes) / unit_bps
    if rate < _UNUSED * min(demand.rate_at(min(each.price for each in echoes)), max_rate):
        return "sender"
    if rate >= (1 - _AT_LIMIT) * demand.max_rate:
        return "max_rate"
    return "min_rate" if 0 < rate <= (1 + _AT_LIMIT) * demand.min_rate else None


def _place(hold: Hold, hops: Hops, is_reverse: bool) -> str | None:
    """None if the note does not fit the route, as just after the flow has moved."""
    here, step = hold.hop, -1 if is_reverse else 1
    is_inward = hold.resource in (Resource.DOWNLINK, Resource.NAMED_DOWNLINK)
    is_own = hold.resource in (Resource.PROCESSOR, Resource.NODE)
    other = here if is_own else here + (-step if is_inward else step)
    if min(here, other) < 0 or max(here, other) >= len(hops):
        return None
    node = node_of(hops[here])
    # A route gives a link's name with the node at which the forward direction arrives.
    _, colon, name = hops[max(here, other)].partition(":")
    labels = {
        Resource.PROCESSOR: node,
        Resource.NODE: node,
        Resource.LINK: f"{node}>{node_of(hops[other])}{colon}{name}",
        Resource.UPLINK: f"{node}>{EVERYONE}",
        Resource.NAMED_UPLINK: f"{node}>{EVERYONE}{colon}{name}",
        Resource.DOWNLINK: f"{EVERYONE}>{node}",
        Resource.NAMED_DOWNLINK: f"{EVERYONE}>{node}{colon}{name}",
    }
    return printable(labels[hold.resource])
