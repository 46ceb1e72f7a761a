"""The `[classes]` table of a network file."""

import dataclasses
from functools import partial

from ofcproto import limits
from ofcproto.config.ip import read_rules
from ofcproto.config.table import Table, parse_flag, parse_word
from ofcproto.errors import InputError, quote, suggest
from ofcproto.model.classes import BUILT_IN_CLASSES, TrafficClass
from ofcproto.model.network import Network
from ofcproto.names import fold, parse_name
from ofcproto.units import format_rate, parse_rate, parse_weight

_CLASS_KEYS = ("weight", "min_rate", "max_rate", "max_rate_per", "parent", "match", "redundant")


def with_classes(top: Table, network: Network) -> Network:
    """Add the file's classes to a network that has its links."""
    expected = "tables such as [classes.backup], each with a weight"
    if written := top.entries("classes", expected, limits.CLASSES):
        with top.at("classes"):
            network.control.check_classes()
    names = {name: name for name in BUILT_IN_CLASSES}
    tables: dict[str, Table] = {}
    for key, value in written.items():
        with top.at(f"classes.{key}"):
            name = parse_name(key)
            if (name := names.setdefault(fold(name), name)) in tables:
                raise InputError("this class is given twice, as letter case does not count.")
        keys = value if isinstance(value, dict) else {"weight": value}
        tables[name] = Table(keys, f"classes.{name}", _CLASS_KEYS)
    classes = {name: _read_class(name, table, names) for name, table in tables.items()}
    _check_parents(classes, tables)
    network = dataclasses.replace(network, classes=classes)
    _check_minimums(network, tables)
    return network


def _read_class(name: str, table: Table, names: dict[str, str]) -> TrafficClass:
    def parent(value: object) -> str:
        if (found := names.get(fold(wanted := parse_name(value)))) is None:
            others = (each for each in names.values() if each != name)
            raise InputError(f"no class is called {quote(wanted)}. {suggest(wanted, others)}")
        return found

    traffic_class = TrafficClass(
        table.get("weight", parse_weight, BUILT_IN_CLASSES.get(name, TrafficClass()).weight),
        table.get("min_rate", partial(parse_rate, zero=True), None),
        table.get("max_rate", parse_rate, None),
        table.get("parent", parent, ""),
        read_rules(table),
        table.get("redundant", parse_flag, None),
        table.get("max_rate_per", partial(parse_word, words=("link", "node")), "link"),
    )
    if traffic_class.max_rate_per == "node" and not traffic_class.max_rate:
        raise table.error("max_rate_per", 'this class has no max_rate. Add max_rate = "2mbit".')
    return traffic_class


def _check_parents(classes: dict[str, TrafficClass], tables: dict[str, Table]) -> None:
    for name in classes:
        chain = [name]
        while chain[-1] in classes and (parent := classes[chain[-1]].parent):
            if parent in chain:
                cycle = " > ".join([*chain[chain.index(parent) :], parent])
                raise tables[chain[-1]].error(
                    "parent", f"the parents form a cycle: {cycle}. Remove one of them."
                )
            chain.append(parent)
        if len(chain) > limits.CLASS_DEPTH:
            raise tables[name].error(
                "parent",
                f"this class is {len(chain)} levels deep, and the limit is {limits.CLASS_DEPTH}. "
                "Give it a parent nearer the top.",
            )


def slow_line_notes(network: Network) -> list[str]:
    """Warn of each uplink or downlink that cannot carry the classes' minimum rates."""
    needed_bps = _reserved_bps(network)[""]
    return [
        f"the line {quote(label)} carries {format_rate(line_bps)} of packets, and the classes' "
        f"minimum rates need {format_rate(needed_bps)}. There they are cut in proportion."
        for label, line in network.shared_lines.items()
        if (line_bps := network.line(line).bps) < needed_bps
    ]


def _reserved_bps(network: Network) -> dict[str, float]:
    """What each class reserves, children before their parents. Last, under "", is the total."""
    rules, reserved = network.class_tree.rules, dict[str, float]()

    def add(name: str, own_bps: float) -> float:
        children = (each for each, rule in rules.items() if rule.parent == name)
        below_bps = sum(add(each, rules[each].min_rate * network.unit_bps) for each in children)
        reserved[name] = max(own_bps, below_bps)
        return reserved[name]

    add("", 0.0)
    return reserved


def _check_minimums(network: Network, tables: dict[str, Table]) -> None:
    """Refuse minimum rates that could never all be met. A slower link cuts them in proportion."""
    if not tables:
        return
    tree = network.class_tree
    fastest = max(network.links.values(), key=lambda link: network.line(link).bps, default=None)
    for parent, needed_bps in _reserved_bps(network).items():
        if parent:
            max_bps = tree.rules[parent].max_rate * network.unit_bps
            bound, advice = f"the max_rate of {quote(parent)} is", "raise it"
        elif fastest:
            max_bps = network.line(fastest).bps
            bound, advice = f"the fastest link, {quote(fastest.label)}, carries", "raise a capacity"
        else:
            continue
        if needed_bps > max_bps * (1 + 1e-9):
            below = (name for name in tables if not parent or parent in tree.lineage[name])
            names = [name for name in below if tree.rules[name].min_rate]
            raise tables[names[-1]].error(
                "min_rate",
                f"the minimum rates of {quote(names)} need {format_rate(needed_bps)}, and {bound} "
                f"{format_rate(max_bps)}. Lower them, or {advice}.",
            )
