"""What a client reports to its user, who collects it with `Client.take_events`."""

import enum
from dataclasses import dataclass


class ClientEvent:
    """The base of a client's events. `channel.acceptor` adds ChannelAccepted."""


class WarningCode(enum.Enum):
    """The kinds of trouble that a client reports and then outlasts if it can."""

    CALLER_REFUSED = enum.auto()
    CLASS_DENIED = enum.auto()
    DAEMON_SILENT = enum.auto()
    NO_COPIES = enum.auto()
    RECEIVER_ABSENT = enum.auto()
    SINK_SILENT = enum.auto()


@dataclass(frozen=True)
class ClientWarning(ClientEvent):
    """Something is wrong, but the client keeps trying. `text` is for the user."""

    code: WarningCode
    text: str
