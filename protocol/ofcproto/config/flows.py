"""A scenario's flows and events."""

import math
from collections import Counter
from functools import partial

from ofcproto.config.paths import parse_paths
from ofcproto.config.table import Table, parse_text
from ofcproto.errors import InputError, quote, suggest
from ofcproto.laws.utilities import Preference, parse_points, parse_utility
from ofcproto.model.capacities import Capacities
from ofcproto.model.network import Link, Network, route_body
from ofcproto.model.scenario import CapacityEvent, Event, Flow, Scenario, WeightEvent
from ofcproto.names import fold, parse_name, parse_place_name
from ofcproto.units import (
    format_rate,
    format_time,
    parse_alpha,
    parse_rate,
    parse_time,
    parse_weight,
)

FLOW_KEYS = ("name", "from", "to", "utility", "weight", "alpha", "points",
              "min_rate", "max_rate", "start", "stop", "paths")  # fmt: skip
EVENT_KEYS = ("at", "link", "capacity", "rate", "flow", "weight")

_parse_moment = partial(parse_time, zero=True)


def read_flow(table: Table, default_name: str, network: Network, duration_s: float) -> Flow:
    def node(value: object) -> str:
        return network.node(parse_place_name(value))

    name = table.get("name", parse_name, default_name)
    origin, to = table.need("from", node, '"a"'), table.need("to", node, '"b"')
    paths = table.get("paths", partial(parse_paths, network=network, origin=origin, to=to), ())
    with table.at("paths" if paths else "to"):
        paths = paths or (network.path(origin, to),)
        for path in paths:
            route_body(path, 65_535, name)
        if len(paths) > 1:
            network.control.algorithm.splitter()  # refuses if it has none

    low = table.get("min_rate", partial(parse_rate, zero=True), None)
    high = table.get("max_rate", parse_rate, None)
    utility = table.get("utility", parse_utility, "log")
    weight = table.get("weight", parse_weight, 1.0)
    alpha = table.get("alpha", parse_alpha, None)
    points = table.get("points", parse_points, ())
    with table.at("utility"):
        network.control.algorithm.check_utility(utility)
    with table.at():
        preference = Preference(
            utility,
            weight,
            alpha,
            low.bps(network.packet_size) if low else 0.0,
            high.bps(network.packet_size) if high else math.inf,
            tuple((rate.bps(network.packet_size), worth) for rate, worth in points),
        )

    start_s = table.get("start", _parse_moment, 0.0)
    stop_s = table.get("stop", _parse_moment, duration_s)
    _check_before_end(table, "start", start_s, duration_s)
    if stop_s <= start_s:
        raise table.error("stop", f"it is not after the start, {format_time(start_s)}. Raise it.")
    return Flow(name, paths, preference, start_s, min(stop_s, duration_s))


def _check_before_end(table: Table, key: str, time_s: float, duration_s: float) -> None:
    if time_s >= duration_s:
        raise table.error(
            key,
            f"{format_time(time_s)} is not before the end, {format_time(duration_s)}. "
            "Make it earlier, or raise duration.",
        )


def read_event(table: Table, network: Network, flows: dict[str, Flow], duration_s: float) -> Event:
    def flow(value: object) -> str:
        if (found := flows.get(fold(name := parse_name(value)))) is None:
            names = (flow.name for flow in flows.values())
            raise InputError(f"no flow is called {quote(name)}. {suggest(name, names)}")
        return found.name

    at_s = table.need("at", _parse_moment, '"60s"')
    _check_before_end(table, "at", at_s, duration_s)
    on_link = "link" in table or "capacity" in table or "rate" in table
    if on_link == ("flow" in table or "weight" in table) or (
        "capacity" in table and "rate" in table
    ):
        raise table.error(
            "", "an event changes one thing. Give link and capacity or rate, or flow and weight."
        )
    if on_link:
        link = table.need("link", lambda label: network.link(parse_text(label)), '"a>b"')
        if "rate" in table:
            if link.emulation.trace or not link.emulation.rate:
                raise table.error("rate", f"{quote(link.label)} has no emulate.rate. Add one.")
            return CapacityEvent(at_s, link.label, table.need("rate", parse_rate, ""), True)
        return CapacityEvent(at_s, link.label, table.need("capacity", parse_rate, '"10mbit"'))
    return WeightEvent(
        at_s, table.need("flow", flow, '"s1"'), table.need("weight", parse_weight, "2")
    )


def _unavoidable(flow: Flow) -> list[Link]:
    """The links that all of a flow's paths cross. The solver checks minimum rates on the rest."""
    first, *others = flow.paths
    return [link for link in first if all(link in path for path in others)]


def check_minimums(scenario: Scenario, tables: dict[str, Table]) -> None:
    """Refuse minimum rates that do not fit a link.

    This sweeps through the changes in time order, since checking each phase would be quadratic.
    """
    network = scenario.network
    changes: list[tuple[float, int, Flow | CapacityEvent]] = [
        (event.at_s, 0, event) for event in scenario.events if isinstance(event, CapacityEvent)
    ]
    for flow in scenario.flows:
        changes += [(flow.start_s, 1, flow), (flow.stop_s, -1, flow)]
    changes.sort(key=lambda change: change[:2])

    real = Capacities(network)
    capacities = {label: real.mean_bps(label) for label in network.links}
    reserved = dict.fromkeys(capacities, 0.0)
    starving = Counter[str]()  # flows whose utility is unbounded below at their minimum of zero
    touched: set[str] = set()
    for index, (time_s, sign, change) in enumerate(changes):
        if isinstance(change, CapacityEvent):
            real.change(change.link, change.capacity, change.emulated)
            capacities[change.link] = real.mean_bps(change.link)
            touched.add(change.link)
        else:
            preference = change.preference
            for link in _unavoidable(change):
                reserved[link.label] += sign * preference.min_rate_bps
                starving[link.label] += sign * (
                    preference.utility in ("log", "alpha") and not preference.min_rate_bps
                )
                touched.add(link.label)
        if index + 1 < len(changes) and changes[index + 1][0] == time_s:
            continue
        for label in sorted(touched):
            if reserved[label] > capacities[label] * (1 - 1e-9 if starving[label] else 1 + 1e-9):
                names = [
                    flow.name
                    for flow in scenario.flows
                    if flow.preference.min_rate_bps and flow.start_s <= time_s < flow.stop_s
                    if network.links[label] in _unavoidable(flow)
                ]
                raise tables[fold(names[-1])].error(
                    "min_rate",
                    f"from {format_time(time_s)}, the minimum rates of {quote(names)} take "
                    f"{format_rate(reserved[label])} of {quote(label)}, which carries "
                    f"{format_rate(capacities[label])} of packets"
                    f"{' and has other flows too' if starving[label] else ''}. "
                    "Lower them, or raise the capacity.",
                )
        touched.clear()
