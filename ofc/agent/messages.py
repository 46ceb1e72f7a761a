"""What the lab and an agent say to each other: one JSON object a line, through ssh."""

from typing import Literal

import msgspec

from ofcd.runtime.process import Plan
from ofcproto.names import Address

FORMAT = 1
# Each side gives the other up after this long without a word.
SILENCE_S = 10.0

Part = Literal["daemon", "sink", "source"]


class Message(msgspec.Struct, frozen=True, tag_field="agent", tag=True):
    def line(self) -> bytes:
        return msgspec.json.encode(self) + b"\n"


class Ping(Message, frozen=True):
    sent_s: float


class Wire(msgspec.Struct, frozen=True):
    """A link, seen from one end."""

    label: str
    reverse_label: str
    near: Address
    far: Address


class Listen(Message, frozen=True):
    """Take the addresses that the daemon will need."""

    wires: list[Wire]
    port: int


class Knock(Message, frozen=True):
    """Send to each neighbour, tell which were heard, and free the addresses."""

    packet_size: int


class Files(Message, frozen=True):
    contents: dict[str, bytes]


class Start(Message, frozen=True):
    child: int
    part: Part
    arguments: list[str]


class Cue(Message, frozen=True):
    child: int
    plan: Plan


class Stop(Message, frozen=True):
    child: int
    kill: bool = False


class Hello(Message, frozen=True):
    """The first word. Later formats must keep its first two fields."""

    format: int
    version: str
    machine: str = ""
    host: str = ""
    """The same for agents that share their ports."""
    address: str = ""
    """At which ssh reached it."""
    free_ports: tuple[int, ...] = ()


class Pong(Message, frozen=True):
    sent_s: float
    clock_s: float


class Checked(Message, frozen=True):
    """The answer to Listen, to Knock, and to each part of a long request."""

    unheard: tuple[str, ...] = ()


class Output(Message, frozen=True):
    child: int
    text: str
    on_stdout: bool


class Exit(Message, frozen=True):
    child: int
    code: int


Order = Start | Cue | Stop
Request = Ping | Listen | Knock | Files | Order
Event = Output | Exit
Reply = Hello | Pong | Checked | Event
