"""The two ends of the flow that carries one class of IP packets to one node.

A flow's first packets follow its first probe without waiting for the echo. Their sequence numbers
are below the one that the probe names, so a far end drops them unless it counts from zero. Its
echo says where it counts from, and the near end sends again what was dropped.
"""

import math
from collections.abc import Hashable

from ofcproto.channel.acceptor import Acceptor
from ofcproto.channel.channel import Channel
from ofcproto.channel.connector import Connector
from ofcproto.channel.reasons import FINISHED
from ofcproto.channel.states import ChannelState
from ofcproto.errors import PacketError
from ofcproto.ip.bond import Bond
from ofcproto.ip.headers import Headers
from ofcproto.ip.sender import PacketSender
from ofcproto.laws import Algorithm
from ofcproto.laws.utilities import Preference
from ofcproto.node.router import Router
from ofcproto.wire import frames
from ofcproto.wire.frames import Frame
from ofcproto.wire.messages import Message, Open
from ofcproto.wire.packets import PROBE, Probe, Receipt, unpack
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train

PAYLOAD_KIND = "ip"
# A flow costs probes for as long as it is open.
IDLE_S = 10.0
# The packets that may go before the first echo. As many as in TCP's initial window.
EARLY_PACKETS = 10
# If another lane has answered and the first is silent for this long, its packets are sent again.
_EARLY_WAIT_S = 0.2


class IpFlow(Connector):
    """The sending end. It closes its channel when it has been idle for a while."""

    def __init__(
        self, daemon: Endpoint, request: Open, sender: PacketSender, timeout_s: float, now: float
    ) -> None:
        super().__init__(daemon, request, timeout_s, now)
        self.sender = sender
        self.is_answered = False
        self.bond: Bond | None = None
        """None unless the daemon is in this process."""
        self._used_s = now
        self._early: list[Frame] = []
        """Those that went before the first echo, until the far end is known to have taken them."""
        self._early_sequence: int | None = None
        """None unless the first lane may send early and has had no echo."""
        self._resend_s = math.inf

    def begin(self, algorithm: Algorithm, router: Router | None, now: float) -> None:
        """Open the channel. A daemon in another process polices the flow, and would drop early
        packets."""
        channel = self.start(algorithm, Preference(weight=self._flow.weight), now)
        self.sender.attach(channel)
        if router:
            channel.carrier = self.bond = Bond(router, channel, self.sender)
            channel.subflows[self._flow.circuit].next_sequence = EARLY_PACKETS
            self._early_sequence, self._resend_s = 0, now + _EARLY_WAIT_S

    def add(self, packet: bytes, headers: Headers, host: Hashable, now: float) -> None:
        self._used_s = now
        bond = self.bond if self.is_answered and self.sender.is_light(headers) else None
        if not (bond and bond.send_light(packet, now)):
            self.sender.add(packet, headers, now, host)

    def undelivered(self) -> list[bytes]:
        """Take out the packets that the far end has not had."""
        whole = [frame.data for frame in self._early if len(frame.data) == frame.stream]
        return whole + self.sender.drain()

    def poll(self, now: float) -> None:
        if (channel := self.channel) and self.is_answered:
            if self.bond and (rest := self.sender.take_rest(now)):
                self._early.append(rest)
                self._resend_s = now
            if self._early and now >= self._resend_s:
                self._resend_early(channel, now)
            if now >= self._used_s + IDLE_S:
                channel.close(FINISHED, now)
        super().poll(now)
        if self.bond and self.bond.channel.close_reason:
            self.bond.close()
        if channel and channel.state is ChannelState.CONNECTING:
            self._send_early(channel.payload_size, now)

    def _send_early(self, payload_size: int, now: float) -> None:
        while self._early_sequence is not None and self._early_sequence < EARLY_PACKETS:
            if (frame := self.sender.take(EARLY_PACKETS - self._early_sequence, now)) is None:
                return
            self._early.append(frame)
            circuit = self._flow.circuit
            for train in frames.encode(frame, circuit, False, self._early_sequence, payload_size):
                self._send_train(train)
                self._early_sequence += train.packets

    def _resend_early(self, channel: Channel, now: float) -> None:
        paths = channel.budget.multipath.paths
        lane = next(each for each in channel.subflows.values() if paths[each.index].up)
        for frame in self._early:
            lane.transmit(frame, now)
        self._early = []

    def _message(self, message: Message, now: float) -> None:
        if getattr(message, "circuit", None) not in (None, self._flow.circuit):
            raise PacketError  # it is for the flow that had this socket before
        super()._message(message, now)

    def _packet(self, train: Train, now: float) -> None:
        super()._packet(train, now)
        assert self.channel
        self.is_answered |= self.channel.state is ChannelState.OPEN
        if self._early_sequence is None or (train.kind, train.circuit) != (
            PROBE,
            self._flow.circuit,
        ):
            return
        if (echo := Probe.decode(train.data)).echo and not echo.revised and self.is_answered:
            if unpack(echo.body, Receipt).first:
                self._resend_early(self.channel, now)
            else:
                self.channel.subflows[train.circuit].next_sequence = self._early_sequence
            self._early, self._early_sequence = [], None


class IpAcceptor(Acceptor):
    """The receiving end of all flows."""

    def _add_circuit(self, probe: Probe, now: float) -> None:
        if probe.number == 1:  # nothing came before it, so the early packets are still on their way
            probe.next_sequence = 0
        super()._add_circuit(probe, now)
