"""The Rate Control Protocol of Dukkipati and McKeown, in its max-min form.

A link's "price" is the rate that it offers every flow, and a source takes the least on its path.
"""

from dataclasses import dataclass, field, replace

from ofcproto.laws.base import Clocked, LinkSample, PathSample, SourceLaw
from ofcproto.laws.registry import register
from ofcproto.laws.utilities import Alpha, Demand

# An offer grows by multiplying, so it must stay above zero: at least this share of the capacity.
_MIN_OFFER = 1e-6
# One update cuts an offer to no less than this share, however far the link is overloaded.
_DEEPEST_CUT = 0.5


@dataclass(slots=True)
class OfferedRate:
    """The link law: in each round trip, the offer grows by a share of the spare capacity."""

    algorithm: "Rcp"
    price: float = 0.0

    def update(self, link: LinkSample) -> None:
        if not link.flows:
            self.price = 0.0
            return
        algorithm = self.algorithm
        # A flow that has had no echo yet does not know its round trip.
        trips_s = [flow.hints[0] for flow in link.flows if flow.hints] or [0.0]
        loop_s = max(sum(trips_s) / len(trips_s), 0.0) + algorithm.interval_s
        drain = algorithm.backlog_weight * link.backlog / loop_s
        spare = algorithm.gain * (link.capacity - link.load - drain) / link.capacity
        growth = max(1 + spare * algorithm.interval_s / loop_s, _DEEPEST_CUT)
        offer = (self.price or link.capacity / len(link.flows)) * growth
        self.price = min(max(offer, _MIN_OFFER * link.capacity), link.capacity)


class TakenRate(SourceLaw):
    """The source law: send at the least offer, and tell the links the round trip."""

    def update(self, path: PathSample) -> None:
        self.rate, self.hints = self.demand.clamp(path.price), (path.last_rtt_s,)


@register("rcp")
@dataclass(frozen=True, kw_only=True)
class Rcp(Clocked):
    """Max-min fair rates: each link offers one rate, and a flow takes the least on its path."""

    along_path = "least"
    interval_s: float = 0.02
    gain: float = 0.4
    backlog_weight: float = field(default=0.25, metadata={"zero": True})

    def link(self) -> OfferedRate:
        return OfferedRate(self)

    def source(self, demand: Demand) -> TakenRate:
        return TakenRate(demand)

    def check_utility(self, name: str) -> None:
        """The utility plays no part."""

    def implied_demand(self, demand: Demand, rtt_s: float, unit_pps: float) -> Demand:
        return replace(demand, utility=Alpha(1.0))
