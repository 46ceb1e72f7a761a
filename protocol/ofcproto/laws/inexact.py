"""The gradient law when sources misjudge the price: Mehyar, Spanos and Low, section 4.

A price is a probability, which a source reads from the packets of one round trip.
"""

from dataclasses import dataclass
from typing import Literal

from ofcproto.errors import InputError
from ofcproto.laws.base import BestResponse, Clocked, Marks, PathSample
from ofcproto.laws.gradient import GradientPrice
from ofcproto.laws.marks import MarkWindow
from ofcproto.laws.registry import register
from ofcproto.laws.utilities import Demand


class QuantisedRate(BestResponse):
    """The price is rounded to a whole number of marks in the round trip's packets."""

    def __init__(self, demand: Demand, algorithm: "Inexact") -> None:
        super().__init__(demand)
        self._algorithm = algorithm
        self._price: float | None = None

    def update(self, path: PathSample) -> None:
        if path.price != self._price:
            delay_s = self._algorithm.round_trip_s(path.least_rtt_s)
            window = max(self.rate * path.unit_pps * delay_s, 1.0)
            self._price, self.estimate = path.price, round(path.price * window) / window
        self.rate = self.respond(self.estimate or 0.0, path)


class SampledRate(BestResponse):
    """The price is the share of the last round trip's packets that were marked."""

    def __init__(self, demand: Demand, algorithm: "Inexact") -> None:
        super().__init__(demand)
        self._algorithm = algorithm
        self._marks = MarkWindow()

    def update(self, path: PathSample) -> None:
        marks, delay_s = self._marks, self._algorithm.round_trip_s(path.least_rtt_s)
        marks.add(path, 1, 0.99 * delay_s)
        self.estimate = marks.marked / max(marks.packets, 1)
        # With less than a packet in a round trip there would be nothing to read.
        minimum = 1 / (delay_s * path.unit_pps)
        self.rate = self.demand.clamp(max(self.respond(self.estimate, path), minimum))


@register("inexact")
@dataclass(frozen=True, kw_only=True)
class Inexact(Clocked):
    """Gradient projection with prices that sources read with a quantisation or sampling error."""

    interval_s: float = 0.1
    step: float
    error: Literal["quantisation", "marking"] = "quantisation"
    tolerance: float = 0.5
    """The paper's relative error. Only the lab's analysis uses it; the law does not."""

    def __post_init__(self) -> None:
        if self.tolerance >= 1:
            raise InputError(
                f"a tolerance of {self.tolerance:g} leaves no safe step. Use one below 1."
            )

    def link(self) -> GradientPrice:
        return GradientPrice(self.step)

    def source(self, demand: Demand) -> BestResponse:
        return (SampledRate if self.marks else QuantisedRate)(demand, self)

    @property
    def marks(self) -> Marks | None:
        return "random" if self.error == "marking" else None

    @property
    def terms(self) -> str:
        return f"error {self.error}"
