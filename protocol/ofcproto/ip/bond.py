"""Spreads one flow's IP packets over its lanes, inside the daemon.

- Packets wait in the flow's own queue, and whichever link has room takes the next. Only a lane
  that has a price further on, or whose class has a limit, is paced by its price.
- A light packet, such as a call's, leaves at once by the lane with the least delay.
- With several lanes, what one loses or holds for too long is sent again on another.
- A redundant flow sends each packet on its two best lanes instead.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple, Self

from ofcproto.channel.carrier import PacketCarrier
from ofcproto.channel.channel import Channel
from ofcproto.channel.subflow import Subflow
from ofcproto.egress.flows import FlowQueue
from ofcproto.ip.receiver import RESEND_WAIT_S
from ofcproto.ip.sender import PacketSender
from ofcproto.node.circuits import Circuit
from ofcproto.node.explanation import own_limit
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.router import Router
from ofcproto.timers import TICK_S
from ofcproto.wire import frames
from ofcproto.wire.frames import Frame, Kind
from ofcproto.wire.holds import Cause, Resource, read_hold
from ofcproto.wire.trains import Train

# A lane has stalled when it holds a packet this much longer than its empty round trip. A radio's
# usual queue and a delayed acknowledgement take about half of it.
_STALL_S = 0.13
# How often the lanes are looked at while packets wait.
_REVIEW_S = 0.02
# A lane that its link pulls from needs its price only to set its weight, so it probes seldom.
_PROBE_GAP_S = 0.25
# For a light packet, one percent of loss counts as a hundredth of this much delay.
_LOSS_COST_S = 2.0
# TCP needs a backlog to use a radio that comes out of a fade. It may keep this much, times the
# share by which the link's rate varies. Its connections each have a queue, so no other waits.
_BACKLOG_S = 1.0
_MAX_BACKLOG_S = 0.4
_OWN_RESOURCES = (Resource.LINK, Resource.UPLINK, Resource.NAMED_UPLINK)


class _Sent(NamedTuple):
    first: int
    end: int
    """Its sequence numbers on its lane."""
    sent_s: float
    born_s: float
    frame: Frame


class Lane(FlowQueue):
    """One path of the flow, as a leaf of its first link's tree."""

    def __init__(self, bond: "Bond", subflow: Subflow, circuit: Circuit, link: Neighbour) -> None:
        super().__init__(circuit.number, circuit.traffic_class, link.pricer.rate_of)
        self.subflow, self.link = subflow, link
        self.is_direct = len(circuit.route.hops) == 2
        self.is_pulled = self.is_free = self.takes_bulk = False
        self.delay_s = 0.0
        self.extras: deque[tuple[Frame, float]] = deque()
        """Copies, and what other lanes have lost, each with when it first left."""
        self.unacknowledged: deque[_Sent] = deque()
        self._bond = bond

    def review(self, circuit: Circuit, has_limit: bool, now: float) -> None:
        echo, controller = circuit.last_echo, self.subflow.controller
        hold = read_hold(echo) if echo and echo.congested == 1 else None
        is_own = bool(hold and not hold.hop and hold.resource in _OWN_RESOURCES)
        is_own = is_own and bool(hold and hold.cause is not Cause.CAPPED)
        self.is_free = not has_limit and (is_own or not (echo and echo.congested))
        # Until a link further on has a price, nothing else would keep the flow from flooding it.
        self.is_pulled = self.is_free and (is_own or self.is_direct)
        controller.min_gap_s = _PROBE_GAP_S if self.is_pulled else 0.0
        self.delay_s = min(controller.min_rtt_s, self.subflow.rtt_s) / 2 + self.link.queue_s(now)
        self.delay_s += self.link.keepalive.overdue_s(now)

    def offer(self, now: float) -> None:
        if self.has_data:
            self.link.queue.offer(self, now)

    def first(self) -> Self | None:
        return self if self.is_pulled and self.has_data else None

    @property
    def has_data(self) -> bool:
        return bool(self.extras or (self.takes_bulk and self._bond.sender.queue.bytes))

    def take(self, max_bytes: float, now: float) -> Sequence[Train]:
        while self.extras:
            frame, born_s = self.extras.popleft()
            if now - born_s < RESEND_WAIT_S:
                if frame.kind == Kind.KEPT_PACKET:
                    self._bond.sender.counters["resent"] += 1
                return self.encode(frame, born_s, now)
        bond = self._bond
        if not self.takes_bulk or (packet := bond.sender.queue.take(now)) is None:
            return ()
        frame = bond.frame(packet)
        bond.copy(frame, self, now)
        return self.encode(frame, now, now, is_first=True)

    def encode(
        self, frame: Frame, born_s: float, now: float, is_first: bool = False
    ) -> list[Train]:
        bond, subflow = self._bond, self.subflow
        channel, first = bond.channel, subflow.next_sequence
        trains = self._trains(frame, first, channel.payload_size)
        charge = channel.budget.spend if is_first else channel.budget.charge
        for train in trains:
            subflow.next_sequence += train.packets
            charge(subflow.index, train.size, train.packets)
        bond.router.counters["forwarded"] += subflow.next_sequence - first
        if frame.kind == Kind.KEPT_PACKET:
            self.unacknowledged.append(_Sent(first, subflow.next_sequence, now, born_s, frame))
        return trains

    def _trains(self, frame: Frame, first: int, payload_size: int) -> list[Train]:
        bond, fragments = self._bond, -(-frame.stream // payload_size)
        if self.is_direct:  # the short forms have no CRC to guard them at a relay
            if fragments == 1 and bond.channel.peer_takes_copies:
                if packet := frames.encode_lean(frame, self.circuit, first):
                    return [Train.single(packet)]
            elif self.link.takes_jumbo(fragments):
                return [frames.encode_jumbo(frame, self.circuit, first, payload_size)]
        return frames.encode(bond.sender.padded(frame), self.circuit, False, first, payload_size)


class Bond(PacketCarrier):
    """The carrier of a channel whose daemon is in the same process."""

    is_pulled = True

    def __init__(self, router: Router, channel: Channel, sender: PacketSender) -> None:
        self.router, self.channel, self.sender = router, channel, sender
        self._lanes: dict[int, Lane] = {}
        self._usable: list[Lane] = []
        """Best first."""
        self._review_s = -math.inf

    @property
    def queued_bytes(self) -> int:
        return self.sender.queued_bytes

    @property
    def _is_redundant(self) -> bool:
        return self.channel.takes_copies and bool(self.channel.peer_takes_copies)

    def close(self) -> None:
        """Send no more. What waits, or comes now, is left for the next flow."""
        for lane in self._lanes.values():
            lane.is_pulled = False
        self._usable, self._review_s = [], math.inf

    def _own_limit(self) -> str | None:
        circuits = filter(None, map(self.router.circuits.get, self._lanes))
        echoes, unit_bps = [each.last_echo for each in circuits], self.router.network.unit_bps
        demand = self.channel.preference.demand(unit_bps)
        return own_limit(demand, list(filter(None, echoes)), unit_bps)

    # Choosing lanes

    def _review(self, now: float) -> None:
        self._review_s = now + _REVIEW_S
        network, paths = self.router.network, self.channel.budget.multipath.paths
        has_limit = not network.control.algorithm.adapts
        has_limit = has_limit or self.channel.preference.max_rate_bps < math.inf
        lanes = []
        for number, subflow in self.channel.subflows.items():
            circuit, lane = self.router.circuits.get(number), self._lanes.get(number)
            if lane:
                lane.is_pulled = lane.takes_bulk = False
            if not (circuit and isinstance(link := circuit.downstream, Neighbour)):
                continue
            if not (lane and lane.link is link and lane.traffic_class == circuit.traffic_class):
                # The old one may still be in a tree, so it cannot simply be changed.
                old, lane = lane, Lane(self, subflow, circuit, link)
                if old:
                    lane.extras, lane.unacknowledged = old.extras, old.unacknowledged
                self._lanes[number] = lane
            circuit.own_limit = self._own_limit
            lane.review(circuit, has_limit or network.class_tree.has_limit(lane.traffic_class), now)
            lanes.append(lane)
        lanes = [lane for lane in lanes if lane.link.peer.can_afford(lane.traffic_class)]
        # A link whose way back is silent may still deliver, so only a quota leaves no lane.
        up = [lane for lane in lanes if paths[lane.subflow.index].up] or lanes
        usable = [lane for lane in up if lane.link.carries(lane.traffic_class)] or up[:1]
        usable.sort(key=lambda k: k.delay_s + _LOSS_COST_S * k.link.peer.quality.loss.share)
        if self._is_redundant:  # of the lanes that are paced, only the channel's best have a rate
            usable.sort(key=lambda k: not (k.is_pulled or k.subflow in self.channel.best))
            del usable[2:]
        self._usable = usable
        for lane in self._lanes.values():
            while lane.extras and now - lane.extras[0][1] >= RESEND_WAIT_S:
                lane.extras.popleft()
        min_delay_s = min([lane.delay_s for lane in self._usable], default=0.0)
        for lane in self._usable:
            lane.takes_bulk = lane.delay_s < min_delay_s + _STALL_S
        self.sender.target_s = max(map(self._backlog_s, self._usable), default=0.0)

    def _backlog_s(self, lane: Lane) -> float:
        """CoDel's target. Half of a round trip keeps a link full when CUBIC backs off."""
        congestion = lane.link.congestion
        variation = congestion.controller.variation if congestion else 0.0
        rtt_s = lane.subflow.controller.min_rtt_s
        return min(rtt_s / 2 + _BACKLOG_S * variation, _MAX_BACKLOG_S)

    # Sending

    def frame(self, packet: bytes) -> Frame:
        if not self.channel.peer_takes_copies:
            return self.sender.frame(packet, Kind.PACKET)
        if self.sender.needs_no_order(packet):
            return self.sender.frame(packet, Kind.LOOSE_PACKET)
        is_kept = len(self._usable) > 1 and not self._is_redundant
        return self.sender.frame(packet, Kind.KEPT_PACKET if is_kept else Kind.PACKET)

    def copy(self, frame: Frame, sent_on: Lane, now: float) -> None:
        if self._is_redundant:
            self._hand_over(frame, now, sent_on)

    def _hand_over(self, frame: Frame, born_s: float, old: Lane) -> None:
        """Leave a frame with the best other lane. The next `send` offers it to that lane's link."""
        if lane := next((each for each in self._usable if each is not old), None):
            lane.extras.append((frame, born_s))
            self.deadline_s = -math.inf

    def send_light(self, packet: bytes, now: float) -> bool:
        """Send a packet without queueing it, if its link has room for light traffic."""
        if now >= self._review_s:
            self._review(now)
        estimate = Train.single(packet)
        lanes = [
            lane
            for lane in self._usable[: 2 if self._is_redundant else 1]
            if lane.is_free and lane.link.queue.admit_light(lane.traffic_class, estimate, now)
        ]
        if not lanes:
            return False
        frame = self.frame(packet)
        for lane in lanes:
            for train in lane.encode(frame, now, now, is_first=lane is lanes[0]):
                lane.link.transmit_data(train, False, now)
        if len(lanes) == 1:
            self.copy(frame, lanes[0], now)
        return True

    def send(self, credits: list[float], now: float) -> None:
        if now >= self._review_s:
            self._review(now)
        for lane in self._lanes.values():
            self._resend_stalled(lane, now)
        self.deadline_s = deadline_s = math.inf
        for lane in self._usable:
            if lane.is_pulled:
                lane.offer(now)
            elif lane.has_data:
                self._push(lane, credits[lane.subflow.index], now)
                if lane.has_data:
                    ready_s = self.channel.budget.ready_s(lane.subflow.index)
                    deadline_s = min(deadline_s, max(ready_s, now + TICK_S))
        if self._is_busy:
            deadline_s = min(deadline_s, self._review_s)
        self.deadline_s = min(self.deadline_s, deadline_s)

    @property
    def _is_busy(self) -> bool:
        lanes = self._lanes.values()
        return self.queued_bytes > 0 or any(lane.unacknowledged or lane.extras for lane in lanes)

    def send_at_once(self, now: float) -> bool:
        """The fast path for new packets. Return False if the channel must be polled instead."""
        if now >= self._review_s or not all(lane.is_pulled for lane in self._usable):
            return False
        for lane in self._usable:
            lane.offer(now)
        return self.deadline_s == self._review_s or not self._is_busy

    def _push(self, lane: Lane, credit: float, now: float) -> None:
        """Send at the rate that the price allows, unless the link is already holding some."""
        packets, backlog = 1, lane.link.queue.backlog
        # The next packet is likely to be as large as the last.
        while credit >= packets and lane.has_data and lane.circuit not in backlog.fifos:
            packets = 0
            for train in lane.take(math.inf, now):
                lane.link.send_data(train, now)
                packets += train.packets
            credit -= packets

    # Sending again

    def on_ack(self, circuit: int, ranges: list[tuple[int, int]], now: float) -> None:
        """A path keeps its order, so whatever a later packet has overtaken is lost."""
        if not (ranges and (lane := self._lanes.get(circuit))):
            return
        while lane.unacknowledged and lane.unacknowledged[0].end <= ranges[-1][1]:
            sent = lane.unacknowledged.popleft()
            if not any(start <= sent.first and sent.end <= end for start, end in ranges):
                self._hand_over(sent.frame, sent.born_s, lane)

    def _resend_stalled(self, lane: Lane, now: float) -> None:
        overdue_s = now - lane.subflow.controller.min_rtt_s - _STALL_S
        while lane.unacknowledged and lane.unacknowledged[0].sent_s < overdue_s:
            sent = lane.unacknowledged.popleft()
            self._hand_over(sent.frame, sent.born_s, lane)
