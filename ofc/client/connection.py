"""Passes one channel's events to the asyncio objects that use it."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

from ofc.client.errors import ResetError
from ofc.client.flow import Flow
from ofc.client.transport import StreamTransport
from ofcd.runtime.driver import Driver
from ofcproto.channel import events
from ofcproto.channel.channel import Channel
from ofcproto.channel.reasons import FINISHED, Code, Reason
from ofcproto.channel.states import ChannelState
from ofcproto.channel.stream import Stream
from ofcproto.client.registration import SILENCE_WARNING_S
from ofcproto.errors import quote
from ofcproto.names import describe_port
from ofcproto.wire.messages import FlowChange

log = logging.getLogger(__name__)

# The user is warned if, in one period, more than this share and this many packets are lost.
_LOSS_PERIOD_S = 3.0
_HEAVY_LOSS = 0.25
_ENOUGH_PACKETS = 200
# Datagrams can arrive in the same turn of the loop as the echo that opens the channel.
_EARLY_DATAGRAMS = 256


class Ends(NamedTuple):
    """Who is at the two ends of a channel."""

    node: str
    peer: str
    port: int | str
    """The server's."""
    circuit: int
    is_server: bool

    @property
    def server(self) -> str:
        """The server's port or service, in words."""
        return describe_port(self.port, self.node if self.is_server else self.peer)

    def socket_names(self, stream: Stream) -> dict[str, tuple[str, int | str]]:
        """A stream's addresses, as TCP would give them. A client has no port, so it gets a number
        that both ends can work out and that tells its stream from the others."""
        number = (self.circuit + stream.number) & 0xFFFF_FFFF
        ours, theirs = (self.port, number) if self.is_server else (number, self.port)
        return {"sockname": (self.node, ours), "peername": (self.peer, theirs)}


class DatagramReceiver(Protocol):
    """Takes a channel's datagrams. See `Connection.accept_datagrams`."""

    def datagram_received(self, session: int, data: bytes) -> None: ...

    def channel_closing(self) -> None: ...

    def can_send(self) -> None:
        """Called after each turn of the driver that leaves room in the queue."""


class Connection:
    """One end of a running channel: it opens and accepts streams, and warns of trouble."""

    def __init__(
        self, channel: Channel, driver: Driver, wake: Callable[[], None], name: str, ends: Ends
    ) -> None:
        self.channel = channel
        self.driver = driver
        self.wake = wake
        """Call it after changing the channel, to have it polled."""
        self.flow = Flow(channel, driver, wake, name, ends.peer)
        self.closed = asyncio.Event()
        self.changes: list[FlowChange] = []
        """What `ofc set` has asked of the flow, which one that replaces it should keep."""
        self._accept_stream: Callable[[Stream], object] = self._refuse
        self.ends = ends
        self._receiver: DatagramReceiver | None = None
        self._early_datagrams: deque[events.DatagramReceived] = deque(maxlen=_EARLY_DATAGRAMS)
        self._transports: dict[Stream, StreamTransport] = {}
        self._loss_period = (driver.now, 0, 0)
        """When it began, and the packets sent and lost by then."""
        self._warned_of_loss = self._warned_of_silence = False

    @property
    def silent_s(self) -> float:
        return self.channel.idle_timer.silent_s(self.driver.now)

    def accept_streams(self, accept: Callable[[Stream], object]) -> None:
        """Call `accept`, which must `attach` it, for each stream that the peer opens."""
        self._accept_stream = accept

    def accept_datagrams(self, receiver: DatagramReceiver) -> None:
        self._receiver = receiver
        while self._early_datagrams:
            self._handle(self._early_datagrams.popleft())

    @property
    def can_queue_datagram(self) -> bool:
        return self.channel.datagrams.has_space(self.channel.budget.rate_bps)

    def send_datagram(self, session: int, data: bytes) -> None:
        self.channel.datagrams.send(session, data)
        self.wake()

    def open(self, protocol: asyncio.Protocol, last: bool = False) -> StreamTransport:
        """Open a stream. The channel closes after the `last` one."""
        if self.channel.close_reason:
            raise ResetError.after_close(self.channel.close_reason)
        transport = self.attach(self.channel.streams.open(), protocol, last)
        if last:
            self.channel.drain()
        return transport

    def attach(
        self, stream: Stream, protocol: asyncio.Protocol, last: bool = False
    ) -> StreamTransport:
        """Make the transport that joins a stream to `protocol`."""
        extra = {"flow": self.flow, **self.ends.socket_names(stream)}
        transport = StreamTransport(self.channel, stream, self.wake, extra, protocol, last)
        self._transports[stream] = transport
        transport.start()
        return transport

    def _refuse(self, stream: Stream) -> None:
        self.channel.streams.reset(stream, Reason(Code.ABORTED, "this port takes no streams."))

    def drain(self) -> None:
        """Close once the streams are done and the queued datagrams are sent."""
        self.channel.drain()
        self.wake()

    def close(self, reason: str = "") -> None:
        """Close now. A `reason` tells the other side that something went wrong."""
        self.channel.close(Reason(Code.ABORTED, reason) if reason else FINISHED, self.driver.now)
        self.wake()

    def abandon(self, reason: str) -> None:
        """Close without waiting for the peer, because the driver is about to stop."""
        if not self.channel.closed:
            self.channel.abandon(Reason(Code.ABORTED, reason), self.driver.now)
        self.dispatch()

    def dispatch(self) -> None:
        """Pass the channel's events on. Call it after each turn that the channel had a part in."""
        for event in self.channel.take_events():
            self._handle(event)
        if self._receiver and self.can_queue_datagram:
            self._receiver.can_send()
        self.flow._refresh()
        if self.channel.state not in (ChannelState.CONNECTING, ChannelState.CLOSED):
            self._warn_of_silence()
            self._warn_of_loss(self.driver.now)

    def _handle(self, event: events.ChannelEvent) -> None:
        match event:
            case events.StreamChanged():
                if transport := self._transports.get(event.stream):
                    transport.refresh()
                    if event.stream.done and not transport.owns_channel:
                        del self._transports[event.stream]
            case events.DatagramReceived() if self._receiver:
                self._receiver.datagram_received(event.session, event.data)
            case events.DatagramReceived() if not self.ends.is_server:
                self._early_datagrams.append(event)
            case events.StreamOpened():
                self._accept_stream(event.stream)
            case events.ChannelClosing() if self._receiver:
                self._receiver.channel_closing()
            case events.ChannelClosed():
                while self._transports:
                    self._transports.popitem()[1].refresh()
                self.closed.set()

    def _warn_of_silence(self) -> None:
        silent_s = self.silent_s
        if silent_s < SILENCE_WARNING_S or silent_s < self.channel.longest_silence_s:
            self._warned_of_silence = False
        elif not self._warned_of_silence:
            self._warned_of_silence = True
            log.warning("node %s does not answer. Still trying.", quote(self.flow.peer))

    def _warn_of_loss(self, now: float) -> None:
        channel = self.channel
        began_s, sent, lost = self._loss_period
        if now - began_s >= _LOSS_PERIOD_S:
            self._loss_period = (now, channel.sent_packets, channel.lost_packets)
            sent, lost = channel.sent_packets - sent, channel.lost_packets - lost
            if _ENOUGH_PACKETS < lost > _HEAVY_LOSS * sent and not self._warned_of_loss:
                self._warned_of_loss = True
                log.warning(
                    "%.0f%% of the packets to node %s are lost. "
                    "Is a link's capacity in the network file more than it can carry?",
                    100 * min(lost / max(sent, 1), 1),
                    quote(self.flow.peer),
                )
