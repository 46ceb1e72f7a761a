"""What a user asks for a flow, before the network's packet size is known."""

import dataclasses
import math
from dataclasses import dataclass

from ofcproto.laws.utilities import Preference
from ofcproto.units import Rate
from ofcproto.wire.messages import FlowChange


@dataclass(frozen=True)
class Wishes:
    """A flow's utility, rate bounds and class, as the user gave them."""

    utility: str = "log"
    weight: float = 1.0
    alpha: float | None = None
    min_rate: Rate | None = None
    max_rate: Rate | None = None
    points: tuple[tuple[Rate, float], ...] | None = None
    traffic_class: str | None = None

    def changed(self, change: FlowChange) -> "Wishes":
        low_bps, high_bps = change.min_rate_bps, change.max_rate_bps
        return dataclasses.replace(
            self,
            traffic_class=change.traffic_class or self.traffic_class,
            weight=change.weight or self.weight,
            min_rate=self.min_rate if low_bps is None else Rate(low_bps),
            max_rate=self.max_rate if high_bps is None else Rate(high_bps) if high_bps else None,
        )

    def preference(self, packet_size: int) -> Preference:
        return Preference(
            self.utility,
            self.weight,
            self.alpha,
            self.min_rate.bps(packet_size) if self.min_rate else 0.0,
            self.max_rate.bps(packet_size) if self.max_rate else math.inf,
            tuple((rate.bps(packet_size), worth) for rate, worth in self.points or ()),
        )


def flags_for(wish: Preference, speed: float) -> list[str]:
    """The options that ask for a preference, with its rates multiplied by `speed`."""
    flags = [f"--utility={wish.utility}", f"--weight={wish.weight!r}"]
    flags.append(f"--min-rate={wish.min_rate_bps * speed!r}")
    if wish.max_rate_bps < math.inf:
        flags.append(f"--max-rate={wish.max_rate_bps * speed!r}")
    if wish.alpha is not None:
        flags.append(f"--alpha={wish.alpha!r}")
    if wish.points:
        points = (f"{rate_bps * speed!r}={worth!r}" for rate_bps, worth in wish.points)
        flags.append(f"--points={','.join(points)}")
    return flags
