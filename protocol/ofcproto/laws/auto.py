"""`auto`: each link sets the price that would just fill it. docs/internals/auto.md says why.

A source declares its rate and the shape of its demand curve. A link remembers which of its prices
each source last received, so it can predict every flow's rate at any other price, however long the
flow takes to respond. There is therefore no step size to tune.

A flow's loop delay is the time from a link stamping a price to the link receiving the response.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from ofcproto.laws.base import (
    MAX_PRICE,
    Algorithm,
    BestResponse,
    Declaration,
    LinkSample,
    PathSample,
    SourceLaw,
)
from ofcproto.laws.registry import register
from ofcproto.laws.splitting import ProportionalSplitter, Splitter, coupling_gain
from ofcproto.laws.utilities import Demand

# Flows send this share less than they declare. That leaves room for control packets and lets queues
# drain, and changes no price or share. A link lowers its target further only if less than SPARE of
# its capacity would stay free.
HEADROOM = 0.022
SPARE = 0.005
# A backlog is drained over this many of its flows' loop delays. Below 2/pi it would oscillate.
DRAIN_LOOPS = 5.0
MAX_DRAIN = 0.5
# The share of a link that is left to other flows when minimum rates fill it.
TRICKLE = 0.002
# A source may send at most this multiple of the rate that it last declared to the links.
LEEWAY = 1.05
# On an overloaded path a source takes only a share of each rate increase, since other flows have
# yet to slow down. The share falls from 1 at a load of FULL to MIN_RISE_SHARE at CROWDED.
FULL = 1.05
CROWDED = 1.25
MIN_RISE_SHARE = 0.1
# A load normally reaches its target within two loop delays, so overcorrection starts after that.
OVERCORRECT_AFTER_LOOPS = 2.0
MAX_OVERCORRECTION = 0.06

# Rates and curves travel in 32 bits, so a share of a rate that is smaller than this is lost.
ROUNDING = 1e-5
# Up to this many flows, a link is so quick to price that it does so for every new declaration.
_FEW_FLOWS = 11

MIN_PROBE_GAP_S = 0.02
MAX_PROBE_GAP_S = 0.15

Curve = tuple[float, float, float, float, float, float]
"""A flow's demand curve: (rate, anchor, amplitude, scale, exponent, side).

The anchor is the link price at which the flow wants that rate. `Utility.curve` defines the next
three. The side is negative for a flow at its maximum rate, and positive for one at its minimum.
"""


class AutoRate(SourceLaw):
    """The source law: the best response to the price, declared a round trip before it is used."""

    def update(self, path: PathSample) -> None:
        demand, price = self.demand, path.price
        maximum = min(
            demand.max_rate, max(BestResponse.OVERSHOOT * path.bottleneck, demand.min_rate)
        )
        free = demand.utility.rate_at(price)
        self.declared = wanted = min(max(free, demand.min_rate), maximum)
        announced = min(free, LEEWAY * path.declared / (1 - HEADROOM), path.bottleneck)
        rate = (1 - HEADROOM) * announced
        if rate > self.rate:
            rise_share = min(max((CROWDED - path.fullness) / (CROWDED - FULL), MIN_RISE_SHARE), 1.0)
            rate = self.rate + rise_share * (rate - self.rate)
        self.rate = min(max(rate, demand.min_rate), maximum)

        amplitude, scale, exponent = demand.utility.curve(wanted)
        beyond = 0.0 if wanted == free else price - demand.utility.marginal(wanted)
        gain = coupling_gain(path.congested)
        fixed = demand.min_rate == maximum
        self.hints = () if fixed else (amplitude, scale, exponent, beyond, gain)


@dataclass(slots=True)
class Overcorrection:
    """An integral term that shifts a link's target while the load stays on one side of it.

    That happens when two links carry nearly the same flows and the price must move from one to the
    other. Each link cancels most of the other's change, so without this they converge slowly.
    """

    share: float = 0.0
    loops: float = 0.0
    excess: float = 0.0
    target: float = 0.0

    def update(self, load: float, target: float, loops: float) -> float:
        excess = load / target - 1
        # While the target itself is moving, an excess is expected and is not integrated.
        moving = abs(target - self.target) > abs(load - target) / 2
        if moving or excess * self.excess <= 0:
            self.share = self.loops = 0.0
        self.excess, self.target = excess, target
        self.loops += loops
        if self.loops > OVERCORRECT_AFTER_LOOPS:
            share = self.share + excess * min(loops, 1.0)
            self.share = min(max(share, -MAX_OVERCORRECTION), MAX_OVERCORRECTION)
        return self.share


@dataclass(slots=True)
class DeclaredDemand:
    """What some flows have told a link, summed up. The figures are rates."""

    curves: list[Curve] = field(default_factory=list)
    declared: float = 0.0
    elastic: float = 0.0
    """Of the flows that have a curve. `held` is of those at a limit, and `floor` at a minimum."""
    held: float = 0.0
    floor: float = 0.0
    delay: float = 0.0
    """The sum of each elastic rate times its loop delay."""

    @classmethod
    def of(cls, flows: Iterable[Declaration]) -> "DeclaredDemand":
        curves: list[Curve] = []
        declared = elastic = held = floor = delay = 0.0
        for flow in flows:
            rate = flow.rate
            declared += rate
            if len(flow.hints) != 5:
                continue
            amplitude, scale, exponent, beyond, gain = flow.hints
            if not (gain >= 1 and scale / gain > 0 and amplitude * exponent > 0):
                continue
            anchor = flow.seen_price - (beyond + flow.upstream_rise) / gain
            curves.append((rate, anchor, amplitude, scale / gain, exponent, beyond))
            elastic += rate
            delay += rate * flow.loop_s
            if beyond:
                held += rate
                if beyond > 0:
                    floor += rate
        return cls(curves, declared, elastic, held, floor, delay)

    def __add__(self, other: "DeclaredDemand") -> "DeclaredDemand":
        return DeclaredDemand(*(getattr(self, k) + getattr(other, k) for k in self.__slots__))

    @property
    def fixed(self) -> float:
        """The rate of the flows that take no notice of prices."""
        return self.declared - self.elastic

    def loop_s(self, link: LinkSample) -> float:
        mean_s = self.delay / self.elastic if self.elastic else 0.0
        return max(mean_s, MIN_PROBE_GAP_S * link.tick_scale)

    def unpriced(self, capacity: float) -> float:
        """What the flows would send if this link were free. Any more than it carries will do."""
        return self.fixed + _demand(self.curves, 0.0, 4 * capacity)[0]

    def drain(self, backlog: float, capacity: float, link: LinkSample) -> float:
        """How much less these flows should send, to clear a backlog."""
        if link.drain_s:  # in an outage, they should all but stop
            return min(backlog / link.drain_s, (1 - HEADROOM) * capacity)
        return min(backlog / (DRAIN_LOOPS * self.loop_s(link)), MAX_DRAIN * capacity)

    def margin(self, link: LinkSample) -> float:
        """What a link that carries just these flows keeps back, for control and to drain."""
        drain = self.drain(link.backlog, link.capacity, link)
        return max(0.0, link.load - self.declared + drain - self.unused(link.capacity))

    def unused(self, capacity: float) -> float:
        """The part of these flows' headroom that control packets may take."""
        return (HEADROOM - SPARE) * max(capacity - self.fixed - self.held, 0.0)


@dataclass(slots=True)
class AutoPrice:
    """The link law: the price at which the declared demand curves add up to the target load."""

    price: float = 0.0
    overcorrection: Overcorrection = field(default_factory=Overcorrection)

    def update(self, link: LinkSample) -> None:
        demand = DeclaredDemand.of(link.flows)
        self.clear(demand, link.capacity - demand.fixed - demand.margin(link), link.capacity, link)

    def clear(
        self, demand: DeclaredDemand, spare: float, capacity: float, link: LinkSample
    ) -> None:
        """Price the elastic flows into `spare`. `capacity` is the link's, or their slice of it."""
        if not demand.curves:
            self.price = 0.0
            return
        target = max(spare, demand.floor + max(TRICKLE * capacity, ROUNDING * demand.elastic))
        overcorrection = self.overcorrection.update(
            demand.elastic if self.price and not link.is_learnt else target,
            target,
            link.elapsed_s / demand.loop_s(link),
        )
        target -= overcorrection * (target - demand.floor)
        self.price = clearing_price(demand.curves, target, self.price)


def clearing_price(curves: list[Curve], target: float, guess: float) -> float:
    """The least price at which the flows want no more than `target`, by Newton's method."""
    price, low, high = guess, -1.0, math.inf
    for _ in range(60):
        load, slope = _demand(curves, price, 4 * target)
        if load > target:
            low = price
        elif price == 0:
            break
        else:
            high = price
        # Solving for 1/load rather than load takes one step when utilities are logarithmic.
        step = (load - target) / slope * load / target if slope else math.nan
        if max(low, 0.0) <= price + step <= high:
            price = min(price + step, MAX_PRICE)
            if abs(load - target) < 0.01 * target:
                break
        elif high < math.inf:
            price = (low + high) / 2 if low >= 0 else 0.0
        else:
            bends = [anchor + 1e-6 * scale for _, anchor, _, scale, _, _ in curves]
            price = min((bend for bend in bends if bend > price), default=2 * price)
    return min(price, MAX_PRICE)


def _demand(curves: list[Curve], price: float, maximum: float) -> tuple[float, float]:
    """What the flows would send at a price, and how fast that falls as the price rises."""
    load = slope = 0.0
    for rate, anchor, amplitude, scale, exponent, side in curves:
        rise = price - anchor
        if side and (rise < 0 if side < 0 else rise > 0):
            load += rate
            continue
        base = 1 + rise / scale
        try:
            factor = math.pow(base, -exponent) if base > 0 or exponent < 0 else math.inf
        except (OverflowError, ValueError):
            factor = math.inf
        wanted = rate + amplitude * (factor - 1)
        if wanted > maximum and wanted > rate:
            load += max(maximum, rate)
        elif wanted >= 0:
            load += wanted
            slope += amplitude * exponent * (factor / base if base else 1.0) / scale
    return load, slope


@register("auto")
@dataclass(frozen=True, kw_only=True)
class Auto(Algorithm):
    """The default algorithm. It has no parameters."""

    follows_price = True
    adapts = True
    hurries = True
    # Capacity that went unused during a stall is gone, so catching up only adds queue.
    catch_up = 0.04
    # Real buffers are rarely larger, and a larger virtual queue would drain a backlog that does not
    # exist.
    max_backlog_s = 0.25

    def link(self) -> AutoPrice:
        return AutoPrice()

    def source(self, demand: Demand) -> AutoRate:
        return AutoRate(demand)

    def splitter(self) -> Splitter:
        return ProportionalSplitter()

    def update_after(self, flows: int) -> float:
        # An update visits every flow, so this bounds the cost of a probe.
        return min(flows / 3, max(flows / _FEW_FLOWS, 1.0) ** 2)

    def link_interval_s(self, flows: int) -> float:
        return max(0.25, flows * 1e-4) * self.tick_scale

    def probe_gap_s(self, affordable_s: float, rtt_s: float) -> float:
        # Time probes to leave just after an echo, so that they declare the newest rate.
        loop_s = 1.05 * rtt_s + 0.001 * self.tick_scale
        min_s = MIN_PROBE_GAP_S * self.tick_scale
        return max(affordable_s, min_s, loop_s / math.ceil(loop_s / MAX_PROBE_GAP_S))

    @property
    def has_classes(self) -> bool:
        # Slices are priced by this link law, so a subclass that has another cannot use them.
        return type(self).link is Auto.link
