"""Newton-like scaling. Low and Lapsley's section III names the idea; this equation is ours."""

from dataclasses import dataclass, field

from ofcproto.laws.base import LinkSample, Periodic
from ofcproto.laws.registry import register


@dataclass(slots=True)
class NewtonPrice:
    """The price follows excess demand, divided by the measured slope of demand against price."""

    step: float
    least_slope: float
    price: float = 0.0
    slope: float = 0.0
    last_price: float = 0.0
    last_load: float = 0.0

    def update(self, link: LinkSample) -> None:
        if self.price != self.last_price:
            self.slope = (self.last_load - link.load) / (self.price - self.last_price)
        self.last_price, self.last_load = self.price, link.load
        excess = link.load - link.capacity
        self.price = max(0.0, self.price + self.step * excess / max(self.slope, self.least_slope))


@register("newton")
@dataclass(frozen=True, kw_only=True)
class Newton(Periodic):
    """Gradient projection with each link's step scaled by an estimate of the Hessian's diagonal."""

    step: float = 1.0
    # Until a slope has been measured, this sets how fast the price moves.
    least_slope: float = field(default=4.0, metadata={"searched": True})

    def link(self) -> NewtonPrice:
        return NewtonPrice(self.step, self.least_slope)
