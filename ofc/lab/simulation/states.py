"""What the engine keeps for each flow, each of its paths and each queue."""

import math
from collections import defaultdict
from collections.abc import Iterator

from ofc.lab.simulation.class_queues import ClassQueues
from ofc.lab.simulation.flow_queue import FlowQueue
from ofc.lab.simulation.fluid import FluidLink
from ofc.lab.simulation.packet_counter import PacketCounter
from ofc.lab.simulation.transfer import Transfer
from ofcproto.averages import TimeMean
from ofcproto.flow.multipath import MultipathController
from ofcproto.flow.rate_controller import RateController
from ofcproto.model.capacities import resources_of
from ofcproto.model.network import Network, Path, route_body
from ofcproto.model.scenario import Flow


class RateMeter:
    """Averages the allowed rate, price and received rate of a flow or a path over each sample."""

    def __init__(self, since_s: float) -> None:
        """`since_s` is the start of the present sample."""
        self.allowed, self.price, self.received = TimeMean(), TimeMean(), TimeMean()
        self.received.set(0.0, since_s)
        self.lost = TimeMean()
        self.lost.set(0.0, since_s)

    def take(self, now: float) -> tuple[float, float, float, float | None]:
        """End a sample. Return its allowed, received and lost rates, and its price."""
        rates_bps = (each.take(now) or 0.0 for each in (self.allowed, self.received, self.lost))
        allowed_bps, received_bps, lost_bps = rates_bps
        return allowed_bps, received_bps, lost_bps, self.price.take(now)


class FlowState:
    """One simulated flow: its controller, its paths and its measurements."""

    def __init__(
        self,
        flow: Flow,
        network: Network,
        links: dict[str, FluidLink],
        circuits: Iterator[int],
        since_s: float,
    ) -> None:
        self.flow, self.preference = flow, flow.preference
        self.multipath: MultipathController
        self.meter = RateMeter(since_s)
        self.transfer: Transfer | None = None
        """None for a flow with no size."""
        self.is_split = len(flow.paths) > 1
        self.senders = [
            PathState(self, lane, next(circuits), network, links, since_s, path)
            for lane, path in enumerate(() if flow.branches else flow.paths)
        ]
        self.stretches = self.senders
        """All that carry its data. Only a tree has more than its senders."""

    @property
    def end_s(self) -> float:
        """When the flow stops, as far as is known."""
        complete_s = self.transfer and self.transfer.end_s
        return min(complete_s or math.inf, self.flow.stop_s)

    def is_over(self, now: float) -> bool:
        """Whether the flow has ended, and none of its data is left in the network."""
        return self.end_s <= now and not any(
            each.running or any(each.rates_bps) or any(each.passed_bps) for each in self.senders
        )


class PathState:
    """One path of a simulated flow, from the source to the sink."""

    def __init__(
        self,
        source: FlowState,
        lane: int,
        circuit: int,
        network: Network,
        links: dict[str, FluidLink],
        since_s: float,
        path: Path,
    ) -> None:
        self.source, self.lane, self.circuit = source, lane, circuit
        way_back = tuple(network.links[link.reverse_label] for link in reversed(path))
        self.out = [links[link.label] for link in resources_of(path, source.flow.lines_of)]
        self.before: list[FluidLink] = []
        """The links from the source to its first, if it is part of a tree."""
        self.back = [links[link.label] for link in resources_of(way_back, network.lines_of)]
        self.back_is_plain = all(link.is_plain for link in self.back)
        self.route_bytes = len(route_body(path, 1, source.flow.name)) if path else 0
        self.controller: RateController
        self.rate_bps = 0.0
        self.counter: PacketCounter | None = None
        self.receipts: dict[int, tuple[float, bool]] = {}
        """What the sink of a flow with a size has put in each echo that is on its way."""
        self.running = False
        self.timer_s = math.inf
        self.released_bps = 0.0
        self.releases = 0
        self.rates_bps = [0.0] * len(self.out)
        """This path's rate into each of its links."""
        self.passed_bps = [0.0] * len(self.out)
        self.lost_bps = [0.0] * len(self.out)
        """This path's rate out of each emulated link, and the rate that it loses there."""
        self.arriving_bps = [0.0] * len(self.out)
        self.changes_in_flight = [0] * len(self.out)
        """Its rate at each emulated link's far end, and the changes of it that are on their way."""
        self.meter = RateMeter(since_s) if source.is_split else source.meter

    @property
    def allowed_bps(self) -> float:
        return self.controller.rate_bps if self.source.multipath.paths[self.lane].up else 0.0

    def classify(self, hop: int) -> None:
        """Follow a new rate into a link, or a new declaration there."""
        if classes := self.out[hop].classes:
            classes.set_inflow(self.circuit, self.source.flow.traffic_class, self.rates_bps[hop])


Hop = tuple[PathState, int]


class QueueState:
    """The data that waits for one rate-limited link, by path and hop."""

    def __init__(self, window_s: float, cuts_through: bool) -> None:
        self.window_s = window_s
        self.cuts_through = cuts_through
        """Whether data skips the windows while nothing has to wait."""
        self.crossing: dict[Hop, None] = {}
        """The paths that send into the link, in a repeatable order."""
        self.data: FlowQueue[Hop] = FlowQueue()
        """In the link's own buffer."""
        self._held: defaultdict[str, FlowQueue[Hop]] = defaultdict(FlowQueue)
        """At the daemon, by class."""
        self.leaving: dict[Hop, tuple[float, float]] = {}
        """The bits that were delivered and lost in the last window."""
        self.is_running = False

    @property
    def is_bypassed(self) -> bool:
        return self.cuts_through and not self.is_running

    @property
    def is_idle(self) -> bool:
        return self.data.is_idle and all(each.is_idle for each in self._held.values())

    def serve(self, link: FluidLink, now: float) -> dict[Hop, tuple[float, float]]:
        """End a window, and return the bits that each path had delivered and lost in it."""
        link.advance(now)
        offered, lost_bits = self.data.take_offered(now), link.window_lost_bits
        delivered_bits, queued_bits = link.end_window(now)
        released = self._release(offered, link.classes) if link.classes else {}
        if link.classes:
            offered = {hop: sent_bits for hop, (sent_bits, _) in released.items()}
            share = delivered_bits / (delivered_bits + lost_bits) if lost_bits > 0 else 1.0
            delivered_bits = share * sum(offered.values())
        self.data.enqueue(offered, delivered_bits, queued_bits)
        leaving = self.data.dequeue(link.queue_bits)
        for hop, (_, dropped_bits) in released.items():
            passed_bits, lost_bits = leaving.get(hop, (0.0, 0.0))
            leaving[hop] = passed_bits, lost_bits + dropped_bits
        return leaving

    def _release(
        self, offered: dict[Hop, float], classes: ClassQueues
    ) -> dict[Hop, tuple[float, float]]:
        """The bits of each path that the daemon has sent and dropped."""
        by_class: dict[str, dict[Hop, float]] = {name: {} for name in self._held}
        for hop, bits in offered.items():
            by_class.setdefault(hop[0].source.flow.traffic_class, {})[hop] = bits
        released: dict[Hop, tuple[float, float]] = {}
        for name, flows in by_class.items():
            kept_bits = max(sum(flows.values()) - classes.dropped_bits.pop(name, 0.0), 0.0)
            self._held[name].enqueue(flows, kept_bits, kept_bits)
            released |= self._held[name].dequeue(classes.held_bits.get(name, 0.0))
        return released
