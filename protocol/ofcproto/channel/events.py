"""What a channel reports to its user, who collects it with `Channel.take_events`."""

from dataclasses import dataclass

from ofcproto.channel.reasons import Reason
from ofcproto.channel.stream import Stream


@dataclass(slots=True)
class StreamOpened:
    """The peer has opened a stream."""

    stream: Stream


@dataclass(slots=True)
class StreamChanged:
    """A stream may have bytes to read or room to write, or may have ended or failed.

    At most one of these is queued for a stream, however often it changes.
    """

    stream: Stream


@dataclass(slots=True)
class DatagramReceived:
    """All the parts of a datagram have arrived."""

    session: int
    data: bytes


@dataclass(slots=True)
class ChannelClosing:
    """One end has closed the channel. It carries no more data."""

    reason: Reason


@dataclass(slots=True)
class ChannelClosed:
    """The closing handshake is over. This is the channel's last event."""


ChannelEvent = StreamOpened | StreamChanged | DatagramReceived | ChannelClosing | ChannelClosed
