"""A scenario's `[[events]]`, each of which changes one thing about a link or a flow."""

import dataclasses
from collections.abc import Sequence
from functools import partial

from ofcproto.config.flows import PREFERENCE_KEYS, check_before_end, find_flow, read_preference
from ofcproto.config.table import Table, parse_moment, parse_text
from ofcproto.errors import InputError, quote
from ofcproto.model.network import Network
from ofcproto.model.scenario import (
    CapacityEvent,
    DelayEvent,
    Event,
    Flow,
    LossEvent,
    PreferenceEvent,
    StateEvent,
)
from ofcproto.names import fold, parse_name
from ofcproto.units import parse_fraction, parse_rate

_LINK_CHANGES = ("capacity", "rate", "delay", "loss", "state")
EVENT_KEYS = ("at", "link", *_LINK_CHANGES, "flow", *PREFERENCE_KEYS)


def read_events(
    tables: Sequence[Table], network: Network, flows: dict[str, Flow], duration_s: float
) -> tuple[Event, ...]:
    """In order of time. `flows` has the scenario's listed flows, by folded name."""
    timed = [(table.need("at", parse_moment, '"60s"'), table) for table in tables]
    events, flows = [], dict(flows)
    for at_s, table in sorted(timed, key=lambda pair: pair[0]):
        check_before_end(table, "at", at_s, duration_s)
        events.append(event := _read_event(table, at_s, network, flows))
        if isinstance(event, PreferenceEvent):  # a later event starts from this one's result
            key = fold(event.flow)
            flows[key] = dataclasses.replace(flows[key], preference=event.preference)
    return tuple(events)


def _read_event(table: Table, at_s: float, network: Network, flows: dict[str, Flow]) -> Event:
    # The key rate is that of a link's emulator, or of cross traffic.
    is_flows_rate = "flow" in table and "rate" in table
    changes = [k for k in _LINK_CHANGES if k in table and not (k == "rate" and is_flows_rate)]
    on_link = "link" in table or bool(changes)
    on_flow = any(key in table for key in ("flow", *PREFERENCE_KEYS))
    if on_link == on_flow or (on_link and len(changes) != 1):
        raise table.error(
            "",
            "an event changes one thing. Give link and one of capacity, rate, delay, loss or "
            "state, or flow and its new weight, utility or rates.",
        )
    if not on_link:
        flow = table.need("flow", partial(_parse_flow, flows=flows), '"s1"')
        if not (flow.ignores_prices or table.has_others(("at", "flow"))):
            raise table.error("", "weight is missing. Add it, or utility, min_rate or max_rate.")
        preference = read_preference(table, network, flow.preference, flow.ignores_prices)
        return PreferenceEvent(at_s, flow.name, preference)
    link = table.need("link", lambda label: network.link(parse_text(label)), '"a>b"')
    match changes[0]:
        case "rate":
            if link.emulation.trace or not link.emulation.rate:
                raise table.error("rate", f"{quote(link.label)} has no emulate.rate. Add one.")
            return CapacityEvent(at_s, link.label, table.need("rate", parse_rate, ""), True)
        case "delay":
            return DelayEvent(at_s, link.label, table.need("delay", parse_moment, ""))
        case "loss":
            return LossEvent(at_s, link.label, table.need("loss", parse_fraction, ""))
        case "state":
            return StateEvent(at_s, link.label, table.need("state", _parse_is_down, ""))
    return CapacityEvent(at_s, link.label, table.need("capacity", parse_rate, ""))


def _parse_flow(value: object, flows: dict[str, Flow]) -> Flow:
    if (found := find_flow(name := parse_name(value), flows)).is_kernels:
        raise InputError(f"{quote(name)} is the kernel's TCP or voice, which has no weight.")
    return found


def _parse_is_down(value: object) -> bool:
    if (word := fold(str(value))) not in ("down", "up"):
        raise InputError(f'expected "down" or "up", not {quote(value)}.')
    return word == "down"
