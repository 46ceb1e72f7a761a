"""A default step size, for the laws whose papers give none."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from ofcproto.errors import InputError
from ofcproto.laws.base import Algorithm

# Added to the price so that the step is not zero at a price of zero. It suits prices from about 5
# to 500, as in Low and Lapsley's experiments.
_MIN_PRICE = 10.0


@dataclass(frozen=True, kw_only=True)
class Stepped(Algorithm):
    """An algorithm with a constant `step`, as in the papers, or one that grows with the price.

    A link's demand falls by about capacity / price for each unit of price, so a constant step suits
    only a narrow range of networks. A step of `gain` times price / capacity suits most.
    """

    gain_per_s: ClassVar[float]
    max_gain: ClassVar[float]
    step: float = 0.0
    gain: float = 0.0

    def __post_init__(self) -> None:
        if self.step and self.gain:
            raise InputError("step and gain both say how fast the price moves. Remove one.")
        if not (self.step or self.gain):
            gain = min(self.gain_per_s * self.link_interval_s(1), self.max_gain)
            object.__setattr__(self, "gain", float(f"{gain:.3g}"))

    def changed(self, changes: Iterable[tuple[str, Any]]) -> Self:
        named = dict(changes)
        # A step replaces a gain, and a gain a step.
        cleared = {"step": 0.0, "gain": 0.0} if named.keys() & {"step", "gain"} else {}
        return super().changed((cleared | named).items())

    @property
    def min_stable_price(self) -> float:
        return self.gain * _MIN_PRICE

    def step_at(self, price: float, capacity: float) -> float:
        return self.step or self.gain * (price + _MIN_PRICE) / capacity
