"""One end of a channel.

The price alone sets the sending rate. Loss only decides which bytes are sent again within that
rate, on whichever subflow has credit first. With nothing else to send, the best subflow repeats
what slower ones still hold. A redundant channel repeats each frame at once on a second subflow.

To close, an end repeats a farewell (an acknowledgement that carries the reason) until the peer
returns one. `states` has the table of transitions.
"""

import math
from collections.abc import Callable

from ofcproto.channel import acks
from ofcproto.channel.carrier import PacketCarrier
from ofcproto.channel.datagrams import DatagramQueue
from ofcproto.channel.events import ChannelClosed, ChannelClosing, ChannelEvent, StreamChanged
from ofcproto.channel.multiplexer import StreamMultiplexer
from ofcproto.channel.preference import decode_preference, encode_preference
from ofcproto.channel.reasons import FINISHED, Code, Reason
from ofcproto.channel.send_budget import SendBudget
from ofcproto.channel.states import TRANSITIONS, ChannelState, Trigger
from ofcproto.channel.subflow import Subflow
from ofcproto.client.idle_timer import IdleTimer
from ofcproto.client.registration import CONNECT_S
from ofcproto.errors import InputError, PacketError
from ofcproto.flow.rate_controller import CLOSING_PROBES
from ofcproto.laws import Algorithm
from ofcproto.laws.utilities import Preference
from ofcproto.names import printable
from ofcproto.wire import frames, trains
from ofcproto.wire.frames import Ack, ChannelReceipt, Frame, Kind
from ofcproto.wire.messages import Settings
from ofcproto.wire.packets import ACK, DATA, MARK, Probe, unpack
from ofcproto.wire.trains import Train

# Bounds the burst of control frames, which do not wait for the pacer.
_CONTROL_PER_POLL = 64
# How long a draining channel waits for its last frames to be acknowledged.
_GRACE_RTTS = 8
_MIN_GRACE_S = 1.0
# A copy may overdraw its subflow's credit by this many packets. Beyond that it is left out, so that
# a slow or dead path never holds up the other.
_COPY_OVERDRAFT = 10
# Another subflow becomes the best only if its round trip is shorter by this factor.
_HYSTERESIS = 1.5


class Channel:
    """Sends and receives one flow's streams and datagrams, over one subflow for each path."""

    def __init__(
        self,
        algorithm: Algorithm,
        settings: Settings,
        preference: Preference | None,
        send: Callable[[Train], None],
        now: float,
    ) -> None:
        """`preference` is None at the end that accepts. Add a subflow before anything else."""
        self._reverse = preference is None
        self.payload_size = settings.packet_size - frames.OVERHEAD_BYTES
        """The bytes of data in a full packet."""
        self.preference = preference or Preference()
        self._events: list[ChannelEvent] = []
        self.streams = StreamMultiplexer(self._reverse, self.payload_size, self._events.append)
        self.datagrams = DatagramQueue(self.payload_size, self._events.append)
        self.carrier = PacketCarrier()
        """An IP device replaces it."""
        self.budget = SendBudget(algorithm, settings, self.preference, now)
        self.subflows: dict[int, Subflow] = {}
        """By circuit."""
        self.idle_timer = IdleTimer(now)
        self.state = ChannelState.OPEN if self._reverse else ChannelState.CONNECTING
        self.close_reason: Reason | None = None
        """Set in the states CLOSING and CLOSED, and only in those."""
        self.rtt_s = 0.0
        """Of the slowest subflow that is up."""
        self.takes_copies = self._reverse
        """Frames go on two paths while both ends say this. A connector does if its class asks."""
        self.peer_takes_copies: bool | None = None
        self._active: list[Subflow] = []
        """The subflows that are up, best first. If none is up, the first subflow."""
        self.best: list[Subflow] = []
        """The first of them, or the first two while frames are copied."""
        self._packet_size = settings.packet_size
        self._send = send
        self._longest = trains.longest(settings.packet_size)
        self._preference_version = 0
        self._closing_left = CLOSING_PROBES
        self._closing_s = math.inf
        self._echoed = False
        if preference:
            self._publish(preference)

    def add_subflow(self, circuit: int, route_bytes: int, first_sequence: int, now: float) -> None:
        index = self.budget.add_path(circuit, route_bytes, now)
        controller = self.budget.multipath.controllers[index]
        self.subflows[circuit] = Subflow(
            index, circuit, self._reverse, first_sequence, self.payload_size, controller, self._send
        )
        self._update_subflows(now)

    def take_events(self) -> list[ChannelEvent]:
        """Return what has happened since the last call, oldest first."""
        events = self._events.copy()
        self._events.clear()
        for event in events:
            if type(event) is StreamChanged:
                event.stream.change_reported = False
        return events

    def _transition(self, trigger: Trigger) -> None:
        before = self.state
        self.state = TRANSITIONS.get((before, trigger), before)
        if self.closed and before is not ChannelState.CLOSED:
            self._closing_s = math.inf
            self._events.append(ChannelClosed())

    @property
    def closed(self) -> bool:
        return self.state is ChannelState.CLOSED

    def has_timed_out(self, timeout_s: float, now: float) -> bool:
        """Whether to give up on a silent peer. Call it at least once a second."""
        silent_s = self.idle_timer.silent_s(now)
        if self.state is ChannelState.CONNECTING:
            return silent_s >= CONNECT_S
        return self.close_reason is None and silent_s >= max(timeout_s, self.longest_silence_s)

    @property
    def longest_silence_s(self) -> float:
        """How long the peer can seem silent through ordinary loss of probes."""
        return self.budget.multipath.echo_timeout_s

    @property
    def sent_packets(self) -> int:
        return sum([subflow.sent_packets for subflow in self.subflows.values()])

    @property
    def lost_packets(self) -> int:
        return sum([subflow.recovery.lost_packets for subflow in self.subflows.values()])

    @property
    def busy(self) -> bool:
        """Whether any data is waiting for the pacer."""
        carried_bytes = 0 if self.carrier.is_pulled else self.carrier.queued_bytes
        return self.streams.waiting or self.datagrams.queued_bytes + carried_bytes > 0

    @property
    def _all_acknowledged(self) -> bool:
        return not self.streams.control and all(
            subflow.recovery.empty for subflow in self.subflows.values()
        )

    @property
    def deadline_s(self) -> float:
        if self.close_reason is not None:
            return self._closing_s
        deadline_s = self.carrier.deadline_s
        for subflow in self.subflows.values():
            lost_s = subflow.recovery.deadline_s(subflow.rtt_s)
            deadline_s = min(
                deadline_s, subflow.controller.deadline_s, subflow.acks.deadline_s, lost_s
            )
        if len(self._active) > 1:
            suspects = (subflow for subflow in self._active if subflow.probed_s < subflow.suspect_s)
            deadline_s = min([deadline_s, *[subflow.suspect_s for subflow in suspects]])
        if self.state is ChannelState.CONNECTING:
            return deadline_s
        if self.streams.control:
            return -math.inf
        deadline_s = min(deadline_s, self.budget.release_s)
        if self.busy:
            return min(deadline_s, self.budget.deadline_s)
        if len(self._active) > 1 and not self.carrier.is_pulled:
            overdue_s = min(map(self._overdue_s, self._active[1:]))
            deadline_s = min(deadline_s, max(overdue_s, self.budget.ready_s(self._active[0].index)))
        if self.state is ChannelState.DRAINING and not self.streams.table:
            due = self._all_acknowledged or self._closing_s == math.inf
            return min(deadline_s, -math.inf if due else self._closing_s)
        return deadline_s

    def prefer(self, preference: Preference, now: float) -> None:
        """Set the utility, weight and rate limits of both directions."""
        self._publish(preference)
        self._adopt(preference, now)

    def _publish(self, preference: Preference) -> None:
        data = encode_preference(preference)
        if len(data) > self.payload_size:
            raise InputError("the utility has too many points to fit in a packet. Use fewer.")
        # The opener's versions are odd and the acceptor's even, so two changes never tie.
        is_ours = self._preference_version % 2 == (0 if self._reverse else 1)
        self._preference_version += 2 if is_ours else 1
        self.streams.control.append(Frame(Kind.PREFERENCE, 0, self._preference_version, data))

    def _adopt(self, preference: Preference, now: float) -> None:
        self.preference = preference
        self.budget.prefer(preference, now)

    def drain(self) -> None:
        """Close an open channel once its streams are done and the peer knows that."""
        self._transition(Trigger.DRAIN)

    def close(self, reason: Reason, now: float) -> None:
        """Stop sending data at once. Streams that are not done fail."""
        if self.close_reason is None:
            self._closing_s = now
            self._stop_data(reason, by_peer=False)
            self._transition(Trigger.CLOSE)

    def abandon(self, reason: Reason, now: float) -> None:
        """Close with one farewell, without waiting for the peer's."""
        self.close(reason, now)
        self._send_farewell(now)
        self._transition(Trigger.STOP_WAITING)

    def _stop_data(self, reason: Reason, by_peer: bool) -> None:
        self.close_reason = reason
        self.streams.on_channel_closed(None if by_peer and reason == FINISHED else reason)
        self._events.append(ChannelClosing(reason))

    @property
    def _farewell(self) -> str:
        """The close reason as it goes on the wire, where an empty text means a normal close."""
        assert self.close_reason
        return "" if self.close_reason.code is Code.FINISHED else self.close_reason.text

    def fail_subflow(self, circuit: int, since_s: float, now: float) -> None:
        """Stop using a subflow, if another has answered since `since_s`."""
        if self.budget.multipath.fail(self.subflows[circuit].index, since_s, now):
            self._update_subflows(now)

    def _update_subflows(self, now: float) -> None:
        paths, subflows = self.budget.multipath.paths, self.subflows.values()
        up = [subflow for subflow in subflows if paths[subflow.index].up]

        def rank(subflow: Subflow) -> tuple[bool, float]:
            rtt_s = subflow.rtt_s / _HYSTERESIS if subflow in self.best else subflow.rtt_s
            return paths[subflow.index].delivery < 1, rtt_s

        up.sort(key=rank)
        for subflow in self._active if up else ():
            if subflow not in up:
                for frame in subflow.recovery.lose_all(now):
                    self.streams.on_lost(frame)
        self._active = up or [next(iter(subflows))]
        self.rtt_s = max([subflow.rtt_s for subflow in self._active])
        self.best = self._active[: 2 if self.takes_copies and self.peer_takes_copies else 1]
        # The IP device chooses a path for each packet by itself.
        self.budget.keeps_to_best &= type(self.carrier) is PacketCarrier
        self.budget.update_rates([subflow.index for subflow in self.best], now)

    def poll(self, now: float) -> None:
        if self.close_reason is not None:
            self._poll_closing(now)
            return
        if now >= self.carrier.deadline_s:
            self.carrier.poll(now)
        if self.state is not ChannelState.CONNECTING:
            self._find_losses(now)
            self._send_frames(now)
        if self.state is ChannelState.DRAINING and not (self.streams.table or self.busy):
            grace_s = max(_GRACE_RTTS * self.rtt_s, _MIN_GRACE_S)
            self._closing_s = min(self._closing_s, now + grace_s)
            if now >= self._closing_s or self._all_acknowledged:
                self.close(FINISHED, now)
                return
        for subflow in self.subflows.values():
            if now >= subflow.acks.deadline_s:
                subflow.acknowledge()
            if now >= subflow.controller.deadline_s:
                self._probe(subflow, now)
                self._update_subflows(now)

    def _find_losses(self, now: float) -> None:
        for circuit, subflow in self.subflows.items():
            if len(self._active) > 1 and subflow in self._active and now >= subflow.suspect_s:
                self._check_suspect(circuit, subflow, now)
            for frame in subflow.recovery.losses(subflow.rtt_s, subflow in self.best, now):
                self.streams.on_lost(frame)

    def _check_suspect(self, circuit: int, suspect: Subflow, now: float) -> None:
        """Fail a silent subflow if another still answers. Probe the others now to find out."""
        self.fail_subflow(circuit, suspect.suspect_s - suspect.rtt_s, now)
        for subflow in self._active:
            if subflow.probed_s < suspect.suspect_s:
                subflow.controller.deadline_s = now

    def _poll_closing(self, now: float) -> None:
        if now < self._closing_s:
            return
        if not self._closing_left:
            self._transition(Trigger.STOP_WAITING)
            return
        self._closing_left -= 1
        self._send_farewell(now)
        self._closing_s = now + self._active[0].controller.closing_gap_s

    def _send_farewell(self, now: float) -> None:
        for subflow in self.subflows.values():
            subflow.acknowledge(self._farewell)
            self._probe(subflow, now)

    def _send_frames(self, now: float) -> None:
        streams, datagrams, carrier = self.streams, self.datagrams, self.carrier
        waiting_bytes = streams.sendable + datagrams.queued_bytes + carrier.queued_bytes
        credits = self.budget.credits(waiting_bytes, now)
        # Control frames are charged but never delayed: an end whose rate is zero must still be
        # able to open its receive window.
        for _ in range(min(len(streams.control), _CONTROL_PER_POLL)):
            self._transmit(self._active[0], streams.control.popleft(), credits, now)
        if carrier.is_pulled:
            carrier.send(credits, now)
            return
        for subflow in self._active:
            while credits[subflow.index] >= 1:
                packets = min(int(credits[subflow.index]), self._longest)
                frame = datagrams.take() or carrier.take(packets, now) or streams.take(packets)
                if frame is None:
                    break
                self._transmit(subflow, frame, credits, now)
        best = self._active[0]
        for slower in self._active[1:]:
            while credits[best.index] >= 1 and now >= self._overdue_s(slower):
                for frame in slower.recovery.take_copies():
                    self._copy(best, frame, credits, now)

    def _overdue_s(self, subflow: Subflow) -> float:
        """When a subflow will have held a frame for longer than the best one would have."""
        if subflow in self.best:
            return math.inf
        return subflow.recovery.uncopied_s + self._active[0].rtt_s + 1.5 * acks.DELAY_S

    def _transmit(self, subflow: Subflow, frame: Frame, credits: list[float], now: float) -> None:
        """Send a frame, and any copy of it, and take their costs from `credits`."""
        for train in subflow.transmit(frame, now):
            credits[subflow.index] -= self.budget.spend(subflow.index, train.size, train.packets)
        if len(self.best) > 1:
            other = self.best[1] if subflow is self.best[0] else self.best[0]
            if credits[other.index] > -_COPY_OVERDRAFT:
                self._copy(other, frame, credits, now)

    def _copy(self, subflow: Subflow, frame: Frame, credits: list[float], now: float) -> None:
        for train in subflow.transmit(frame, now):
            credits[subflow.index] -= self.budget.charge(subflow.index, train.size, train.packets)

    def _probe(self, subflow: Subflow, now: float) -> None:
        closing = self.close_reason is not None
        probe = self.budget.multipath.probe(subflow.index, now, closing)
        if self._echoed and not self._reverse:
            # A non-zero basis marks the channel as established, so a restarted server refuses
            # this probe instead of accepting a new channel.
            probe.basis = probe.basis or 0xFFFF
        subflow.send_probe(probe, now)

    def receive(self, train: Train, now: float) -> None:
        if (subflow := self.subflows.get(train.circuit)) is None:
            raise PacketError
        if train.kind == DATA:
            self._receive_data(subflow, train, now)
        elif train.kind == ACK:
            self._receive_ack(subflow, Ack.decode(train.data, subflow.next_sequence), now)
        else:
            self._receive_probe(subflow, Probe.decode(train.data), now)

    def _receive_data(self, subflow: Subflow, train: Train, now: float) -> None:
        if self.close_reason is not None:
            return
        if type(train) is not trains.Jumbo:
            trains.check_data(train, self._packet_size)
        if train.data[1] & MARK:
            subflow.marked += train.packets
        for sequence, count, frame in frames.decode(train):
            self.idle_timer.reset(now)
            first = subflow.tracker.expect(sequence, now)
            if frame.kind in frames.UNRELIABLE:
                if not subflow.tracker.add(sequence, count, now):
                    continue
                if frame.kind == Kind.DATAGRAM:
                    self.datagrams.receive(frame, now)
                else:
                    self.carrier.receive(frame, subflow.index, now)
                if frame.kind == Kind.KEPT_PACKET and subflow.acks.add(first, count, now):
                    subflow.acknowledge()
                continue
            if frame.kind != Kind.PREFERENCE:
                self.streams.receive(frame, now)
            elif frame.offset > self._preference_version:
                self._adopt(decode_preference(frame.data), now)
                self._preference_version = frame.offset
            subflow.tracker.add(sequence, count, now)
            if subflow.acks.add(first, count, now):
                subflow.acknowledge()

    def _receive_ack(self, subflow: Subflow, ack: Ack, now: float) -> None:
        self.idle_timer.reset(now)
        subflow.unanswered_since_s = math.inf
        for frame, start, end in subflow.recovery.acknowledge(ack.ranges, subflow.rtt_s, now):
            self.streams.on_acknowledged(frame, start, end)
        self.carrier.on_ack(subflow.circuit, ack.ranges, now)
        if ack.farewell is not None:
            if self.close_reason is None:
                reason = Reason(Code.ABORTED, printable(ack.farewell)) if ack.farewell else FINISHED
                self._stop_data(reason, by_peer=True)
                self._send_farewell(now)
            self._transition(Trigger.FAREWELL_RECEIVED)

    def _receive_probe(self, subflow: Subflow, probe: Probe, now: float) -> None:
        if probe.echo != (probe.reverse == self._reverse):
            raise PacketError
        if not probe.echo:
            if self.close_reason is None:
                subflow.echo(probe, self.takes_copies, now)
            else:
                subflow.acknowledge(self._farewell)
        elif probe.revised:
            self.budget.multipath.on_revision(subflow.index, probe)
            self._update_subflows(now)
        elif self.budget.multipath.on_echo(subflow.index, probe, now):
            if len(self.subflows) > 1 or self.carrier.is_pulled:
                self.peer_takes_copies = unpack(probe.body, ChannelReceipt).takes_copies
            self._echoed, subflow.unanswered_since_s = True, math.inf
            self._transition(Trigger.ECHO_RECEIVED)
            self.idle_timer.reset(now)
            self._update_subflows(now)
            self._find_losses(now)
