"""A subflow is the part of a channel that uses one circuit. On the wire it is called a lane.

Each subflow numbers and acknowledges its own packets, so paths of unequal delay never look like
loss.
"""

import math
from collections.abc import Callable

from ofcproto.channel.acks import AckScheduler
from ofcproto.channel.retransmission import LossRecovery
from ofcproto.client.sequence_tracker import SequenceTracker
from ofcproto.flow.rate_controller import RateController
from ofcproto.wire import frames
from ofcproto.wire.frames import Ack, ChannelReceipt, Frame
from ofcproto.wire.packets import Probe, pack
from ofcproto.wire.trains import Train

# Until a round trip has been measured.
_GUESSED_RTT_S = 0.5
_SILENCE_MARGIN_S = 0.2


class Subflow:
    """Sends frames, probes and acknowledgements on one circuit, and keeps its counts."""

    def __init__(
        self,
        index: int,
        circuit: int,
        reverse: bool,
        first_sequence: int,
        payload_size: int,
        controller: RateController,
        send: Callable[[Train], None],
    ) -> None:
        self.index = index
        self.controller = controller
        self.recovery = LossRecovery(payload_size)
        self.acks = AckScheduler()
        self.tracker = SequenceTracker(first_sequence)
        self.marked = 0
        self.next_sequence = first_sequence
        self.unanswered_since_s = math.inf
        """When the first frame since this subflow's last acknowledgement or echo was sent."""
        self.probed_s = -math.inf
        self.circuit = circuit
        self._reverse = reverse
        self._payload_size = payload_size
        self._send = send

    @property
    def rtt_s(self) -> float:
        return self.controller.rtt_s or _GUESSED_RTT_S

    @property
    def suspect_s(self) -> float:
        """When silence starts to mean that the path may be dead."""
        return self.unanswered_since_s + 2 * self.rtt_s + _SILENCE_MARGIN_S

    @property
    def sent_packets(self) -> int:
        return self.next_sequence - self.tracker.first

    def transmit(self, frame: Frame, now: float) -> list[Train]:
        first = self.next_sequence
        trains = frames.encode(frame, self.circuit, self._reverse, first, self._payload_size)
        for train in trains:
            self._send(train)
            self.next_sequence += train.packets
        if frame.kind not in frames.UNRELIABLE:
            self.recovery.add(first, self.next_sequence - first, frame, now)
            self.unanswered_since_s = min(self.unanswered_since_s, now)
        return trains

    def send_probe(self, probe: Probe, now: float) -> None:
        self.probed_s = now
        probe.reverse, probe.next_sequence = self._reverse, self.next_sequence
        self._send(Train.single(probe.encode()))

    def echo(self, probe: Probe, takes_copies: bool, now: float) -> None:
        tracker, lost = self.tracker, self.tracker.lost(now)
        receipt = ChannelReceipt(tracker.first, tracker.received, lost, self.marked, takes_copies)
        self._send(Train.single(probe.echoed(pack(receipt)).encode()))

    def acknowledge(self, farewell: str | None = None) -> None:
        ack = Ack(self.acks.take(), farewell)
        self._send(Train.single(ack.encode(self.circuit, self._reverse)))
