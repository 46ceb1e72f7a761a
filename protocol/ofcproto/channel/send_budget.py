"""How much one end of a channel may send now.

A flow asks the network for no more than it can use, so a quiet flow leaves its share to others.
It also has spare credit, which it may use without asking. A flow that fits on its best path keeps
to that path, so that bonding costs a light flow neither delay nor reordering.
"""

import math

from ofcproto.channel.spare import SpareCredit
from ofcproto.flow.multipath import MultipathController
from ofcproto.flow.pacer import Pacer
from ofcproto.flow.rate_controller import RateController
from ofcproto.laws import Algorithm, Demand
from ofcproto.laws.utilities import Preference
from ofcproto.model.network import IPV4_OVERHEAD
from ofcproto.wire.messages import Settings

# A backlog of this size makes a flow want all that it can get.
GREEDY_BYTES = 96 * 1024
# Otherwise it wants a little more than it has been using, and enough to clear what waits.
_USE_S = 0.25
_USE_MARGIN = 1.15
_CLEAR_S = 0.05
# A pause shorter than this does not end a burst.
_PAUSE_S = 0.03
# A flow that was sending steadily gives its rate up after this silence, or two round trips.
_SILENCE_S = 0.1
# Spare credit stops at this share of a flow's entitlement. The rest is for control packets.
_SPARE_SHARE = 0.9


class SendBudget:
    """Estimates a channel's demand, and paces its data on each path."""

    def __init__(
        self, algorithm: Algorithm, settings: Settings, preference: Preference, now: float
    ) -> None:
        self._unit_bps = settings.unit_bps
        self._packet_size = settings.packet_size
        self._demand = preference.demand(settings.unit_bps)
        quiet = Demand(self._demand.utility, 0.0, 0.0)
        self.multipath = MultipathController(
            algorithm, quiet, settings.unit_bps, settings.packet_size
        )
        self.rate_bps = 0.0
        """What the flow has asked for and been allowed."""
        self.entitled_bps = 0.0
        """What the price allows, whether or not the flow is using it."""
        self.keeps_to_best = algorithm.follows_price
        """Whether a light flow keeps to its best path."""
        self._catch_up = algorithm.catch_up
        self._pacers: list[Pacer] = []
        self._bottleneck_bps = math.inf
        self._wanted_bps = self._use_bps = 0.0
        self._peak_bytes = 0.0
        self._spares: list[SpareCredit] = []
        self._best = [0]
        """The best path, or a redundant flow's two best. Only these have spare credit."""
        self._busy_s = self._counted_s = now
        self._follows_price = algorithm.follows_price
        self._silence_s = _SILENCE_S
        self._began_s = self._sent_s = -math.inf
        """The first and the last packet since the flow was last silent."""
        self.release_s = math.inf
        """When to call `credits` even if there is nothing to send, so as to give the rate up."""

    def add_path(self, circuit: int, route_bytes: int, now: float) -> int:
        index = self.multipath.add(circuit, route_bytes, now)
        self._pacers.append(Pacer(self._catch_up, now))
        self._spares.append(SpareCredit(now))
        return index

    @property
    def deadline_s(self) -> float:
        """When a flow with something to send can send it."""
        return min(map(self.ready_s, range(len(self._pacers))))

    def ready_s(self, path: int) -> float:
        spare_s = self._spares[path].ready_s if path in self._best else math.inf
        return min(spare_s, self._pacers[path].deadline_s)

    def prefer(self, preference: Preference, now: float) -> None:
        self._demand = preference.demand(self._unit_bps)
        self._set_demand(self._wanted_bps, now)

    def update_rates(self, best: list[int], now: float) -> None:
        """Set the pacers, whenever the rates may have changed. `best` is the best path, or the two
        that each carry every frame."""
        multipath, packet_bits, copies = self.multipath, 8 * self._packet_size, len(best)
        old_copies, self._best = len(self._best), best
        if copies != old_copies:
            self._announce()
        first = multipath.controllers[best[0]]
        fits = self.keeps_to_best and self._wanted_bps < _SPARE_SHARE * self._allowed_bps(first)
        multipath.confine(best if fits or copies > 1 else [])
        rates_bps = multipath.rates_bps
        for pacer, rate_bps in zip(self._pacers, rates_bps, strict=True):
            pacer.set_rate(rate_bps / packet_bits, now)
        self.rate_bps = self.entitled_bps = sum(rates_bps) / copies
        self._bottleneck_bps = sum([each.bottleneck_bps for each in multipath.live]) or math.inf
        if self._wanted_bps < math.inf and (price := multipath.price) is not None:
            free_bps = self._demand.rate_at(price) * self._unit_bps
            self.entitled_bps = min(free_bps, self._bottleneck_bps) / copies
        for path in best:
            # Spare packets come only from what the flow is entitled to and has not asked for.
            controller, free_share_bps = multipath.controllers[path], 0.0
            # A bulk transfer announces its rate first, so that others can make room for it.
            if controller.price == 0 and self._follows_price and self._peak_bytes < GREEDY_BYTES:
                usable_bps = self._allowed_bps(controller)
                free_share_bps = min(usable_bps, controller.share_bps)
                unclaimed_bps = _SPARE_SHARE * usable_bps - rates_bps[path]
            else:
                unclaimed_bps = _SPARE_SHARE * self.entitled_bps - self.rate_bps
            unclaimed_pps = max(0.0, unclaimed_bps) / packet_bits
            self._spares[path].set_rates(unclaimed_pps, free_share_bps / packet_bits, now)
        self._silence_s = max(_SILENCE_S, 2 * (first.rtt_s or 0.0))

    def _allowed_bps(self, path: RateController) -> float:
        """The rate that one path's price allows for each copy of the flow's data."""
        free_bps = self._demand.rate_at(path.price or 0.0) * self._unit_bps
        return min(free_bps / len(self._best), path.bottleneck_bps)

    def credits(self, waiting_bytes: int, now: float) -> list[float]:
        """Update the demand from the backlog. Return how many full packets each path may send."""
        elapsed_s, self._counted_s = now - self._counted_s, now
        self._use_bps *= math.exp(-elapsed_s / _USE_S)
        if now >= self.release_s:
            self.release_s = math.inf
            self._use_bps = self._use_bps if waiting_bytes else 0.0
        credits = [pacer.credit(now) for pacer in self._pacers]
        for path in self._best:
            credits[path] += self._spares[path].refill(now)
        sendable_bytes = sum(credits) / len(self._best) * self._packet_size
        excess_bytes = max(0.0, waiting_bytes - sendable_bytes)
        if not waiting_bytes:
            for pacer in self._pacers:
                pacer.forgive()
        # Track the peak backlog. It decays during a burst, and is cleared by a pause.
        if excess_bytes:
            self._busy_s = now
        if now - self._busy_s > _PAUSE_S:
            self._peak_bytes = 0.0
        self._peak_bytes = max(self._peak_bytes * math.exp(-elapsed_s / _USE_S), excess_bytes)
        self._estimate_demand(now)
        return credits

    def charge(self, path: int, size: int, packets: int) -> float:
        """Charge a path for sent packets, and return their cost in full packets."""
        pacer, spare = self._pacers[path], 0.0
        cost = packets * (size + IPV4_OVERHEAD) / (self._packet_size + IPV4_OVERHEAD)
        if path in self._best:
            spare = min(self._spares[path].packets, max(0.0, cost - max(0.0, pacer.balance)))
            self._spares[path].spend(spare)
        pacer.spend(cost - spare)
        return cost

    def spend(self, path: int, size: int, packets: int) -> float:
        """Charge for packets that are not copies, and count them towards the flow's demand."""
        cost = self.charge(path, size, packets)
        self._use_bps += cost * 8 * self._packet_size / _USE_S
        if (now := self._counted_s) - self._sent_s > self._silence_s:
            self._began_s = now
        self._sent_s = now
        # The mean use of a flow that sends in short bursts allows for its silences already.
        self.release_s = now + self._silence_s if now - self._began_s > _USE_S else math.inf
        return cost

    def _estimate_demand(self, now: float) -> None:
        wanted_bps = _USE_MARGIN * self._use_bps + 8 * self._peak_bytes / _CLEAR_S
        if self._peak_bytes >= GREEDY_BYTES or wanted_bps >= self._bottleneck_bps:
            wanted_bps = math.inf
        elif not self._peak_bytes and self._use_bps < 8 * self._packet_size / _USE_S:
            wanted_bps = 0.0
        if not math.isclose(wanted_bps, self._wanted_bps, rel_tol=0.1):
            self._set_demand(wanted_bps, now)

    def _set_demand(self, wanted_bps: float, now: float) -> None:
        self._wanted_bps = wanted_bps
        self._announce()
        self.update_rates(self._best, now)

    def _announce(self) -> None:
        demand, wanted = self._demand, len(self._best) * self._wanted_bps / self._unit_bps
        self.multipath.change_demand(
            Demand(demand.utility, min(demand.min_rate, wanted), min(demand.max_rate, wanted))
        )
