"""Joins one channel to the asyncio objects that use it."""

import asyncio
import logging
from collections.abc import Callable

from ofc.client.errors import ResetError
from ofc.client.flow import Flow
from ofc.client.transport import StreamTransport
from ofcd.runtime.driver import Driver
from ofcproto.channel.channel import Channel
from ofcproto.channel.stream import Stream
from ofcproto.client.registration import WORRY_S
from ofcproto.errors import quote

log = logging.getLogger(__name__)

_REVIEW_S = 3.0
_HEAVY_LOSS = 0.25
_ENOUGH_PACKETS = 200


class Connection:
    def __init__(self, channel: Channel, driver: Driver, name: str, peer: str) -> None:
        self.channel = channel
        self.driver = driver
        self.flow = Flow(channel, driver, name, peer)
        self.closed = asyncio.Event()
        self.on_stream: Callable[[Stream], object] = self._refuse
        self.on_turn: Callable[[], None] = lambda: None
        self._transports: dict[Stream, StreamTransport] = {}
        self._reviewed = (driver.now, 0, 0)
        self._warned_of_loss = self._warned_of_silence = False

    @property
    def silent_s(self) -> float:
        return self.channel.idle_timer.silent_s(self.driver.now)

    def open(self, protocol: asyncio.Protocol, last: bool = False) -> StreamTransport:
        """Open a stream. The channel closes after the `last` one."""
        if self.channel.farewell is not None:
            raise ResetError(self.channel.farewell or "the flow is closed.")
        transport = self.attach(self.channel.streams.open(), protocol, last)
        if last:
            self.channel.retire()
        return transport

    def attach(
        self, stream: Stream, protocol: asyncio.Protocol, last: bool = False
    ) -> StreamTransport:
        transport = StreamTransport(self.channel, stream, self.driver, self.flow, protocol, last)
        self._transports[stream] = transport
        protocol.connection_made(transport)
        transport.wake()
        return transport

    def _refuse(self, stream: Stream) -> None:
        self.channel.streams.reset(stream, "this port takes no streams.")

    def close(self, reason: str = "") -> None:
        self.channel.close(reason, self.driver.now)
        self.driver.wake()

    def abandon(self, reason: str) -> None:
        """End at once, when there will be no more turns."""
        if not self.channel.closed:
            self.channel.abandon(reason, self.driver.now)
        self.dispatch()

    def dispatch(self) -> None:
        """Pass on what the last turn brought."""
        channel, streams = self.channel, self.channel.streams
        while streams.accepted:
            self.on_stream(streams.accepted.pop(0))
        changed, streams.changed = streams.changed, {}
        for stream in list(self._transports) if channel.closed else changed:
            if (transport := self._transports.get(stream)) and not transport.refresh():
                del self._transports[stream]
        self.on_turn()
        self.flow._refresh()
        if channel.closed:
            self.closed.set()
        elif channel.established:
            self._watch(self.driver.now)

    def _watch(self, now: float) -> None:
        channel, peer = self.channel, quote(self.flow.peer)
        if self.silent_s < max(WORRY_S, channel.patience_s):
            self._warned_of_silence = False
        elif not self._warned_of_silence:
            self._warned_of_silence = True
            log.warning("node %s does not answer. Still trying.", peer)
        reviewed_s, sent, lost = self._reviewed
        if now - reviewed_s >= _REVIEW_S:
            self._reviewed = (now, channel.sent_packets, channel.lost_packets)
            sent, lost = channel.sent_packets - sent, channel.lost_packets - lost
            if _ENOUGH_PACKETS < lost > _HEAVY_LOSS * sent and not self._warned_of_loss:
                self._warned_of_loss = True
                log.warning(
                    "%.0f%% of the packets to node %s are lost. "
                    "Is a link's capacity in the network file more than it can carry?",
                    100 * min(lost / max(sent, 1), 1), peer,
                )  # fmt: skip
