"""A daemon's state as pages of rows, each small enough for one datagram on any system."""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import TypeVar

from msgspec import structs

from ofcproto.counters import Counters
from ofcproto.crypto.keys import fingerprint
from ofcproto.laws.classes import ClassTree
from ofcproto.model.hops import node_of
from ofcproto.model.ip import MatchRule
from ofcproto.model.network import Network
from ofcproto.model.quota import format_day
from ofcproto.model.trees import receivers_of
from ofcproto.names import IP_PORT, Address, printable
from ofcproto.node.circuits import Circuit, CircuitTable
from ofcproto.node.clients import ClientTable
from ofcproto.node.explanation import Explanation, explain
from ofcproto.node.lines import SharedLine
from ofcproto.node.members import answering, member_row, network_row
from ofcproto.node.neighbour import Neighbour, NeighbourTable
from ofcproto.pricing.pricer import Pricer
from ofcproto.pricing.shares import ClassLoad
from ofcproto.wire.messages import PAGE_ROWS, DeviceState, Query, Row, Status

T = TypeVar("T")


def status_page(
    summary: Row,
    counters: Counters,
    neighbours: NeighbourTable,
    circuits: CircuitTable,
    clients: ClientTable,
    query: Query,
    now: float,
    pricers: Iterable[Pricer],
    network: Network,
    sockets: Sequence[Address],
) -> Status:
    offset, here = query.offset, str(summary["node"])

    def page(rows: Iterable[T]) -> Iterable[T]:
        return islice(rows, offset, offset + PAGE_ROWS)

    loads = [(pricer.label, load) for pricer in pricers for load in pricer.class_loads()]
    links = neighbours.with_lines()
    device = listener.device if (listener := clients.listeners.get(IP_PORT)) else None
    tree, rules = network.class_tree, network.match_rules if device else []
    nodes, all_links = (network.nodes, network.links) if query.members else ({}, {})
    up = answering(neighbours, now) if offset < len(nodes) else set()
    allowed, refused = (device.allowed, device.refused) if device else ([], [])
    tables = links, circuits, clients.listeners, loads, rules, sockets, nodes, all_links
    return Status(
        offset=offset,
        more=max(map(len, (*tables, allowed, refused))) > offset + PAGE_ROWS,
        summary=summary,
        counters=dict(counters),
        links=[link_row(link, now) for link in page(links)],
        flows=[_flow_row(each, tree) for each in page(circuits.values()) if not each.closed],
        classes=[_class_row(label, load) for label, load in page(loads)],
        strangers=[] if offset else neighbours.strangers.rows(now),
        device={"name": printable(device.name), **device.counters} if device else None,
        device_problems=[printable(text) for text in device.problems] if device else [],
        rules=[_rule_row(*each, device) for each in page(rules)] if device else [],
        allow=[{"rule": printable(text), "hits": count} for text, count in page(allowed)],
        refused=[{"what": printable(text), "packets": count} for text, count in page(refused)],
        hosts=[structs.asdict(each) for each in page(device.hosts)] if device else [],
        sockets=[str(address) for address in page(sockets)],
        members=[member_row(name, network, here, up) for name in page(nodes)],
        network=[network_row(link, network) for link in page(all_links.values())],
        listeners=[
            {"port": port, "service": printable(listener.payload_kind)}
            for port, listener in page(clients.listeners.items())
        ],
    )


def link_row(link: Neighbour | SharedLine, now: float) -> Row:
    row: Row = {
        "link": link.link.label,
        "capacity_bps": link.configured_bps,
        "learnt_bps": link.learnt_bps,
        "load_bps": link.load.load_bps,
        "price": link.pricer.price,
        "queue_ms": link.queue_s(now) * 1e3,
        "dropped": link.dropped,
        "flows": link.pricer.flows,
    }
    if isinstance(link, Neighbour):
        return row | _neighbour_row(link, now)
    # A line has every key that a program may expect of a link.
    found = "declared" if link.congestion.is_declared else "found"
    unknown = dict.fromkeys(("key", "rtt_ms", "loss", "sent_bytes", "received_bytes", "version"))
    return row | {"address": "", "state": "up", "line": found} | unknown


def _neighbour_row(neighbour: Neighbour, now: float) -> Row:
    key, peer, quota = neighbour.identity.key, neighbour.peer, neighbour.link.quota
    quality, usage, version = peer.quality, peer.usage, peer.capabilities.version
    return {
        "address": str(neighbour.address),
        "state": neighbour.health.state(now),
        "key": fingerprint(key) if key else None,
        "key_kind": neighbour.identity.key_kind,
        "packet_size": neighbour.path.far_packet_size,
        "path_bytes": neighbour.health.path_bytes,
        "problem": neighbour.health.remark(now) or None,
        "rtt_ms": _ms(neighbour.keepalive.rtt_s),
        "delay_ms": _ms(quality.delay_s),
        "receive_delay_ms": _ms(quality.receive_delay_s),
        "loss": quality.loss.share,
        "receive_loss": None if version is None else peer.receive_loss.share,
        "receive_capacity_bps": peer.far.capacity_bps,
        "sent_bytes": usage.sent_bytes,
        "received_bytes": usage.received_bytes,
        "version": version,
        "standby": neighbour.link.standby,
        "healthy": peer.is_healthy,
        "carrying": peer.carries("high"),
        "quota_bytes": quota.size if quota else None,
        "quota_used_bytes": sum(usage.counts) if quota else None,
        "quota_period": quota.per if quota else None,
        "quota_resets": usage.period and format_day(usage.period[1]),
    }


def _ms(time_s: float | None) -> float | None:
    return None if time_s is None else time_s * 1e3


def _rule_row(traffic_class: str, rule: MatchRule, device: DeviceState) -> Row:
    hits = dict(device.hits).get(rule.key(traffic_class), 0)
    return {"class": traffic_class, "match": str(rule)[:200], "hits": hits}


def _class_row(label: str, load: ClassLoad) -> Row:
    return {
        "link": label,
        "class": load.name,
        "flows": load.flows,
        "declared_bps": load.declared_bps,
        "entitled_bps": load.entitled_bps,
        "price": load.price,
        "capped_by": load.capped_by or None,
    }


def _flow_row(circuit: Circuit, tree: ClassTree) -> Row:
    route, policer = circuit.route, circuit.policer
    to = node_of(route.hops[-1])
    # The last hop is shown only if it names a link.
    via = route.hops[1:-1] if to == route.hops[-1] else route.hops[1:]
    if route.branches:
        to = ",".join(receivers_of(route.hops, route.branches))[:200]
        via = tuple(dict.fromkeys(hop for way in (route.hops, *route.branches) for hop in way[:-1]))
        via = via[1:]
    return {
        "flow": printable(route.flow),
        "circuit": circuit.number,
        "from": printable(route.hops[0]),
        "to": printable(to),
        "port": route.port,
        "via": printable(" ".join(via))[:200],
        "declared_bps": circuit.declared_bps,
        "reverse_bps": circuit.reverse.rate_bps if circuit.reverse else 0.0,
        "weight": circuit.flow.request.weight if circuit.flow else None,
        "allowed_bps": policer.flow.allowed_bps if policer else None,
        "policed": policer.dropped if policer else None,
        "class": circuit.traffic_class,
        **dict(zip(Explanation._fields, explain(circuit, tree) or (None,) * 3, strict=True)),
    }
