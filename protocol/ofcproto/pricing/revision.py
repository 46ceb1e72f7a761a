"""Tells sources of a new price without waiting for their next probe to go round the path.

A daemon remembers what it added to each probe, and the last echo that it passed back. When its own
price changes, it sends the source a copy of that echo with the new price in place of the old. The
copy does not cross the link whose price changed, so it arrives even in an outage.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

from msgspec import Struct, structs

from ofcproto.pricing.pricer import STAMPS_KEPT, Pricer
from ofcproto.wire.packets import FLOAT_MAX, Probe

# A smaller relative change of the price is not worth a revision.
MIN_CHANGE = 0.01
# Revisions of _USUAL_CHANGE may take _REVISION_SHARE of a flow's rate. Larger ones come sooner.
_USUAL_CHANGE = 0.1
_REVISION_SHARE = 0.02
_REVISION_BITS = 800
# A local source's revisions cost no link anything, so it gets them all if it has this share of the
# load. Telling every small one would keep the daemon from its other work.
_MAJOR_SHARE = 0.05

Resources = Sequence[tuple[Pricer, int]]
"""The pricers that a flow meets at one node, each with the number by which it knows the flow."""
_Figures = tuple[float, int, float]


class _Stamp(Struct, gc=False):
    """What one node's resources add to a probe."""

    number: int
    price: float
    congested: int
    bottleneck_bps: float
    is_learnt: bool


def _stamp_of(probe_number: int, resources: Resources) -> _Stamp:
    price, congested, bottleneck_bps, is_learnt = 0.0, 0, FLOAT_MAX, False
    for pricer, number in resources:
        if own := pricer.price_of(number):
            price, congested = price + own, congested + 1
        bottleneck_bps = min(bottleneck_bps, pricer.capacity_bps, pricer.limit_of(number))
        is_learnt = is_learnt or pricer.is_learnt
    return _Stamp(probe_number, price, congested, bottleneck_bps, is_learnt)


def _key_of(probe: Probe) -> int:
    return ~probe.circuit if probe.reverse else probe.circuit


class _Flow:
    """One direction of one circuit, whose source takes revisions."""

    __slots__ = (
        "echo", "expires_s", "loop_s", "rate_bps", "resources", "send", "stamps", "told_bps",
        "told_price", "told_s",
    )  # fmt: skip

    def __init__(self) -> None:
        self.resources: Resources = ()
        self.send: Callable[[Probe, float], None]
        self.loop_s = self.expires_s = self.rate_bps = 0.0
        self.stamps: tuple[_Stamp, ...] = ()
        """Oldest first. Once there is an echo, the first is of its probe."""
        self.echo: Probe | None = None
        """As it came from downstream."""
        self.told_price = self.told_bps = 0.0
        """The price and the bottleneck that the source last heard."""
        self.told_s = -math.inf

    def add_stamp(self, stamp: _Stamp) -> None:
        stamps = self.stamps
        if (index := self.find_stamp(stamp.number)) is not None:
            self.stamps = (*stamps[:index], stamp, *stamps[index + 1 :])
        elif len(stamps) < STAMPS_KEPT:
            self.stamps = (*stamps, stamp)
        else:
            self.stamps = (stamps[0], *stamps[2:], stamp) if self.echo else (*stamps[1:], stamp)

    def find_stamp(self, number: int) -> int | None:
        for index, stamp in enumerate(self.stamps):
            if stamp.number == number:
                return index
        return None

    def _figures(self, echo: Probe) -> _Figures:
        """The price, the number of full links and the bottleneck that an echo would have now."""
        old, new = self.stamps[0], _stamp_of(echo.number, self.resources)
        # A revision from downstream may have raised the bottleneck above what we had stamped.
        is_ours = echo.bottleneck_bps > 0.999 * old.bottleneck_bps
        others = max(echo.congested - old.congested, 0)
        return (
            new.price + (max(echo.price - old.price, 0.0) if others else 0.0),
            new.congested + others,
            min(new.bottleneck_bps, FLOAT_MAX if is_ours else echo.bottleneck_bps),
        )

    def revised(self, echo: Probe, figures: _Figures | None = None) -> Probe:
        price, congested, bottleneck_bps = figures or self._figures(echo)
        return structs.replace(
            echo, revised=True, price=price, congested=congested, bottleneck_bps=bottleneck_bps
        )

    def revise(self, rate_bps: float, now: float) -> None:
        """Tell the source of a change, if a flow of this rate can afford that."""
        if self.echo is None:
            return
        price, _, bottleneck_bps = figures = self._figures(self.echo)
        told_price, told_bps = self.told_price, self.told_bps
        # With no price, a source sends at the bottleneck's rate.
        new, old = (price, told_price) if price or told_price else (bottleneck_bps, told_bps)
        change = abs(new - old) / max(new, old)
        gap_s = _REVISION_BITS / (_REVISION_SHARE * max(rate_bps, _REVISION_BITS))
        if change > MIN_CHANGE and change * (now - self.told_s) >= _USUAL_CHANGE * gap_s:
            self.tell(self.revised(self.echo, figures), now)

    def tell(self, echo: Probe, now: float) -> None:
        self.told_price, self.told_bps, self.told_s = echo.price, echo.bottleneck_bps, now
        self.send(echo, now)


class Reviser:
    """Revises the echoes of the flows that cross one node."""

    def __init__(self) -> None:
        self._flows: dict[int, _Flow] = {}
        self._by_pricer: defaultdict[Pricer, dict[_Flow, None]] = defaultdict(dict)
        self._loops_s: dict[Pricer, float] = {}
        self._first_expiry_s = math.inf

    def on_probe(
        self,
        probe: Probe,
        resources: Resources,
        send: Callable[[Probe, float], None],
        loop_s: float,
        now: float,
    ) -> None:
        """Take a revisable probe that `resources` have just stamped.

        `send` passes an echo towards the source, whose answer takes `loop_s` to come back here.
        """
        key = _key_of(probe)
        if probe.closing or not resources:
            self._forget(key)
            return
        if (flow := self._flows.get(key)) is None or flow.resources != resources:
            self._forget(key)
            flow = self._flows[key] = flow or _Flow()
            flow.resources = resources
            for pricer, _ in resources:
                self._by_pricer[pricer][flow] = None
        flow.send, flow.loop_s, flow.rate_bps = send, loop_s, probe.rate_bps
        flow.expires_s = now + probe.lifetime_s
        flow.add_stamp(_stamp_of(probe.number, resources))
        if flow.expires_s < self._first_expiry_s:
            self._first_expiry_s = flow.expires_s

    def on_echo(self, echo: Probe, now: float) -> bool:
        """Send an echo on with its revision, and return True. False leaves it to the caller."""
        flow = self._flows.get(_key_of(echo))
        if flow is None or (index := flow.find_stamp(echo.number)) is None:
            return False
        flow.echo, flow.stamps = echo, flow.stamps[index:]
        is_learnt = flow.stamps[0].is_learnt
        is_learnt = is_learnt or any(pricer.is_learnt for pricer, _ in flow.resources)
        if echo.revised:
            flow.tell(flow.revised(echo) if is_learnt else echo, now)
        else:
            flow.tell(echo, now)
            if is_learnt:
                flow.revise(math.inf, now)
        return True

    def revise(self, pricer: Pricer, now: float) -> None:
        """Call it when a pricer has been updated for a new capacity."""
        flows = self._by_pricer.get(pricer, ())
        total_bps = sum([flow.rate_bps for flow in flows])
        for flow in flows:
            # A starved flow's declared rate is stale, so budget for at least an equal share.
            rate_bps = max(flow.rate_bps, pricer.capacity_bps / len(flows))
            is_free = not flow.loop_s and rate_bps >= _MAJOR_SHARE * total_bps
            # Once the link is back at its ceiling, no later revision would make up for this one.
            flow.revise(math.inf if is_free or not pricer.is_learnt else rate_bps, now)
        if total_bps:
            weighted = sum([flow.rate_bps * flow.loop_s for flow in flows])
            self._loops_s[pricer] = weighted / total_bps

    def loop_s(self, pricer: Pricer) -> float:
        """How long a pricer's flows take to answer a new price."""
        if len(self._by_pricer.get(pricer, ())) < pricer.flows:
            return pricer.loop_s
        return self._loops_s.get(pricer, 0.0)

    def expire(self, now: float) -> None:
        if now < self._first_expiry_s:
            return
        for key in [key for key, flow in self._flows.items() if flow.expires_s <= now]:
            self._forget(key)
        expiries_s = [flow.expires_s for flow in self._flows.values()]
        self._first_expiry_s = min(expiries_s, default=math.inf)

    def _forget(self, key: int) -> None:
        if flow := self._flows.pop(key, None):
            for pricer, _ in flow.resources:
                del self._by_pricer[pricer][flow]
                if not self._by_pricer[pricer]:
                    del self._by_pricer[pricer]
                    self._loops_s.pop(pricer, None)
