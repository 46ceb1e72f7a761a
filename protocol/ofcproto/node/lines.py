"""A node's uplinks and downlinks. Each is priced like a link, for all the links that share it."""

import math
import random
from collections import defaultdict
from collections.abc import Callable

from ofcproto.congestion.constants import AGREEMENT_S
from ofcproto.congestion.line import LineController
from ofcproto.egress.line import LineQueue
from ofcproto.errors import quote
from ofcproto.model.network import AUTO_CAPACITY, EVERYONE, Link, Network
from ofcproto.names import fold
from ofcproto.node.faults import FaultLog
from ofcproto.peer.load import LoadMeter
from ofcproto.pricing.pricer import Pricer
from ofcproto.pricing.revision import Reviser
from ofcproto.pricing.steering import Steering
from ofcproto.wire.packets import DATA, Probe
from ofcproto.wire.reports import Condition
from ofcproto.wire.trains import Train


class SharedLine:
    """One line: its price, its load and what is learnt of it."""

    dropped = 0
    """Data waits, and is dropped, only at its links."""

    def __init__(
        self,
        network: Network,
        link: Link,
        reviser: Reviser,
        faults: FaultLog,
        rng: random.Random,
        touch: Callable[["SharedLine"], object],
    ) -> None:
        """`touch` is called whenever the deadline may have moved."""
        self._touch = touch
        self.link = link
        self.is_shown = False
        """A line that the file does not name exists only while it has been found."""
        self.pricer = Pricer(network, link, rng)
        self.queue = LineQueue(self.pricer, lambda: touch(self))
        """Only an uplink is given data. A downlink's queue is at its far end."""
        self.load = LoadMeter()
        self.line = network.line(link)
        self.congestion = LineController(self.line.bps, 8 * network.packet_size)
        self._steering = Steering(self.pricer, reviser, self._update_price)
        self._faults = faults
        self._review_s = math.inf

    def configure(self, network: Network, link: Link, is_declared: bool) -> None:
        self.link, self.line = link, network.line(link)
        self.pricer.set_classes(network.class_tree)
        self.congestion.is_declared = is_declared
        self.congestion.controller.set_ceiling(self.line.bps)
        self._steering.assume(self.congestion.controller.rate_bps, self.line.bps)
        self.is_shown = is_declared or bool(self.congestion.members)

    def covers(self, link: str) -> bool:
        """Whether the line is priced for the link with this label."""
        return self.congestion.is_declared or link in self.congestion.members

    def carry(self, link: str, train: Train, now: float) -> None:
        if self.covers(link):
            is_data = train.kind == DATA
            bits = self.line.cost_bits(train.size, is_data) * train.packets
            self.load.offered_bits += bits
            self.pricer.carry(bits, is_data, now)
            self._touch(self)

    def stamp(self, probe: Probe, number: int, now: float) -> None:
        """`number` tells the flow from the others of its circuit."""
        self._touch(self)
        circuit, probe.circuit = probe.circuit, number
        if self.pricer.declare(probe, now):
            self._update_price(now)
        self.pricer.stamp(probe, now)
        probe.circuit = circuit

    def hear(self, link: str, condition: Condition, loop_s: float, now: float) -> None:
        self._touch(self)
        self.congestion.hear(link, condition, loop_s, now)
        self._review(now)

    def _review(self, now: float) -> None:
        congestion, controller = self.congestion, self.congestion.controller
        is_app_limited = not (self.pricer.price or self.queue.tree)
        if congestion.update(is_app_limited, self._steering.answer_s, now):
            self._steering.steer(controller.rate_bps, controller.ceiling_bps, 0.0, now)
        # News comes far more often than this, so the timer only finds links that have gone idle.
        self._review_s = now + AGREEMENT_S if congestion.members else math.inf
        self.is_shown = congestion.is_declared or bool(congestion.members)

    @property
    def deadline_s(self) -> float:
        return min(self.pricer.deadline_s, self._review_s, self.queue.pacer.deadline_s)

    def poll(self, now: float) -> None:
        if now >= self._review_s:
            self._review(now)
        if now >= self.pricer.deadline_s:
            self._update_price(now)
        if now >= self.queue.pacer.deadline_s:
            self.queue.pull(now)

    def _update_price(self, now: float) -> None:
        try:
            # What waits for an uplink is drained by the links that hold it.
            self.pricer.update(now, 0.0, {} if self.link.head == EVERYONE else None)
        except Exception as error:  # the line goes on at its last price
            self._faults.record(f"the law of line {quote(self.link.label)}", error, now)

    # Figures for status, statistics and metrics

    @property
    def configured_bps(self) -> float | None:
        return None if self.link.is_auto else self.line.bps

    @property
    def learnt_bps(self) -> float | None:
        capacity_bps = self.congestion.controller.learnt_bps
        return capacity_bps if self.congestion.members and capacity_bps < self.line.bps else None

    def queue_s(self, now: float) -> float:
        return max(self.congestion.queue_s, self.pricer.backlog_bits / self.pricer.capacity_bps)


class LineTable(dict[str, SharedLine]):
    """A node's lines, by label: those in the file, and those that its other links might share."""

    def __init__(
        self,
        reviser: Reviser,
        faults: FaultLog,
        rng: random.Random,
        touch: Callable[[SharedLine], object],
    ) -> None:
        self.of_link: dict[str, SharedLine] = {}
        """By the label of a link that leaves or reaches this node."""
        self._reviser = reviser
        self._faults = faults
        self._rng = rng
        self._touch = touch

    def shown(self) -> list[SharedLine]:
        return [line for line in self.values() if line.is_shown]

    def configure(self, network: Network, node: str) -> None:
        old = dict(self)
        self.clear()
        self.of_link.clear()
        for link, line in _lines_at(network, node).items():
            if line.label not in self:
                self[line.label] = old.get(line.label) or SharedLine(
                    network, line, self._reviser, self._faults, self._rng, self._touch
                )
                self[line.label].configure(network, line, line.label in network.shared_lines)
            self.of_link[link] = self[line.label]


def _lines_at(network: Network, node: str) -> dict[str, Link]:
    """The line at this node of each link that has one, by the link's label."""
    outgoing = network.outgoing[node]
    # Several links to one neighbour go by different lines, which their names then tell apart.
    by_name = len({link.head for link in outgoing}) < len(outgoing)
    lines: dict[str, Link] = {}
    for is_uplink in (True, False):
        groups: defaultdict[str, list[Link]] = defaultdict(list)
        for link in outgoing if is_uplink else (network.links[k.reverse_label] for k in outgoing):
            declared = (
                k for k in network.lines_of[link.label] if (k.head == EVERYONE) == is_uplink
            )
            if line := next(declared, None):
                lines[link.label] = line
            elif network.adapts(link):
                groups[fold(link.name) if by_name else ""].append(link)
        for name, links in groups.items():
            if len(links) > 1:
                line = network.shared_line(links[0], is_uplink, name, AUTO_CAPACITY)
                lines |= dict.fromkeys((link.label for link in links), line)
    return lines
