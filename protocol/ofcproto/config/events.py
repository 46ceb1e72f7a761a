"""A scenario's `[[events]]`, each of which changes one thing about a link or a flow."""

from functools import partial

from ofcproto.config.flows import check_before_end
from ofcproto.config.table import Table, parse_text
from ofcproto.errors import InputError, quote, suggest
from ofcproto.model.network import Network
from ofcproto.model.scenario import (
    CapacityEvent,
    DelayEvent,
    Event,
    Flow,
    LossEvent,
    StateEvent,
    WeightEvent,
)
from ofcproto.names import fold, parse_name
from ofcproto.units import parse_fraction, parse_rate, parse_time, parse_weight

_LINK_CHANGES = ("capacity", "rate", "delay", "loss", "state")
EVENT_KEYS = ("at", "link", *_LINK_CHANGES, "flow", "weight")

_parse_moment = partial(parse_time, zero=True)


def read_event(table: Table, network: Network, flows: dict[str, Flow], duration_s: float) -> Event:
    """`flows` has the scenario's listed flows, by folded name."""
    at_s = table.need("at", _parse_moment, '"60s"')
    check_before_end(table, "at", at_s, duration_s)
    changes = [key for key in _LINK_CHANGES if key in table]
    on_link = "link" in table or bool(changes)
    if on_link == ("flow" in table or "weight" in table) or (on_link and len(changes) != 1):
        raise table.error(
            "",
            "an event changes one thing. Give link and one of capacity, rate, delay, loss or "
            "state, or flow and weight.",
        )
    if not on_link:
        name = table.need("flow", partial(_find_flow, flows=flows), '"s1"')
        return WeightEvent(at_s, name, table.need("weight", parse_weight, "2"))
    link = table.need("link", lambda label: network.link(parse_text(label)), '"a>b"')
    match changes[0]:
        case "rate":
            if link.emulation.trace or not link.emulation.rate:
                raise table.error("rate", f"{quote(link.label)} has no emulate.rate. Add one.")
            return CapacityEvent(at_s, link.label, table.need("rate", parse_rate, ""), True)
        case "delay":
            return DelayEvent(at_s, link.label, table.need("delay", _parse_moment, ""))
        case "loss":
            return LossEvent(at_s, link.label, table.need("loss", parse_fraction, ""))
        case "state":
            return StateEvent(at_s, link.label, table.need("state", _parse_is_down, ""))
    return CapacityEvent(at_s, link.label, table.need("capacity", parse_rate, ""))


def _find_flow(value: object, flows: dict[str, Flow]) -> str:
    if (found := flows.get(fold(name := parse_name(value)))) is None:
        names = (flow.name for flow in flows.values())
        raise InputError(f"no flow is called {quote(name)}. {suggest(name, names)}")
    if found.tcp:
        raise InputError(f"{quote(name)} is the kernel's TCP, which has no weight.")
    return found.name


def _parse_is_down(value: object) -> bool:
    if (word := fold(str(value))) not in ("down", "up"):
        raise InputError(f'expected "down" or "up", not {quote(value)}.')
    return word == "down"
