"""What a daemon's state machine reports to whoever runs it.

Each event has a `code` for programs and a `text` for the log.
"""

import math
from collections import deque
from typing import ClassVar

import msgspec

from ofcproto.errors import quote
from ofcproto.units import format_rate

_REPEAT_GAP_S = 60.0
_MAX_WAITING = 256


class Event(msgspec.Struct):
    """Something that an operator should know."""

    code: ClassVar[str]

    @property
    def text(self) -> str:
        raise NotImplementedError

    @property
    def is_warning(self) -> bool:
        return True


class LinkDown(Event):
    """A neighbour that used to answer has stopped."""

    code = "link_down"
    link: str
    reason: str

    @property
    def text(self) -> str:
        return f"link {quote(self.link)} is down: {self.reason}"


class LinkUp(Event):
    """A link that was reported down works again."""

    code = "link_up"
    link: str

    @property
    def text(self) -> str:
        return f"link {quote(self.link)} is up again."

    @property
    def is_warning(self) -> bool:
        return False


class LinkMoved(Event):
    """A neighbour has been found at another address."""

    code = "link_moved"
    link: str
    address: str

    @property
    def text(self) -> str:
        return f"link {quote(self.link)} now leads to {self.address}."

    @property
    def is_warning(self) -> bool:
        return False


class LinkTrouble(Event):
    """A link lacks an address or a device, or its packets are of the wrong size."""

    code = "link_trouble"
    link: str
    reason: str

    @property
    def text(self) -> str:
        return f"link {quote(self.link)}: {self.reason}"


class KeyMismatch(Event):
    """The two ends of a link do not have the same key."""

    code = "key_mismatch"
    link: str
    reason: str

    @property
    def text(self) -> str:
        return self.reason


class NodeClash(Event):
    """Two hosts run as the neighbour."""

    code = "node_clash"
    link: str
    reason: str

    @property
    def text(self) -> str:
        return f"link {quote(self.link)}: {self.reason}"


class CapacityShortfall(Event):
    """A link has long carried much less than the network file says."""

    code = "capacity_shortfall"
    link: str
    learnt_bps: float
    configured_bps: float

    @property
    def text(self) -> str:
        return (
            f"link {quote(self.link)} carries about {format_rate(self.learnt_bps)} of OFC "
            f"packets, where its capacity in the file would allow "
            f"{format_rate(self.configured_bps)}. Prices follow what it carries."
        )


class FlowCapped(Event):
    """A reload has brought a cap that a running flow exceeds."""

    code = "flow_capped"
    flow: str
    rule: str

    @property
    def text(self) -> str:
        return f"{self.rule}, so the flow {quote(self.flow)} is held to that."


class ClassDenied(Event):
    """A running flow asks for a class that the file does not have, or does not allow it."""

    code = "class_denied"
    flow: str
    traffic_class: str
    reason: str

    @property
    def text(self) -> str:
        flow, name = quote(self.flow), quote(self.traffic_class)
        return f"the flow {flow} runs in the class {name}, because {self.reason}"


class PolicingOff(Event):
    """The daemon cannot work out what rate the law allows, so it trusts its clients."""

    code = "policing_off"
    law: str
    has_cap: bool

    @property
    def text(self) -> str:
        cap = " [caps] then limits only what they ask for." if self.has_cap else ""
        return (
            f"flows are not policed: under {quote(self.law)} a source's rate does not follow from "
            f"its price alone, so a client can send more than its share.{cap} A law whose "
            "sources never exceed their best response can set follows_price."
        )

    @property
    def is_warning(self) -> bool:
        return self.has_cap


class InternalError(Event):
    """A law or the daemon's own code has raised an exception. The daemon carries on."""

    code = "internal_error"
    place: str
    error: Exception

    @property
    def text(self) -> str:
        return (
            f"{self.place} failed with {type(self.error).__name__}: {self.error}. "
            "Everything else carries on."
        )


class EventQueue:
    """Holds events until they are read. If nobody reads them, the oldest are forgotten."""

    def __init__(self) -> None:
        self._waiting: deque[Event] = deque(maxlen=_MAX_WAITING)
        self._added_s: dict[tuple[str, str], float] = {}

    def add(self, event: Event) -> None:
        self._waiting.append(event)

    def add_limited(self, event: Event, topic: str, now: float) -> None:
        """Add at most one event a minute for each code and topic.

        A topic must not come from a packet, or a sender could make this table grow.
        """
        if now - self._added_s.get((event.code, topic), -math.inf) >= _REPEAT_GAP_S:
            self._added_s[event.code, topic] = now
            self.add(event)

    def next(self) -> Event | None:
        return self._waiting.popleft() if self._waiting else None
