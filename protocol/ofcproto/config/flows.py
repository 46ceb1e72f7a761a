"""A scenario's flows."""

import dataclasses
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial

from ofcproto import limits
from ofcproto.config.control import read_flow_control
from ofcproto.config.paths import parse_paths
from ofcproto.config.table import Table, parse_flag, parse_moment
from ofcproto.config.trees import parse_receivers, read_tree
from ofcproto.errors import InputError, quote, suggest
from ofcproto.laws.classes import DEFAULT_CLASS
from ofcproto.laws.utilities import Points, Preference, parse_points, parse_utility
from ofcproto.model.capacities import Capacities, lines_along
from ofcproto.model.network import Link, Network, Path, route_body
from ofcproto.model.routing import Routing
from ofcproto.model.scenario import CapacityEvent, Flow, PreferenceEvent, Scenario
from ofcproto.model.trees import links_of
from ofcproto.names import fold, parse_name
from ofcproto.units import (
    format_rate,
    format_time,
    parse_alpha,
    parse_rate,
    parse_size,
    parse_weight,
)

PREFERENCE_KEYS = ("utility", "weight", "alpha", "points", "min_rate", "max_rate")
# What only OFC's control can honour.
_OFC_KEYS = (*PREFERENCE_KEYS, "rate", "control")
_KERNEL_KEYS = ("tcp", "voice", "device")
FLOW_KEYS = (
    "name",
    "from",
    "to",
    *_OFC_KEYS,
    "class",
    "start",
    "stop",
    "paths",
    "size",
    *_KERNEL_KEYS,
)
# Fifty packets of 200 bytes a second.
_VOICE = Preference(min_rate_bps=80e3, max_rate_bps=80e3)


def read_flow(
    table: Table,
    default_name: str,
    routing: Routing,
    duration_s: float,
    ends: tuple[str, str] | None = None,
) -> Flow:
    """`ends` takes the place of the keys from and to."""
    network = routing.network

    name = table.get("name", parse_name, default_name)
    origin = ends[0] if ends else table.need("from", network.parse_node, '"a"')
    parse_to = partial(parse_receivers, network=network, origin=origin)
    receivers = [ends[1]] if ends else table.need("to", parse_to, '"b"')
    tcp = table.get("tcp", _parse_congestion_control, "")
    is_voice, by_device = (table.get(key, parse_flag, False) for key in ("voice", "device"))
    is_bare = bool(tcp or is_voice) and not by_device
    if is_voice:
        table.refuse((*_OFC_KEYS, "tcp", "size"), "voice has a fixed rate. Remove {key}, or voice.")
    elif tcp:
        table.refuse(_OFC_KEYS, "the kernel's TCP sets its own rate. Remove {key}, or tcp.")
    elif by_device:
        raise table.error(
            "device", "it carries only TCP and voice. Add tcp or voice, or remove it."
        )
    if is_bare:
        table.refuse(
            ("class",), "the bare line has no classes. Remove {key}, or add device = true."
        )
    if (is_voice or by_device) and receivers[1:]:
        raise table.error("to", "the kernel's sockets have one receiver. Name one.")
    branches = read_tree(table, routing, origin, receivers, name) if receivers[1:] else ()
    if branches:
        paths: tuple[Path, ...] = (links_of(branches),)
    elif by_device:
        table.refuse(("paths",), "the IP device picks its own paths. Remove {key}, or device.")
        with table.at("to"):
            paths = routing.paths(origin, receivers[0], limits.PATHS if tcp else 1, name)
        paths = tuple(path for path in paths if len(path) == len(paths[0]))
    else:
        paths = _read_paths(table, routing, origin, receivers[0], name, is_bare)

    ignores_prices = is_voice or "rate" in table
    preference = (
        _VOICE if is_voice else read_preference(table, network, Preference(), ignores_prices)
    )

    asked = table.get("class", parse_name, "")
    with table.at("class"):
        to = receivers[0] if is_bare else network.strictest(origin, receivers, asked)
        traffic_class = DEFAULT_CLASS if is_bare else network.class_between(origin, to, asked)

    start_s = table.get("start", parse_moment, 0.0)
    stop_s = table.get("stop", parse_moment, duration_s)
    check_before_end(table, "start", start_s, duration_s)
    if stop_s <= start_s:
        raise table.error("stop", f"it is not after the start, {format_time(start_s)}. Raise it.")
    size = table.get("size", parse_size, None)
    return Flow(
        name,
        paths,
        preference,
        start_s,
        min(stop_s, duration_s),
        None if size is None else round(size),
        tcp,
        lines_of=lines_along(paths, network),
        traffic_class=traffic_class,
        control=read_flow_control(table, network.control),
        ignores_prices=ignores_prices,
        branches=branches,
        is_voice=is_voice,
        by_device=by_device,
    )


def _read_paths(
    table: Table, routing: Routing, origin: str, to: str, name: str, is_bare: bool
) -> tuple[Path, ...]:
    network = routing.network
    paths = table.get("paths", lambda x: parse_paths(x, network, origin, to, routing, name), ())
    with table.at("paths" if paths else "to"):
        paths = paths or routing.paths(origin, to, 1, name)
        for path in paths:
            route_body(path, 65_535, name)
        if len(paths) > 1 and is_bare:
            raise InputError("the kernel's TCP takes one path, as does voice. Give one.")
        if len(paths) > 1 and "rate" in table:
            raise InputError("cross traffic takes one path. Give one, or remove rate.")
        if len(paths) > 1:
            network.control.algorithm.splitter()  # refuses if it has none
    return paths


def read_preference(
    table: Table, network: Network, earlier: Preference, ignores_prices: bool
) -> Preference:
    """What the table leaves out stays as it was, but a new utility drops the old one's shape."""

    def parse_bps(value: object, zero: bool = False) -> float:
        return parse_rate(value, zero=zero).bps(network.packet_size)

    def parse_corners(value: object) -> Points:
        return tuple((rate.bps(network.packet_size), worth) for rate, worth in parse_points(value))

    if ignores_prices:
        table.refuse(PREFERENCE_KEYS, "a flow with a rate takes no notice of prices. Remove {key}.")
        rate_bps = table.need("rate", parse_bps, '"2mbit"')
        return Preference(min_rate_bps=rate_bps, max_rate_bps=rate_bps)
    if "rate" in table:
        raise table.error("rate", "this flow follows prices. Change its min_rate or max_rate.")
    low_bps = table.get("min_rate", partial(parse_bps, zero=True), earlier.min_rate_bps)
    high_bps = table.get("max_rate", parse_bps, earlier.max_rate_bps)
    utility = table.get("utility", parse_utility, earlier.utility)
    weight = table.get("weight", parse_weight, earlier.weight)
    shape = earlier if utility == earlier.utility else Preference()
    alpha = table.get("alpha", parse_alpha, shape.alpha)
    points = table.get("points", parse_corners, shape.points)
    with table.at("utility"):
        network.control.algorithm.check_utility(utility)
    with table.at():
        return Preference(utility, weight, alpha, low_bps, high_bps, points)


def _parse_congestion_control(value: object) -> str:
    """Only the kernel that runs a replay knows which exist. An empty name means an OFC flow."""
    if not isinstance(value, str) or not re.fullmatch(r"\w{0,15}", name := fold(value), re.A):
        raise InputError(
            f'expected a congestion control, such as "cubic" or "bbr", not {quote(value)}.'
        )
    return name


def find_flow(name: str, flows: dict[str, Flow]) -> Flow:
    """`flows` is by folded name."""
    if (found := flows.get(fold(name))) is None:
        names = (flow.name for flow in flows.values())
        raise InputError(f"no flow is called {quote(name)}. {suggest(name, names)}")
    return found


def check_before_end(table: Table, key: str, time_s: float, duration_s: float) -> None:
    if time_s >= duration_s:
        raise table.error(
            key,
            f"{format_time(time_s)} is not before the end, {format_time(duration_s)}. "
            "Make it earlier, or raise duration.",
        )


def _unavoidable(flow: Flow) -> list[Link]:
    """The links and lines that all of a flow's paths cross. The solver checks the rest."""
    first, *others = flow.resources
    return [link for link in first if all(link in path for path in others)]


def _spells(scenario: Scenario) -> Iterator[Flow]:
    """The flows, cut wherever an event changes what one asks for."""
    flows = {flow.name: flow for flow in scenario.flows}
    for event in scenario.events:
        if isinstance(event, PreferenceEvent) and event.at_s < (flow := flows[event.flow]).stop_s:
            start_s = max(event.at_s, flow.start_s)
            if start_s > flow.start_s:
                yield dataclasses.replace(flow, stop_s=start_s)
            flows[flow.name] = dataclasses.replace(
                flow, start_s=start_s, preference=event.preference
            )
    yield from flows.values()


def check_minimums(scenario: Scenario, tables: dict[str, Table]) -> None:
    """Refuse minimum rates that do not fit a link.

    This sweeps through the changes in time order, since checking each phase would be quadratic.
    """
    network = scenario.network
    changes: list[tuple[float, int, Flow | CapacityEvent]] = [
        (event.at_s, 0, event) for event in scenario.events if isinstance(event, CapacityEvent)
    ]
    spells = list(_spells(scenario))
    if not any(flow.preference.min_rate_bps for flow in spells):
        return
    for flow in spells:
        changes += [(flow.start_s, 1, flow), (flow.stop_s, -1, flow)]
    changes.sort(key=lambda change: change[:2])

    real = Capacities(network)
    capacities = {label: real.mean_bps(label) for label in real.configured_bps}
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
                if preference.utility in ("log", "alpha") and not preference.min_rate_bps:
                    starving[link.label] += sign
                touched.add(link.label)
        if index + 1 < len(changes) and changes[index + 1][0] == time_s:
            continue
        for label in sorted(touched):
            if reserved[label] > capacities[label] * (1 - 1e-9 if starving[label] else 1 + 1e-9):
                names = [
                    flow.name
                    for flow in spells
                    if flow.preference.min_rate_bps and flow.start_s <= time_s < flow.stop_s
                    if any(link.label == label for link in _unavoidable(flow))
                ]
                table = tables[fold(names[-1])]
                raise table.error(
                    "rate" if "rate" in table else "min_rate",
                    f"from {format_time(time_s)}, the minimum rates of {quote(names)} take "
                    f"{format_rate(reserved[label])} of {quote(label)}, which carries "
                    f"{format_rate(capacities[label])} of packets"
                    f"{' and has other flows too' if starving[label] else ''}. "
                    "Lower them, or raise the capacity.",
                )
        touched.clear()
