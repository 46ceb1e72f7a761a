"""A daemon's state as pages of rows, each small enough for one datagram on any system."""

from collections.abc import Iterable
from itertools import islice
from typing import TypeVar

from ofcproto.crypto.keys import fingerprint
from ofcproto.names import Address, printable
from ofcproto.node.circuits import Circuit
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.state import NodeState
from ofcproto.wire.messages import PAGE_ROWS, Row, Status

T = TypeVar("T")


def status_page(site: NodeState, offset: int, now: float) -> Status:
    def page(rows: Iterable[T]) -> Iterable[T]:
        return islice(rows, offset, offset + PAGE_ROWS)

    network, tables, outlets = site.network, site.tables, site.outlets.values()
    return Status(
        offset=offset,
        more=max(len(outlets), len(tables.circuits), len(tables.listeners)) > offset + PAGE_ROWS,
        summary={
            "node": site.node,
            "algorithm": network.control.name,
            "unit_bps": network.unit_bps,
            "packet_size": network.packet_size,
            "processor_price": site.processor_price,
            "processor_pps": site.processor.capacity_pps if site.processor else None,
            "uptime_s": now - site.started_s,
        },
        counters=dict(site.counters),
        links=[link_row(outlet, now) for outlet in page(outlets)],
        flows=[_flow_row(*item) for item in page(tables.circuits.items()) if not item[1].closed],
        listeners=[
            {"port": port, "service": printable(each.payload_kind)}
            for port, each in page(tables.listeners.items())
        ],
    )


def link_row(outlet: Neighbour, now: float) -> Row:
    key = outlet.seal and outlet.seal.key
    return {
        "link": outlet.link.label,
        "address": str(Address(*outlet.peer[1][:2])),
        "capacity_bps": outlet.configured_bps,
        "learnt_bps": outlet.learnt_bps,
        "load_bps": outlet.load_bps,
        "price": outlet.pricer.price,
        "queue_ms": outlet.queue_s(now) * 1e3,
        "dropped": outlet.dropped,
        "flows": outlet.pricer.flows,
        "state": outlet.state(now),
        "key": fingerprint(key) if key else None,
        "rtt_ms": None if outlet.liveness.rtt_s is None else outlet.liveness.rtt_s * 1e3,
    }


def _flow_row(number: int, circuit: Circuit) -> Row:
    route, meter = circuit.route, circuit.meter
    via = route.hops[1:] if ":" in route.hops[-1] else route.hops[1:-1]
    return {
        "flow": printable(route.flow),
        "circuit": number,
        "from": printable(route.hops[0]),
        "to": printable(route.hops[-1].partition(":")[0]),
        "port": route.port,
        "via": printable(" ".join(via))[:200],
        "declared_bps": circuit.rate_bps,
        "weight": circuit.flow.request.weight if circuit.flow else None,
        "allowed_bps": meter.account.allowed_bps if meter else None,
        "policed": meter.dropped if meter else None,
    }
