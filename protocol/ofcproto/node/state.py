"""What the parts of a daemon share. A reload changes it in place."""

import math
from dataclasses import dataclass, field

from ofcproto.control.cpu import CpuPricer
from ofcproto.model.network import Network
from ofcproto.node.circuits import Side, Tables
from ofcproto.node.neighbour import Neighbour
from ofcproto.wire.packets import DATA
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train

COUNTERS = ("forwarded", "delivered", "malformed", "stranger", "bad_price", "no_circuit",
            "no_route", "no_sink", "mismatch", "full", "policed", "unauthentic", "replayed",
            "no_session", "bad_report")  # fmt: skip

_WARNING_GAP_S = 60.0
_MAX_WARNINGS = 256


@dataclass
class NodeState:
    network: Network
    node: str
    started_s: float
    outlets: dict[str, Neighbour] = field(default_factory=dict)
    """By label."""
    by_hop: dict[str, Neighbour] = field(default_factory=dict)
    """By the folded name that a route has for the far end."""
    processor: CpuPricer | None = None
    """Set by whoever owns real sockets."""
    tables: Tables = field(default_factory=Tables)
    counters: dict[str, int] = field(default_factory=lambda: dict.fromkeys(COUNTERS, 0))
    outbox: list[tuple[Endpoint, Train]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    """Both are for the log. Whoever writes them empties the lists."""
    _warned_s: dict[str, float] = field(default_factory=dict)

    @property
    def processor_price(self) -> float:
        return self.processor.pricer.price if self.processor else 0.0

    def send(self, train: Train, side: Side, now: float) -> None:
        if isinstance(side, Neighbour):
            side.send(train, train.data[0] == DATA, now)
        else:
            self.outbox.append((side, train))

    def warn(self, topic: str, text: str, now: float) -> None:
        """Each topic gets one line a minute. Topics come from the file, never from packets."""
        if now - self._warned_s.get(topic, -math.inf) >= _WARNING_GAP_S:
            self._warned_s[topic] = now
            self.warnings.append(text)
            del self.warnings[:-_MAX_WARNINGS]
