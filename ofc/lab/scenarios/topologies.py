"""The usual topologies of a study, as the text of a network file. Hosts are h1, h2 and so on."""

import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ofcproto import limits
from ofcproto.config import FORMAT
from ofcproto.config.reader import read_scenario
from ofcproto.config.text import read_toml
from ofcproto.errors import InputError
from ofcproto.units import Rate, rate_scale

Ends = tuple[str, str]
Hosts = str | list[str]
"""A pattern, or a list of names."""


class Topology(NamedTuple):
    """Its links, and the traffic that it is usually studied with."""

    description: str
    host_links: Iterator[Ends]
    """Each joins a host to its switch."""
    fabric_links: Iterator[Ends]
    traffic: list[tuple[Hosts, Hosts]]
    """The senders and receivers of each workload."""


@dataclass(frozen=True)
class Options:
    """The options of `ofc generate` that every topology has."""

    capacity: Rate
    host_capacity: Rate | None
    delay_s: float
    queue_s: float | None
    load: float | None
    size_bytes: float
    duration_s: float


def _from_one(count: int) -> range:
    return range(1, count + 1)


def _hosts(switches: Iterator[str], each: int) -> Iterator[Ends]:
    places = (switch for switch in switches for _ in range(each))
    return ((f"h{number}", switch) for number, switch in enumerate(places, start=1))


def fat_tree(k: int) -> Topology:
    """Al-Fares, Loukissas and Vahdat's: k pods, of k/2 edge and k/2 aggregation switches each."""
    if k % 2:
        raise InputError(f"--k: half of a switch's {k} ports lead up. Use an even number.")
    half = k // 2

    def fabric() -> Iterator[Ends]:
        for pod, lower, upper in itertools.product(range(k), _from_one(half), _from_one(half)):
            yield f"edge{pod * half + lower}", f"agg{pod * half + upper}"
        for pod, lower, upper in itertools.product(range(k), _from_one(half), _from_one(half)):
            yield f"agg{pod * half + lower}", f"core{(lower - 1) * half + upper}"

    hosts = _hosts((f"edge{number}" for number in _from_one(k * half)), half)
    return Topology(f"A fat tree of {k * half**2} hosts", hosts, fabric(), [("h*", "h*")])


def leaf_spine(leaves: int, spines: int, hosts_per_leaf: int) -> Topology:
    return Topology(
        f"{leaves} leaves of {hosts_per_leaf} hosts each, under {spines} spines",
        _hosts((f"leaf{number}" for number in _from_one(leaves)), hosts_per_leaf),
        ((f"leaf{a}", f"spine{b}") for a in _from_one(leaves) for b in _from_one(spines)),
        [("h*", "h*")],
    )


def dumbbell(pairs: int) -> Topology:
    """The first half of the hosts is on the left."""
    names = [f"h{number}" for number in _from_one(2 * pairs)]
    return Topology(
        f"A dumbbell with {pairs} hosts on each side",
        _hosts(iter(["left", "right"]), pairs),
        iter([("left", "right")]),
        [(names[:pairs], names[pairs:])],
    )


def parking_lot(hops: int) -> Topology:
    """h1 and h2 are at the two ends. h3 and h4 are at the ends of the first hop, and so on."""
    chain = [(f"s{number}", f"s{number + 1}") for number in _from_one(hops)]
    switches = ["s1", f"s{hops + 1}", *itertools.chain.from_iterable(chain)]
    return Topology(
        f"A parking lot of {hops} hops",
        _hosts(iter(switches), 1),
        iter(chain),
        [([f"h{number}"], [f"h{number + 1}"]) for number in range(1, len(switches), 2)],
    )


def write(topology: Topology, options: Options) -> str:
    host_links, fabric_links = (
        list(itertools.islice(links, limits.LINKS + 1))
        for links in (topology.host_links, topology.fabric_links)
    )
    hosts = [host for host, _ in host_links]
    nodes = dict.fromkeys([*hosts, *itertools.chain(*host_links, *fabric_links)])
    if len(nodes) > limits.NODES or len(host_links) + len(fabric_links) > limits.LINKS:
        raise InputError(
            f"the network would be over the limit of {limits.NODES} nodes or {limits.LINKS} "
            "links. Choose a smaller one."
        )
    lines = [f"format = {FORMAT}", f'description = "{topology.description}"', 'routing = "ecmp"']
    if options.load is not None:
        lines += [f'duration = "{options.duration_s:.9g}s"']
        sample_s = max(options.duration_s / 100, limits.MIN_SIMULATED_SAMPLE_S)
        lines += [f'sample = "{sample_s:.9g}s"']
    lines += ["", "[nodes]", *(f'{name} = ""' for name in nodes)]
    host_capacity = options.host_capacity or options.capacity
    for links, capacity in ((host_links, host_capacity), (fabric_links, options.capacity)):
        emulated = f'delay = "{options.delay_s * 1e6:.9g}us"'
        if options.queue_s:
            emulated += f', rate = "{_rate(capacity)}", queue = "{options.queue_s * 1e6:.9g}us"'
        for ends in links:
            lines += ["", "[[links]]", f"between = {json.dumps(ends)}"]
            lines += [f'capacity = "{_rate(capacity)}"']
            lines += [f"emulate = {{ {emulated} }}"]
    lines += _workloads(topology, options)
    text = "\n".join(lines) + "\n"
    read_scenario(read_toml(text.encode(), []))
    return text


def _workloads(topology: Topology, options: Options) -> Iterator[str]:
    if options.load is None:
        return
    # Where there are several, two cross each link.
    load = options.load / min(len(topology.traffic), 2)
    for origins, destinations in topology.traffic:
        yield from ("", "[[workloads]]")
        yield from (f"from = {json.dumps(origins)}", f"to = {json.dumps(destinations)}")
        yield from (f'load = "{load * 100:.9g}%"', f"size = {options.size_bytes:.0f}")
        # The last flows need time to complete.
        yield f'stop = "{0.9 * options.duration_s:.9g}s"'


def _rate(rate: Rate) -> str:
    if rate.in_packets:
        return f"{rate.value:.15g}pps"
    size, unit = rate_scale(rate.value)
    return f"{rate.value / size:.15g} {unit}"
