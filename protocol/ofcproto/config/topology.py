"""The links of a network file, and the network as a whole."""

import dataclasses
import re
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from ofcproto import limits
from ofcproto.config.caps import read_caps
from ofcproto.config.classes import with_classes
from ofcproto.config.control import read_control, read_link_control
from ofcproto.config.ip import check_ip, parse_domain
from ofcproto.config.nodes import check_lines, claim_address, parse_capacity, read_nodes
from ofcproto.config.schedules import Opener, Schedules
from ofcproto.config.services import read_services
from ofcproto.config.table import Table, each_way, pair_of, parse_flag, parse_moment
from ofcproto.crypto.keys import VERIFYING, parse_key
from ofcproto.errors import InputError, quote
from ofcproto.model.network import Emulation, LineRate, Link, Network
from ofcproto.model.quota import Quota
from ofcproto.names import Address, fold, parse_address, parse_place_name
from ofcproto.units import (
    Rate,
    parse_fraction,
    parse_integer,
    parse_number,
    parse_rate,
    parse_size,
    parse_time,
    split_quantity,
)
from ofcproto.wire.packets import SEAL_BYTES

_WIRE_KEYS = ("between", "capacity", "name", "overhead", "addresses", "interfaces")
_LINK_KEYS = (*_WIRE_KEYS, "adapt", "emulate", "control", "standby", "quota", "quota_day")
_TRACE_KEYS = ("trace", "trace_speed")
_EMULATE_KEYS = ("delay", "jitter", "loss", "rate", "queue", "noise", "path_noise", *_TRACE_KEYS)
T = TypeVar("T")


def read_network(top: Table, opener: Opener | None = None) -> Network:
    sizes = partial(parse_integer, low=limits.MIN_PACKET_BYTES, high=limits.MAX_PACKET_BYTES)
    nodes, options = read_nodes(top)
    bare = Network(
        nodes=nodes,
        node_options=options,
        links={},
        control=read_control(top.table("control", None)),
        packet_size=top.get("packet_size", sizes, 500),
        sample_s=top.get("sample", partial(_parse_sample, is_scenario="duration" in top), 0.5),
        key_file=top.get("key_file", _parse_path, None),
        signing_key=top.get("signing_key", _parse_signing_key, None),
        speed=top.get("speed", partial(parse_number, low=1e-3, high=1e4), 1.0),
        domain=top.get("domain", parse_domain, ""),
        direct=top.get("direct", parse_flag, False),
    )
    if bare.direct and not bare.is_keyed:
        raise top.error("direct", "it needs keys. Add a key_file or node keys, or remove it.")
    if bare.is_keyed and bare.packet_size > (maximum := limits.MAX_PACKET_BYTES - SEAL_BYTES):
        raise top.error("packet_size", f"a key adds {SEAL_BYTES} bytes. Use at most {maximum}.")
    schedules = Schedules(opener)
    links: dict[str, Link] = {}
    labels: set[str] = set()
    owners = {address: name for name, address in bare.nodes.items() if address}
    wires: set[frozenset[tuple[object, ...]]] = set()
    for table in top.tables("links", _LINK_KEYS, limits.LINKS):
        there, back = _read_link(table, bare, schedules)
        if fold(there.label) in labels:
            raise table.error(
                "between",
                f"{quote(there.label)} is already a link, and a link carries both directions. "
                "Remove one, or tell them apart with name.",
            )
        _check_keys(table, there, bare)
        _check_addresses(table, there, back, bare, owners, wires)
        labels |= {fold(there.label), fold(back.label)}
        links |= {there.label: there, back.label: back}
    network = with_classes(top, dataclasses.replace(bare, links=links))
    network = dataclasses.replace(network, caps=read_caps(top, network))
    check_lines(top, network)
    check_ip(top, network)
    return dataclasses.replace(network, services=read_services(top, network))


def _parse_path(value: object) -> str:
    if not isinstance(value, str) or not value.strip() or not value.strip().isprintable():
        raise InputError(f'expected the name of a file, such as "ofc.key", not {quote(value)}.')
    return value.strip()


def _parse_signing_key(value: object) -> bytes:
    return parse_key(value.strip() if isinstance(value, str) else "", VERIFYING, "this")


def _parse_sample(value: object, is_scenario: bool) -> float:
    sample_s = parse_time(value)
    if is_scenario and sample_s < limits.MIN_SIMULATED_SAMPLE_S:
        raise InputError(f'{quote(value)} is too short to simulate. Use "1us" or more.')
    if not is_scenario and sample_s < limits.MIN_SAMPLE_S:
        raise InputError(f'{quote(value)} is shorter than timers can keep. Use "1ms" or more.')
    return sample_s


def _read_link(table: Table, network: Network, schedules: Schedules) -> tuple[Link, Link]:
    example = '["a", "b"]'
    ends = table.need("between", pair_of(network.parse_node, example), example)
    if ends[0] == ends[1]:
        raise table.error("between", f"both ends are {quote(ends[0])}. Name two different nodes.")
    capacities = table.need("capacity", each_way(parse_capacity), '"20mbit"')
    adapts = table.get("adapt", each_way(parse_flag), (True, True))
    name = table.get("name", parse_place_name, "")
    overhead = table.get("overhead", partial(parse_integer, low=0, high=1000), None)
    addresses = table.get("addresses", pair_of(parse_address, '["host:7400", "peer:7400"]'), None)
    interfaces = table.get("interfaces", pair_of(_parse_interface, '["wwan0", ""]'), ("", ""))
    emulate = table.table("emulate", _EMULATE_KEYS)
    standby, quota = table.get("standby", parse_flag, False), _read_quota(table)

    def direction(way: int) -> Link:
        oriented = addresses and (addresses[way], addresses[1 - way])
        link = Link(
            ends[way], ends[1 - way], capacities[way], name, overhead, oriented, adapt=adapts[way]
        )
        if link.is_auto and not network.adapts(link):
            cause = (
                f"the algorithm {quote(network.control.name)}" if link.adapt else "adapt = false"
            )
            raise table.error(
                "capacity", f'"auto" must be learnt, which {cause} rules out. Give a rate.'
            )
        emulation = _read_emulation(emulate, way, link, network, schedules)
        own = read_link_control(table, network.control, way)
        return dataclasses.replace(
            link,
            emulation=emulation,
            interface=interfaces[way],
            control=own,
            standby=standby,
            quota=quota,
        )

    return direction(0), direction(1)


def _read_quota(table: Table) -> Quota | None:
    quota = table.get("quota", _parse_quota, None)
    if quota is None or quota.per != "month":
        table.refuse(["quota_day"], 'it needs a quota such as "10GB/month". Add one, or remove it.')
        return quota
    day = table.get("quota_day", partial(parse_integer, low=1, high=31), 1)
    return dataclasses.replace(quota, day=day)


def _parse_quota(value: object) -> Quota:
    if not (match := re.fullmatch(r"(.+?)(?:/|\sper\s)\s*(day|month)\s*", str(value), re.I)):
        raise InputError(
            f'{quote(value)} needs a size and a period. Write "10GB/month" or "1GB/day".'
        )
    return Quota(round(parse_size(match[1])), match[2].lower())


def standby_notes(network: Network) -> list[str]:
    return [
        f"nodes.{node}: all its links are standby, so they have nothing to stand in for, and "
        "carry data as any other would. Remove standby from the main one."
        for node, links in network.outgoing.items()
        if links and all(link.standby for link in links)
    ]


def introduction_notes(network: Network) -> list[str]:
    unmet = {k for k, link in network.links.items() if network.needs_introduction(link)}
    return [
        f"links: neither {quote(link.tail)} nor {quote(link.head)} has an address, and no relay "
        "can introduce them, so their link stays down. Link each to a node that has an address."
        for link, _ in network.two_way_links()
        if link.label in unmet and link.head not in network.search(link.tail, unmet)
    ]


def _parse_interface(value: object) -> str:
    """Linux's rule for a device's name, or nothing."""
    name = value.strip() if isinstance(value, str) else "/"
    if not name.isprintable() or re.search(r"[\s/:]", name) or len(name.encode()) > 15:
        raise InputError(f'expected a network device, such as "wwan0", or "", not {quote(value)}.')
    return name


def _read_emulation(
    table: Table, way: int, link: Link, network: Network, schedules: Schedules
) -> Emulation:
    def get(key: str, parse: Callable[[object], T], default: T) -> T:
        return table.get(key, each_way(parse), (default, default))[way]

    rate = get("rate", _parse_rate_or_none, None)
    speed = get("trace_speed", partial(parse_number, low=1e-6, high=1e6), 1.0)
    trace = get("trace", partial(schedules.parse, speed=speed), None)
    if trace and rate:
        raise table.error("trace", 'a direction has a trace or a rate. Write "" for one of them.')
    rate = trace.mean if trace else rate
    if "queue" in table and not ("rate" in table or "trace" in table):
        raise table.error("queue", 'a queue forms only before a rate. Add rate = "20mbit".')
    parse_queue = partial(_parse_queue, line=network.line(link, rate))
    return Emulation(
        delay_s=get("delay", parse_moment, 0.0),
        jitter_s=get("jitter", parse_moment, 0.0),
        loss=get("loss", parse_fraction, 0.0),
        rate=rate,
        queue_s=get("queue", parse_queue, Emulation().queue_s),
        noise=get("noise", parse_fraction, 0.0),
        trace=trace,
        path_noise=get("path_noise", _parse_rate_or_none, None),
    )


def _parse_rate_or_none(value: object) -> Rate | None:
    return None if value == "" else parse_rate(value)


def _parse_queue(value: object, line: LineRate) -> float:
    """A time, or a number of packets."""
    number, unit = split_quantity(value, '"50ms"')
    if re.fullmatch(r"p|pkts?|packets?", unit, re.I):
        return parse_time(number * line.packet_size * 8 / line.bps)
    if not unit and number > 1:
        raise InputError(
            f"{quote(value)} is ambiguous: it could be packets or a time. "
            f'Write "{number:g} packets" or "{number:g}ms".'
        )
    return parse_time(value)


def _check_keys(table: Table, link: Link, network: Network) -> None:
    if network.is_keyed and not network.key_file:
        for node in (link.tail, link.head):
            if not network.options(node).public_key:
                raise table.error(
                    "between",
                    f"{quote(node)} has no public_key, though other nodes do. Run ofcd nodekey "
                    "on that host, and keep key_file until every node has one.",
                )


def _check_addresses(
    table: Table,
    link: Link,
    back: Link,
    network: Network,
    owners: dict[Address, str],
    wires: set[frozenset[tuple[object, ...]]],
) -> None:
    near, far = network.ends(link)
    if near is None or far is None:
        return
    # Sealed packets name their link, so keyed links may differ in their interfaces alone.
    devices = (link.interface, back.interface) if network.is_keyed else ("", "")
    wire = frozenset([(link.tail, near, devices[0]), (link.head, far, devices[1])])
    with table.at("addresses" if link.addresses else "between"):
        claim_address(owners, near, link.tail)
        claim_address(owners, far, link.head)
        if near.ip and far.ip and near.ip.version != far.ip.version:
            raise InputError(
                f"{near} cannot reach {far}: one is IPv4 and the other IPv6. "
                "Give the link addresses of one kind."
            )
        if wire in wires:
            raise InputError(
                f"another link already joins {near} and {far}, so their packets would look alike. "
                "Give this one addresses with another port."
            )
    wires.add(wire)
