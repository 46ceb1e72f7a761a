"""One end of a channel.

It is open until either end closes it. That end repeats its farewell until the other returns it.

Price alone sets the rate. Loss only decides what is sent again within it, on whichever lane has
room first.
"""

import math
from collections.abc import Callable

from ofcproto.channel.datagrams import Datagrams
from ofcproto.channel.preference import decode_preference, encode_preference
from ofcproto.channel.send_budget import SendBudget
from ofcproto.channel.streams import Streams
from ofcproto.channel.subflow import Lane
from ofcproto.client.idle_timer import IdleTimer
from ofcproto.control.rate_controller import CLOSING_PROBES
from ofcproto.errors import InputError, PacketError
from ofcproto.laws import Algorithm
from ofcproto.laws.utilities import Preference
from ofcproto.names import printable
from ofcproto.wire import frames, trains
from ofcproto.wire.frames import Ack, Frame, Kind
from ofcproto.wire.messages import Settings
from ofcproto.wire.packets import ACK, DATA, MARK, Probe
from ofcproto.wire.trains import Train

_CONTROL_PER_POLL = 64
# How long a retiring channel waits for its last frames to be acknowledged.
_GRACE_RTTS = 8
_LEAST_GRACE_S = 1.0


class Channel:
    def __init__(
        self,
        algorithm: Algorithm,
        settings: Settings,
        preference: Preference | None,
        send: Callable[[Train], None],
        now: float,
    ) -> None:
        """`preference` is None at the end that accepts. Add a lane before anything else."""
        self._reverse = preference is None
        self._room = settings.packet_size - frames.OVERHEAD_BYTES
        self.preference = preference or Preference()
        self.streams = Streams(self._reverse, self._room)
        self.datagrams = Datagrams(self._room)
        self.budget = SendBudget(algorithm, settings, self.preference, now)
        self.lanes: dict[int, Lane] = {}
        """By circuit."""
        self.idle_timer = IdleTimer(now)
        self.established = self._reverse
        self.rtt_s = 0.0
        """Of the slowest lane that is up."""
        self.farewell: str | None = None
        """Set once the channel is closing: why, or empty if all is well."""
        self.closed = False
        self._by_speed: list[Lane] = []
        """The lanes that are up, or else the first."""
        self._packet_size = settings.packet_size
        self._send = send
        self._longest = trains.longest(settings.packet_size)
        self._version = 0
        self._closing_left = CLOSING_PROBES
        self._closing_s = math.inf
        self._retiring = False
        if preference:
            self._publish(preference)

    def add_lane(self, circuit: int, route_bytes: int, first_sequence: int, now: float) -> None:
        index = self.budget.add_path(circuit, route_bytes, now)
        controller = self.budget.multipath.controllers[index]
        self.lanes[circuit] = Lane(
            index, circuit, self._reverse, first_sequence, self._room, controller, self._send
        )
        self._follow_bond(now)

    @property
    def patience_s(self) -> float:
        """The longest silence that ordinary loss explains."""
        return self.budget.multipath.patience_s

    @property
    def sent_packets(self) -> int:
        return sum([lane.sent_packets for lane in self.lanes.values()])

    @property
    def lost_packets(self) -> int:
        return sum([lane.flight.lost_packets for lane in self.lanes.values()])

    @property
    def busy(self) -> bool:
        """Whether anything waits for a rate."""
        return self.streams.waiting or self.datagrams.queued_bytes > 0

    @property
    def _settled(self) -> bool:
        return not self.streams.control and all(lane.flight.empty for lane in self.lanes.values())

    @property
    def deadline_s(self) -> float:
        if self.farewell is not None:
            return self._closing_s
        deadline_s = math.inf
        for lane in self.lanes.values():
            lost_s = lane.flight.deadline_s(lane.rtt_s)
            deadline_s = min(deadline_s, lane.controller.deadline_s, lane.acks.deadline_s, lost_s)
        if len(self._by_speed) > 1:
            suspects = (lane for lane in self._by_speed if lane.probed_s < lane.suspect_s)
            deadline_s = min([deadline_s, *[lane.suspect_s for lane in suspects]])
        if not self.established:
            return deadline_s
        if self.streams.control:
            return -math.inf
        if self.busy:
            return min(deadline_s, self.budget.deadline_s)
        if self._retiring and not self.streams.table:
            due = self._settled or self._closing_s == math.inf
            return min(deadline_s, -math.inf if due else self._closing_s)
        return deadline_s

    def prefer(self, preference: Preference, now: float) -> None:
        """Set the weight and the rest, for both directions."""
        self._publish(preference)
        self._adopt(preference, now)

    def _publish(self, preference: Preference) -> None:
        data = encode_preference(preference)
        if len(data) > self._room:
            raise InputError("the utility has too many points to fit in a packet. Use fewer.")
        # Each end counts its changes by twos, so that both agree on which is the latest.
        self._version += 1 + (self._version % 2 == (not self._reverse))
        self.streams.control.append(Frame(Kind.PREFERENCE, 0, self._version, data))

    def _adopt(self, preference: Preference, now: float) -> None:
        self.preference = preference
        self.budget.prefer(preference, now)

    def retire(self) -> None:
        """Close once the streams are done and the peer knows it."""
        self._retiring = True

    def close(self, reason: str, now: float) -> None:
        """Stop at once. Streams that are not done fail."""
        if self.farewell is None:
            self.farewell, self._closing_s = reason, now
            self.streams.hang_up(reason or "the flow was closed.")

    def abandon(self, reason: str, now: float) -> None:
        """Close without waiting for an answer."""
        self.close(reason, now)
        self._say_farewell(now)
        self._finish()

    def leave_lane(self, circuit: int, since_s: float, now: float) -> None:
        """Stop using a lane, if another has answered since `since_s`."""
        if self.budget.multipath.fail(self.lanes[circuit].index, since_s, now):
            self._follow_bond(now)

    def _follow_bond(self, now: float) -> None:
        paths, lanes = self.budget.multipath.paths, self.lanes.values()
        up = [lane for lane in lanes if paths[lane.index].up]
        up.sort(key=lambda lane: (paths[lane.index].delivery < 1, lane.rtt_s))
        for lane in self._by_speed if up else ():
            if lane not in up:
                for frame in lane.flight.give_up(now):
                    self.streams.lost(frame)
        self._by_speed = up or [next(iter(lanes))]
        self.rtt_s = max([lane.rtt_s for lane in self._by_speed])
        self.budget.follow_bond(self._by_speed[0].index, now)

    def poll(self, now: float) -> None:
        if self.farewell is not None:
            self._poll_closing(now)
            return
        if self.established:
            self._find_losses(now)
            self._send_frames(now)
        if self._retiring and not (self.streams.table or self.busy):
            grace_s = max(_GRACE_RTTS * self.rtt_s, _LEAST_GRACE_S)
            self._closing_s = min(self._closing_s, now + grace_s)
            if now >= self._closing_s or self._settled:
                self.close("", now)
                return
        for lane in self.lanes.values():
            if now >= lane.acks.deadline_s:
                lane.acknowledge()
            if now >= lane.controller.deadline_s:
                self._probe(lane, now)
                self._follow_bond(now)

    def _find_losses(self, now: float) -> None:
        for circuit, lane in self.lanes.items():
            if len(self._by_speed) > 1 and lane in self._by_speed and now >= lane.suspect_s:
                self._doubt(circuit, lane, now)
            for frame in lane.flight.losses(lane.rtt_s, now):
                self.streams.lost(frame)

    def _doubt(self, circuit: int, suspect: Lane, now: float) -> None:
        """Silence is the path's fault only if another lane answers, so those are asked at once."""
        self.leave_lane(circuit, suspect.suspect_s - suspect.rtt_s, now)
        for lane in self._by_speed:
            if lane.probed_s < suspect.suspect_s:
                lane.controller.deadline_s = now

    def _poll_closing(self, now: float) -> None:
        if now < self._closing_s:
            return
        if not self._closing_left:
            self._finish()
            return
        self._closing_left -= 1
        self._say_farewell(now)
        self._closing_s = now + self._by_speed[0].controller.closing_gap_s

    def _say_farewell(self, now: float) -> None:
        for lane in self.lanes.values():
            lane.acknowledge(self.farewell)
            self._probe(lane, now)

    def _finish(self) -> None:
        self.closed, self._closing_s = True, math.inf

    def _send_frames(self, now: float) -> None:
        streams, datagrams = self.streams, self.datagrams
        credits = self.budget.allowance(streams.sendable + datagrams.queued_bytes, now)
        # These are paid for but do not wait: a receiver with no rate must still open its window.
        best = self._by_speed[0]
        for _ in range(min(len(streams.control), _CONTROL_PER_POLL)):
            credits[best.index] -= self._transmit(best, streams.control.popleft(), now)
        for lane in self._by_speed:
            credit = credits[lane.index]
            while credit >= 1:
                frame = datagrams.take() or streams.take(min(int(credit), self._longest))
                if frame is None:
                    return
                credit -= self._transmit(lane, frame, now)

    def _transmit(self, lane: Lane, frame: Frame, now: float) -> float:
        sent = lane.transmit(frame, now)
        return sum([self.budget.spend(lane.index, each.size, each.packets) for each in sent])

    def _probe(self, lane: Lane, now: float) -> None:
        probe = self.budget.multipath.probe(lane.index, now, closing=self.farewell is not None)
        if self.established and not self._reverse:
            # Even on a lane that has never answered, this is no call that a server could take up.
            probe.basis = probe.basis or 0xFFFF
        lane.send_probe(probe, now)

    def receive(self, run: Train, now: float) -> None:
        if (lane := self.lanes.get(run.circuit)) is None:
            raise PacketError
        if run.kind == DATA:
            self._receive_data(lane, run, now)
        elif run.kind == ACK:
            self._receive_ack(lane, Ack.decode(run.data, lane.next_sequence), now)
        else:
            self._receive_probe(lane, Probe.decode(run.data), now)

    def _receive_data(self, lane: Lane, run: Train, now: float) -> None:
        if self.farewell is not None:
            return
        trains.check_data(run, self._packet_size)
        if run.data[1] & MARK:
            lane.marked += run.packets
        for sequence, count, frame in frames.decode(run):
            self.idle_timer.reset(now)
            first = lane.tracker.expect(sequence, now)
            if frame.kind == Kind.DATAGRAM:
                if lane.tracker.add(sequence, count, now):
                    self.datagrams.receive(frame)
                continue
            if frame.kind != Kind.PREFERENCE:
                self.streams.receive(frame, now)
            elif frame.offset > self._version:
                self._adopt(decode_preference(frame.data), now)
                self._version = frame.offset
            lane.tracker.add(sequence, count, now)
            if lane.acks.add(first, count, now):
                lane.acknowledge()

    def _receive_ack(self, lane: Lane, ack: Ack, now: float) -> None:
        self.idle_timer.reset(now)
        lane.unanswered_since_s = math.inf
        for frame, length in lane.flight.acknowledge(ack.ranges, lane.rtt_s, now):
            self.streams.arrived(frame, length)
        if ack.farewell is not None and not self.closed:
            if self.farewell is None:
                self.farewell = printable(ack.farewell)
                self.streams.hang_up(self.farewell or None)
                self._say_farewell(now)
            self._finish()

    def _receive_probe(self, lane: Lane, probe: Probe, now: float) -> None:
        if probe.echo != (probe.reverse == self._reverse):
            raise PacketError
        if not probe.echo:
            if self.farewell is None:
                lane.echo(probe, now)
            else:
                lane.acknowledge(self.farewell)
        elif self.budget.multipath.on_echo(lane.index, probe, now):
            self.established, lane.unanswered_since_s = True, math.inf
            self.idle_timer.reset(now)
            self._follow_bond(now)
            self._find_losses(now)
