"""Gradient projection: Low and Lapsley, "Optimization Flow Control I", sections III and IV."""

from dataclasses import dataclass

from ofcproto.laws.base import LinkSample, Periodic
from ofcproto.laws.registry import register


@dataclass(slots=True)
class GradientPrice:
    """The price follows excess demand."""

    step: float
    price: float = 0.0

    def update(self, link: LinkSample) -> None:
        self.price = max(0.0, self.price + self.step * (link.load - link.capacity))


@register("gradient")
@dataclass(frozen=True, kw_only=True)
class Gradient(Periodic):
    """Low and Lapsley's algorithm: prices follow excess demand, and sources respond optimally."""

    step: float

    def link(self) -> GradientPrice:
        return GradientPrice(self.step)
