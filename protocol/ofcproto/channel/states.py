"""A channel's states, and every transition between them."""

import enum


class ChannelState(enum.Enum):
    """Where one end of a channel is in its life. The accepting end starts at OPEN."""

    CONNECTING = enum.auto()
    """It sends only probes, until one is echoed."""
    OPEN = enum.auto()
    DRAINING = enum.auto()
    """Like OPEN, but it closes once every stream is done and all queued data has been sent."""
    CLOSING = enum.auto()
    """It repeats its farewell until the peer returns one."""
    CLOSED = enum.auto()
    """It only answers the peer's probes, with its farewell."""


class Trigger(enum.Enum):
    """What can move a channel to another state."""

    ECHO_RECEIVED = enum.auto()
    DRAIN = enum.auto()
    """The user wants the channel closed when its work is done."""
    CLOSE = enum.auto()
    """The user closed the channel, it timed out, or it has drained."""
    FAREWELL_RECEIVED = enum.auto()
    STOP_WAITING = enum.auto()
    """This end will wait no longer for the peer's farewell."""


# A trigger that is not listed for a state leaves the channel in that state.
TRANSITIONS = {
    (ChannelState.CONNECTING, Trigger.ECHO_RECEIVED): ChannelState.OPEN,
    (ChannelState.CONNECTING, Trigger.CLOSE): ChannelState.CLOSING,
    (ChannelState.CONNECTING, Trigger.FAREWELL_RECEIVED): ChannelState.CLOSED,
    (ChannelState.OPEN, Trigger.DRAIN): ChannelState.DRAINING,
    (ChannelState.OPEN, Trigger.CLOSE): ChannelState.CLOSING,
    (ChannelState.OPEN, Trigger.FAREWELL_RECEIVED): ChannelState.CLOSED,
    (ChannelState.DRAINING, Trigger.CLOSE): ChannelState.CLOSING,
    (ChannelState.DRAINING, Trigger.FAREWELL_RECEIVED): ChannelState.CLOSED,
    (ChannelState.CLOSING, Trigger.FAREWELL_RECEIVED): ChannelState.CLOSED,
    (ChannelState.CLOSING, Trigger.STOP_WAITING): ChannelState.CLOSED,
}
