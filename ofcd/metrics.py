"""Serves a daemon's state to Prometheus.

It runs on the daemon's own loop, where a scrape sees one consistent state, and it bounds its
connections. prometheus-client's server would start a thread for each.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from typing import TypeVar

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ofcd.runtime.resolver import listening_addresses
from ofcproto.counters import CARRIED
from ofcproto.errors import RunError
from ofcproto.names import IP_PORT, Address
from ofcproto.node.explanation import Explanation, explain
from ofcproto.node.lines import SharedLine
from ofcproto.node.members import answering, member_row
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.router import Router
from ofcproto.pricing.shares import ClassLoad

_MAX_CONNECTIONS = 16
_MAX_REQUEST_BYTES = 8192
_TIMEOUT_S = 5.0

_Link = TypeVar("_Link", bound=Neighbour | SharedLine)
_Reading = Callable[[Neighbour | SharedLine, float], float | None]
_LINK_GAUGES: dict[str, tuple[str, _Reading]] = {
    "capacity_bytes_per_second": ("The file's figure.", lambda n, _: _bytes(n.configured_bps)),
    "learnt_bytes_per_second": ("What the link carries.", lambda n, _: _bytes(n.learnt_bps)),
    "price": ("The price, in the network's unit.", lambda n, _: n.pricer.price),
    "queue_seconds": ("The real or virtual queue.", lambda n, now: n.queue_s(now)),
    "flows": ("Flows that have declared themselves.", lambda n, _: n.pricer.flows),
}
# Shared lines have none of these.
_NEIGHBOUR_GAUGES: dict[str, tuple[str, Callable[[Neighbour, float], float | None]]] = {
    "round_trip_seconds": ("To the neighbour and back.", lambda n, _: n.keepalive.rtt_s),
    "send_delay_seconds": ("To the neighbour.", lambda n, _: n.peer.quality.delay_s),
    "receive_delay_seconds": ("From the neighbour.", lambda n, _: n.peer.quality.receive_delay_s),
    "send_loss_ratio": ("To the neighbour.", lambda n, _: n.peer.quality.loss.share),
    "receive_loss_ratio": ("From the neighbour.", lambda n, _: n.peer.receive_loss.share),
    "healthy": ("1 unless it is down, lossy or slow.", lambda n, _: n.is_healthy),
    "carrying": ("0 if it is down, standing by or spent.", lambda n, _: n.carries("high")),
    "quota_bytes": ("For each period.", lambda n, _: n.link.quota.size if n.link.quota else None),
    "quota_used_bytes": (
        "In this period.",
        lambda n, _: sum(n.peer.usage.counts) if n.link.quota else None,
    ),
    "up": ("1 if the neighbour answers.", lambda n, now: n.health.state(now) == "up"),
    "sealed": ("1 if the link has an encrypted session.", lambda n, _: bool(n.identity.key)),
}
_LINK_COUNTERS: dict[str, tuple[str, _Reading]] = {
    "offered_bytes": ("Load, as it counts against capacity.", lambda n, _: n.load.offered_bits / 8),
    "dropped_packets": ("Packets dropped here, or in emulation.", lambda n, _: n.dropped),
}
_NEIGHBOUR_COUNTERS: dict[str, tuple[str, Callable[[Neighbour, float], float]]] = {
    "sent_bytes": ("With all headers.", lambda n, _: n.peer.usage.sent_bytes),
    "received_bytes": ("With all headers.", lambda n, _: n.peer.usage.received_bytes),
}
_CLASS_GAUGES: dict[str, tuple[str, Callable[[ClassLoad], float]]] = {
    "declared_bytes_per_second": ("The rate of a class's flows.", lambda c: c.declared_bps / 8),
    "entitled_bytes_per_second": ("The most that it could have now.", lambda c: c.entitled_bps / 8),
    "price": ("The class's price, in the network's unit.", lambda c: c.price),
    "flows": ("Its flows that have declared themselves.", lambda c: c.flows),
}


def _bytes(bits: float | None) -> float | None:
    return None if bits is None else bits / 8


def _link_metrics(
    kind: type[GaugeMetricFamily | CounterMetricFamily],
    table: Mapping[str, tuple[str, Callable[[_Link, float], float | None]]],
    links: Collection[_Link],
    now: float,
) -> Iterator[Metric]:
    for name, (text, read) in table.items():
        family = kind(f"ofc_link_{name}", text, labels=["link"])
        for link in links:
            if (reading := read(link, now)) is not None:
                family.add_metric([link.link.label], reading)
        yield family


def _class_metrics(router: Router) -> Iterator[Metric]:
    loads = [(pricer.label, load) for pricer in router.pricers for load in pricer.class_loads()]
    for name, (text, read) in _CLASS_GAUGES.items():
        family = GaugeMetricFamily(f"ofc_class_{name}", text, labels=["link", "class"])
        for label, load in loads:
            family.add_metric([label, load.name], read(load))
        yield family


def _held_flows(router: Router) -> Metric:
    """Flows are counted, not named: their names are random, and would make endless series."""
    counts = Counter[tuple[str, ...]]()
    for circuit in router.circuits.values():
        if not circuit.closed and (why := explain(circuit, router.network.class_tree)):
            counts[circuit.traffic_class, *(part or "" for part in why)] += 1
    family = GaugeMetricFamily(
        "ofc_flows_held",
        "Paths of flows, by what holds them at their rate.",
        labels=["class", *Explanation._fields],
    )
    for labels, count in counts.items():
        family.add_metric(labels, count)
    return family


def _members(router: Router, now: float) -> Metric:
    family = GaugeMetricFamily("ofc_member_info", "Always 1.", labels=["member", "state"])
    up = answering(router.neighbours, now)
    for name in router.network.nodes:
        family.add_metric(
            [name, str(member_row(name, router.network, router.node, up)["state"])], 1
        )
    return family


def _busiest_hosts(router: Router) -> Metric:
    text, listener = "Of the IP device's busiest hosts.", router.clients.listeners.get(IP_PORT)
    family = GaugeMetricFamily("ofc_host_bytes_per_second", text, labels=["host", "direction"])
    for host in listener.device.hosts if listener and listener.device else ():
        family.add_metric([host.address, "down"], host.down_bps / 8)
        family.add_metric([host.address, "up"], host.up_bps / 8)
    return family


class Metrics(Collector):
    """A small HTTP server that answers each scrape from the router's present state."""

    def __init__(self, router: Router, reload_succeeded: Callable[[], bool]) -> None:
        self._router = router
        self._reload_succeeded = reload_succeeded
        self._connections = 0
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def collect(self) -> Iterator[Metric]:
        router, now = self._router, time.monotonic()
        counters = router.read_counters()
        info = GaugeMetricFamily("ofc_info", "Always 1.", labels=["node", "algorithm", "version"])
        info.add_metric([router.node, router.network.control.name, router.neighbours.version], 1)
        yield info
        for name, text, value in (
            ("circuits", "Circuits that start, pass or end here.", len(router.circuits)),
            ("listeners", "Local clients that listen.", len(router.clients.listeners)),
            ("processor_price", "Above 0 while it is a bottleneck.", router.cpu_price),
            ("last_reload_successful", "0 after a refused file.", self._reload_succeeded()),
        ):
            yield GaugeMetricFamily(f"ofc_{name}", text, value)
        for name in CARRIED:
            text = f"Data packets {name}."
            yield CounterMetricFamily(f"ofc_{name}_packets", text, counters[name])
        dropped = CounterMetricFamily("ofc_dropped_packets", "Packets dropped.", labels=["reason"])
        for reason, count in counters.items():
            if reason not in CARRIED:
                dropped.add_metric([reason], count)
        yield dropped
        links = router.neighbours.with_lines()
        yield from _link_metrics(GaugeMetricFamily, _LINK_GAUGES, links, now)
        neighbours = router.neighbours.values()
        yield from _link_metrics(GaugeMetricFamily, _NEIGHBOUR_GAUGES, neighbours, now)
        yield from _link_metrics(CounterMetricFamily, _NEIGHBOUR_COUNTERS, neighbours, now)
        versions = GaugeMetricFamily("ofc_link_info", "Always 1.", labels=["link", "version"])
        for each in neighbours:
            versions.add_metric([each.link.label, each.peer.capabilities.version or ""], 1)
        yield versions
        yield from _link_metrics(CounterMetricFamily, _LINK_COUNTERS, links, now)
        yield from _class_metrics(router)
        yield _held_flows(router)
        yield _members(router, now)
        yield _busiest_hosts(router)

    async def listen(self, address: Address) -> asyncio.Server:
        hosts = [each.plain.host for each in listening_addresses(address)]
        try:
            return await asyncio.start_server(
                self._serve, hosts, address.port, limit=_MAX_REQUEST_BYTES
            )
        except OSError as error:
            cause = (error.strerror or "").rpartition(": ")[2]
            raise RunError(
                f"cannot serve metrics on {address}: {cause}. Choose another --metrics."
            ) from None

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._connections += 1
        try:
            # Cancellation is the daemon stopping, which Python 3.11 would log as a fault.
            with suppress(OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError):
                if self._connections <= _MAX_CONNECTIONS:
                    async with asyncio.timeout(_TIMEOUT_S):
                        writer.write(self._respond(await reader.readuntil(b"\r\n\r\n")))
                        writer.close()
                        await writer.wait_closed()
        finally:
            self._connections -= 1
            writer.transport.abort()

    def _respond(self, request: bytes) -> bytes:
        method, _, rest = request.partition(b" ")
        if method not in (b"GET", b"HEAD"):
            status, body = "405 Method Not Allowed\r\nAllow: GET, HEAD", b""
        elif rest.partition(b" ")[0].partition(b"?")[0] not in (b"/", b"/metrics"):
            status, body = "404 Not Found", b"Try /metrics.\n"
        else:
            status, body = "200 OK", generate_latest(self._registry)
        head = (
            f"HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
            f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        )
        return head.encode() + (b"" if method == b"HEAD" else body)
