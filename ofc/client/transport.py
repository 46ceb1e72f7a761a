"""A stream as an asyncio transport.

Unlike TCP's, its `connection_lost(None)` means that the other side has every byte.
"""

import asyncio
from typing import Any

from ofc.client.errors import ResetError
from ofc.client.flow import Flow
from ofcd.runtime.driver import Driver
from ofcproto.channel.channel import Channel
from ofcproto.channel.send_budget import GREEDY_BYTES
from ofcproto.channel.stream import Stream

# A writer is woken with enough left to keep the flow's claim, and to cover its own delay.
_LOW_BYTES = GREEDY_BYTES + 32 * 1024
_COVER_S = 0.01
_MOST_LOW_BYTES = 2 * 1024 * 1024


class StreamTransport(asyncio.Transport):
    def __init__(
        self,
        channel: Channel,
        stream: Stream,
        driver: Driver,
        flow: Flow,
        protocol: asyncio.Protocol,
        owns_channel: bool,
    ) -> None:
        super().__init__({"flow": flow, "peername": flow.peer})
        self._channel = channel
        self._stream = stream
        self._driver = driver
        self._protocol: Any = protocol
        self._owns_channel = owns_channel
        self._limits: tuple[int, int] | None = None
        self._reading = self._writing = True
        self._closing = self._told_eof = False

    def wake(self) -> None:
        self._channel.streams.changed[self._stream] = None
        self._driver.wake()

    def refresh(self) -> bool:
        """Tell the protocol what has changed. Return False once there is no more to tell."""
        channel, stream = self._channel, self._stream
        try:
            self._deliver()
        except Exception as error:
            context = {"message": "a protocol failed", "exception": error, "transport": self}
            asyncio.get_running_loop().call_exception_handler(context)
            self.abort()
        if not (stream.error or (self._closing and stream.done)):
            return True
        self._closing = True
        if self._owns_channel and not channel.closed:
            return True
        error_ = ResetError(stream.error) if stream.error else None
        asyncio.get_running_loop().call_soon(self._protocol.connection_lost, error_)
        return False

    def _deliver(self) -> None:
        channel, stream = self._channel, self._stream
        while self.is_reading() and (
            data := channel.streams.read(stream, channel.rtt_s, self._driver.now)
        ):
            self._protocol.data_received(data)
        if self.is_reading() and stream.incoming.at_eof and not self._told_eof:
            self._told_eof = True
            if not self._protocol.eof_received():
                self.close()
        low = self.get_write_buffer_limits()[0]
        if not self._writing and stream.outgoing.unsent <= low and not stream.error:
            self._writing = True
            self._protocol.resume_writing()

    def write(self, data: bytes | bytearray | memoryview) -> None:
        outgoing = self._stream.outgoing
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"data must be bytes-like, not {type(data).__name__}")
        if self._closing or not data:
            return
        if outgoing.ended:
            raise RuntimeError("Cannot call write() after write_eof()")
        self._channel.streams.write(self._stream, bytes(data))
        self._driver.wake()
        if self._writing and outgoing.unsent > self.get_write_buffer_limits()[1]:
            self._writing = False
            self._protocol.pause_writing()

    def write_eof(self) -> None:
        self._channel.streams.end(self._stream)
        self._driver.wake()

    def can_write_eof(self) -> bool:
        return True

    def close(self) -> None:
        self._closing = True
        self._channel.streams.close(self._stream)
        self._driver.wake()

    def abort(self, reason: str = "the stream was aborted.") -> None:
        """Drop what is unsent. The other side gets `reason` in its error."""
        self._closing = True
        self._channel.streams.reset(self._stream, reason)
        self.wake()

    def is_closing(self) -> bool:
        return self._closing

    def is_reading(self) -> bool:
        return self._reading and not self._closing

    def pause_reading(self) -> None:
        self._reading = False

    def resume_reading(self) -> None:
        self._reading = True
        self.wake()

    @property
    def unacknowledged(self) -> int:
        return self._stream.outgoing.written - self._stream.outgoing.arrived

    def get_write_buffer_size(self) -> int:
        return self._stream.outgoing.unsent

    def get_write_buffer_limits(self) -> tuple[int, int]:
        if self._limits:
            return self._limits
        rate_bps = self._channel.budget.rate_bps
        cover = min(rate_bps / 8 * _COVER_S, _MOST_LOW_BYTES)
        low = max(_LOW_BYTES, int(cover / max(1, len(self._channel.streams.table))))
        return low, 2 * low

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        if high is None and low is None:
            self._limits = None
            return
        high = 4 * (low or 0) if high is None else high
        low = high // 4 if low is None else low
        if not high >= low >= 0:
            raise ValueError(f"high ({high}) must be >= low ({low}) must be >= 0")
        self._limits = (low, high)

    def get_protocol(self) -> asyncio.BaseProtocol:
        protocol: asyncio.BaseProtocol = self._protocol
        return protocol

    def set_protocol(self, protocol: asyncio.BaseProtocol) -> None:
        self._protocol = protocol
