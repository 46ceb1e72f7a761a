"""Poljak's method, as Kar, Sarkar and Tassiulas state it in section VI-A.

It is the central baseline for `count`: each step needs every flow's marginal utility and every
link's state.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ofcproto.laws.base import Clocked, Coordinator, PathSample, SourceLaw
from ofcproto.laws.count import Indicator
from ofcproto.laws.registry import register
from ofcproto.laws.splitting import Splitter
from ofcproto.laws.utilities import Demand


class AssignedRate(SourceLaw):
    """The source law: keep the rate that the coordinator has set, within the flow's limits."""

    def update(self, path: PathSample) -> None:
        self.rate = self.demand.clamp(self.rate)


@dataclass(slots=True)
class PoljakCoordinator:
    """Steps along the gradient of total utility, or against the counts if any link is congested."""

    algorithm: "Poljak"
    age_s: float = 0.0

    def update(
        self, sources: Sequence[tuple[SourceLaw, PathSample]], splitters: Sequence[Splitter]
    ) -> None:
        # A flow's first step is at its initial rate.
        if not (moving := [(law, path) for law, path in sources if path.elapsed_s]):
            return
        direction = [-float(path.congested) for _, path in moving]
        if not any(direction):
            direction = [law.demand.utility.marginal(law.rate) for law, _ in moving]
        if math.inf in direction:  # a logarithm at a rate of zero outweighs all else
            direction = [float(slope == math.inf) for slope in direction]
        step = self.algorithm.step / (1 + self.age_s / self.algorithm.patience_s)
        norm = math.hypot(*direction) or 1.0
        for (law, _), slope in zip(moving, direction, strict=True):
            law.rate = law.demand.clamp(law.rate + step * slope / norm)
        self.age_s += self.algorithm.interval_s


@register("poljak")
@dataclass(frozen=True, kw_only=True)
class Poljak(Clocked):
    """Poljak's subgradient method. It runs only in the simulator's lock-step mode."""

    interval_s: float = 0.001
    step: float = 0.05
    patience_s: float = 10.0

    def link(self) -> Indicator:
        return Indicator(0.0)

    def source(self, demand: Demand) -> AssignedRate:
        return AssignedRate(demand)

    def coordinator(self) -> Coordinator:
        return PoljakCoordinator(self)

    def check_utility(self, name: str) -> None:
        """Any concave utility will do."""
