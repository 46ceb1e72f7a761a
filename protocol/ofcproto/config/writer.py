"""From the model back to a document that `read_scenario` accepts."""

import math
from typing import Any

from ofcproto.config.version import FORMAT
from ofcproto.laws.registry import parameters_of
from ofcproto.model.classes import Cap, TrafficClass
from ofcproto.model.network import AUTO_CAPACITY, Emulation, Link, Network
from ofcproto.units import Rate


def rate_text(rate: Rate, speed: float = 1.0) -> str:
    return f"{rate.value * speed:.15g}{'pps' if rate.in_packets else 'bit'}"


def _capacity_text(rate: Rate, speed: float) -> str:
    return "auto" if rate == AUTO_CAPACITY else rate_text(rate, speed)


def network_document(network: Network, speed: float = 1.0) -> dict[str, Any]:
    """The document for a network that runs `speed` times as fast.

    Times are divided by `speed`. Rates and the unit are multiplied by it, so prices stay the same.
    The law keeps its parameters, since it runs in the scenario's time.
    """
    control = network.control
    values = parameters_of(control.algorithm)
    parameters = {name.removesuffix("_s"): value for name, value in values.items()}
    caps = {node: _cap(cap, speed) for node, cap in network.caps.items()}
    classes = {name: _class(each, speed) for name, each in network.classes.items()}
    document = {
        "format": FORMAT,
        "sample": network.sample_s / speed,
        "packet_size": network.packet_size,
        "control": {"algorithm": control.name, "unit": rate_text(control.unit, speed)} | parameters,
        "nodes": {name: _node(network, name, speed) for name in network.nodes},
        "links": [_link(there, back, speed) for there, back in network.two_way_links()],
    }
    if network.speed * speed != 1:
        document["speed"] = network.speed * speed
    # Keys, interfaces and quotas are left out: they mean something only on the file's own hosts.
    return document | {key: each for key, each in (("caps", caps), ("classes", classes)) if each}


def _cap(cap: Cap, speed: float) -> dict[str, Any]:
    table = {
        "weight": cap.weight < math.inf and cap.weight,
        "min_rate": cap.min_rate and rate_text(cap.min_rate, speed),
        "classes": list(cap.classes),
    }
    return {key: value for key, value in table.items() if value}


def _class(each: TrafficClass, speed: float) -> dict[str, Any]:
    table = {
        "weight": each.weight,
        "min_rate": each.min_rate and rate_text(each.min_rate, speed),
        "max_rate": each.max_rate and rate_text(each.max_rate, speed),
        "max_rate_per": "node" if each.max_rate_per == "node" else None,
        "parent": each.parent,
        "redundant": each.redundant,
    }
    return {key: value for key, value in table.items() if value or value is False}


def trace_files(network: Network) -> dict[str, bytes]:
    """The contents of the trace files that `network_document` refers to, by file name."""
    traces = {link.emulation.trace for link in network.links.values()}
    return {trace.file_name: trace.text for trace in traces if trace}


def _node(network: Network, name: str, speed: float) -> str | dict[str, Any]:
    address = str(network.nodes[name] or "")
    table: dict[str, Any] = {}
    if name in network.non_relays:
        table["relay"] = False
    options = network.options(name)
    for key, lines in (("uplink", options.uplink), ("downlink", options.downlink)):
        if texts := {line: _capacity_text(rate, speed) for line, rate in lines.items()}:
            table[key] = texts.get("", texts)
    return {"address": address} | table if table else address


def _link(there: Link, back: Link, speed: float) -> dict[str, Any]:
    table: dict[str, Any] = {
        "between": [there.tail, there.head],
        "capacity": [_capacity_text(link.capacity, speed) for link in (there, back)],
        "adapt": [there.adapt, back.adapt],
    }
    if there.name:
        table["name"] = there.name
    if there.standby:
        table["standby"] = True
    if there.overhead is not None:
        table["overhead"] = there.overhead
    if there.addresses:
        table["addresses"] = [str(address) for address in there.addresses]
    limited = bool(there.emulation.rate or back.emulation.rate)
    ways = [_emulation(link.emulation, speed, limited) for link in (there, back)]
    table["emulate"] = {key: [way[key] for way in ways] for key in ways[0]}
    noises = [link.emulation.path_noise for link in (there, back)]
    if any(noises):
        table["emulate"]["path_noise"] = [rate_text(x, speed) if x else "" for x in noises]
    if there.control:
        pairs = zip(there.control, back.control, strict=True)
        table["control"] = {name.removesuffix("_s"): [x, y] for (name, x), (_, y) in pairs}
    return table


def _emulation(emulation: Emulation, speed: float, limited: bool) -> dict[str, Any]:
    table: dict[str, Any] = {
        "delay": emulation.delay_s / speed,
        "jitter": emulation.jitter_s / speed,
        "loss": emulation.loss,
        "noise": emulation.noise,
    }
    if limited:
        rate, trace = emulation.rate, emulation.trace
        table["rate"] = rate_text(rate, speed) if rate and not trace else ""
        table["trace"] = trace.file_name if trace else ""
        table["trace_speed"] = trace.speed * speed if trace else 1
        table["queue"] = f"{emulation.queue_s / speed:.15g}s"
    return table
