"""Token buckets that drop what a client sends beyond its allowed rate.

A flow that declares more than its allowed rate, or sends more than it declares, would also mislead
the links. The daemon then declares for it, with the law's own source.
"""

import math

from ofcproto.laws import Algorithm, Demand, PathSample
from ofcproto.laws.base import BestResponse, SourceLaw
from ofcproto.laws.splitting import portion
from ofcproto.model.network import IPV4_OVERHEAD, Network
from ofcproto.node.policing.allowed_rate import EXCHANGE_BYTES, AllowedRate, best_response_bps
from ofcproto.pricing.pricer import Pricer
from ofcproto.timers import TICK_S
from ofcproto.token_bucket import TokenBucket
from ofcproto.wire.packets import PROBE_HEADER_BYTES, Probe
from ofcproto.wire.trains import Train

# Covers rounding, and the overhead that a channel counts differently.
_TOLERANCE = 1.02
# What may come at once after a stall of the client or the daemon, beyond the law's catching up.
_BURST_S = 0.5
_BURST_PACKETS = 32
# Longer than any gap between probes.
_LONG_LIFETIME_S = 40.0
# After a restart of this daemon, a running flow keeps its rate until its next echo, or this long.
_RESUME_S = 2.0
# What a flow may send without having declared it: a quiet channel's packets, and a rising rate.
_UNDECLARED_PPS = 120
_UNDECLARED_FACTOR = 1.3
_UNDECLARED_S = 0.25
# Revised echoes let a rate rise well ahead of its declaration.
_REVISED_FACTOR = 4.0
_DISTRUST_S = 2.0
# Each packet that a client is given pays for an answer: an echo, an ACK or a short frame.
_ANSWER_BYTES = 200
_MAX_ANSWER_BYTES = 32 * 1024
_SHORT_BYTES = 96
_PROBE_BURST = 32.0


class FlowPolicer:
    """Polices one flow as a whole, in the direction that leaves this node.

    A token is worth one full packet.
    """

    def __init__(self, network: Network, demand: Demand, now: float) -> None:
        self.algorithm: Algorithm = network.running_algorithm
        self.unit_bps = network.unit_bps
        self.packet_size = network.packet_size
        self.demand = demand
        self.circuits: list[CircuitPolicer] = []
        self.allowed_bps = 0.0
        self.distrusted_until_s = -math.inf
        """Until then, the daemon declares for the flow."""
        self.undeclared = TokenBucket(0.0, _BURST_PACKETS, now)
        """Pays for the few packets that a quiet flow sends without declaring a rate."""
        depth = _BURST_PACKETS + _UNDECLARED_PPS * _UNDECLARED_S
        self.undeclared.set_rate(_UNDECLARED_PPS, depth, now)
        self._bucket = TokenBucket(0.0, _BURST_PACKETS, now)
        self._review_s = math.inf

    def change_demand(self, demand: Demand, now: float) -> None:
        if demand != self.demand:
            for circuit in self.circuits:
                circuit.allowed_rate.grant_old_rate(self.demand, now)
            self.demand = demand
            self.review(now)

    def review(self, now: float) -> None:
        """Each path may carry what its own price allows, and all of them what the cheapest does."""
        demanded_bps = all_granted_bps = all_paths_bps = 0.0
        self._review_s = math.inf
        for circuit in self.circuits:
            allowed_rate = circuit.allowed_rate
            granted_bps = allowed_rate.granted_bps(now)
            circuit.declarable_bps = max(allowed_rate.priced_bps(self.demand, now), granted_bps)
            circuit.allowed_bps = min(circuit.declarable_bps, allowed_rate.limit_bps)
            self._set_rate(circuit.bucket, circuit.allowed_bps, now)
            demanded_bps = max(demanded_bps, allowed_rate.demanded_bps(self.demand, now))
            all_granted_bps += granted_bps
            all_paths_bps += circuit.allowed_bps
            self._review_s = min(self._review_s, allowed_rate.next_change_s(now))
        self.allowed_bps = min(max(demanded_bps, all_granted_bps), all_paths_bps)
        self._set_rate(self._bucket, self.allowed_bps, now)

    def _set_rate(self, bucket: TokenBucket, rate_bps: float, now: float) -> None:
        pps = _TOLERANCE * rate_bps / 8 / self.packet_size
        bucket.set_rate(pps, _BURST_PACKETS + pps * (_BURST_S + self.algorithm.catch_up), now)

    def pay(self, circuit: "CircuitPolicer", cost: float, count: int, now: float) -> int:
        """Pay for as many as possible of some packets, and return how many."""
        if now >= self._review_s:
            self.review(now)
        if len(self.circuits) > 1:
            count = circuit.bucket.take(cost, min(count, self._bucket.affordable(cost, now)), now)
        return self._bucket.take(cost, count, now)


class CircuitPolicer:
    """Polices one path of a flow, between the client and its first link."""

    def __init__(self, flow: FlowPolicer, route_bytes: int, now: float) -> None:
        self.flow = flow
        self.allowed_rate = AllowedRate(flow.algorithm, flow.unit_bps, route_bytes)
        self.allowed_bps = 0.0
        self.declarable_bps = 0.0
        """A flow may ask for more than its class now leaves it, or the class would never grow."""
        self.bucket = TokenBucket(0.0, _BURST_PACKETS, now)
        self.dropped = 0
        self._route_bytes = route_bytes
        self._has_resumed = False
        self._answer_bytes = _MAX_ANSWER_BYTES
        min_gap_s = max(flow.algorithm.probe_gap_s(0.0, 0.0), TICK_S)
        self._probes = TokenBucket(1.5 / min_gap_s, _PROBE_BURST, now)
        self._probed_s = now
        self._declared_pps = self._unchecked_packets = 0.0
        self._stand_in: SourceLaw | None = None
        flow.circuits.append(self)

    # Towards the client

    def on_delivery(self, packets: int) -> None:
        self._answer_bytes = min(self._answer_bytes + packets * _ANSWER_BYTES, _MAX_ANSWER_BYTES)

    def on_probe_for_client(self, probe: Probe, now: float) -> None:
        if not probe.echo:
            self.on_delivery(1)
        elif self.allowed_rate.on_echo(probe, now):
            self.flow.review(now)

    # From the client

    def admit_data(self, train: Train, now: float) -> int:
        """Return how many of the packets may go, from the first on."""
        count, cost = train.packets, self._cost(train.size)
        paid = self.flow.pay(self, cost, count, now)
        self._unchecked_packets += paid * cost
        if paid < count:
            if train.size <= min(_SHORT_BYTES, self.flow.packet_size // 2):
                paid += self._pay_as_answers(train.size, count - paid)
            self.dropped += count - paid
        return paid

    def admit_answer(self, size: int, now: float) -> bool:
        """For an ACK, a notice or an echo."""
        return bool(self._pay_as_answers(size, 1)) or self._pay_as_data(size, now)

    def admit_probe(self, probe: Probe, first_link: Pricer | None, now: float) -> bool:
        """Return whether a probe or an echo may go, and correct what a probe declares."""
        if probe.echo:
            return self.admit_answer(PROBE_HEADER_BYTES + len(probe.body), now)
        if probe.reverse:
            probe.body = b""
        elapsed_s, self._probed_s = now - self._probed_s, now
        size = EXCHANGE_BYTES + self._route_bytes
        if not (self._probes.take(1.0, 1, now) or self._pay_as_data(size, now)):
            return False
        probe.lifetime_s = min(probe.lifetime_s, max(self.allowed_rate.timeout_s, _LONG_LIFETIME_S))
        if (echo := self.allowed_rate.echo) is None:
            self._resume(probe, first_link, now)
        elif not probe.closing:
            if not self._is_truthful(probe, elapsed_s, now):
                self.flow.distrusted_until_s = now + _DISTRUST_S
            if now < self.flow.distrusted_until_s:
                self._declare_for_client(probe, echo, elapsed_s)
            else:
                self._stand_in = None
        return True

    def _cost(self, size: int) -> float:
        return (size + IPV4_OVERHEAD) / (self.flow.packet_size + IPV4_OVERHEAD)

    def _pay_as_answers(self, size: int, count: int) -> int:
        count = min(count, self._answer_bytes // (size + IPV4_OVERHEAD))
        self._answer_bytes -= count * (size + IPV4_OVERHEAD)
        return count

    def _pay_as_data(self, size: int, now: float) -> bool:
        paid = self.flow.pay(self, self._cost(size), 1, now)
        self.dropped += 1 - paid
        return bool(paid)

    def _resume(self, probe: Probe, first_link: Pricer | None, now: float) -> None:
        """Take a probe that comes before any echo. A basis says that the flow was running before
        this daemon started. Its rate is believed only as far as the first link would allow it."""
        flow = self.flow
        if probe.basis and first_link and not self._has_resumed:
            self._has_resumed, capacity_bps = True, first_link.capacity_bps
            fair_bps = best_response_bps(flow.demand, first_link.price, capacity_bps, flow.unit_bps)
            rate_bps = min(probe.rate_bps, fair_bps, BestResponse.OVERSHOOT * capacity_bps)
            self.allowed_rate.grant(rate_bps, now + _RESUME_S)
            flow.review(now)
        probe.rate_bps = min(probe.rate_bps, self.allowed_rate.granted_bps(now))
        self._unchecked_packets = 0.0

    def _is_truthful(self, probe: Probe, elapsed_s: float, now: float) -> bool:
        """Whether the probe is within the allowed rate, and the data within what was declared."""
        before_pps = self._declared_pps
        self._declared_pps = probe.rate_bps / 8 / self.flow.packet_size
        is_revised = now - self.allowed_rate.revised_s < elapsed_s + _UNDECLARED_S
        factor = _REVISED_FACTOR if is_revised else _UNDECLARED_FACTOR
        covered_pps = factor * max(before_pps, self._declared_pps)
        slack = _UNDECLARED_S * covered_pps
        excess = self._unchecked_packets - covered_pps * elapsed_s
        self._unchecked_packets = min(max(excess, 0.0), slack)
        if excess > slack:
            spare = self.flow.undeclared.affordable(1.0, now)
            self.flow.undeclared.spend(min(excess - slack, spare))
            if excess - slack > spare:
                return False
        max_bps = self.declarable_bps
        if self.allowed_rate.revised_s > now - self.allowed_rate.timeout_s:
            max_bps = max(max_bps, self.allowed_rate.declarable_bps(self.flow.demand, now))
        return probe.rate_bps <= _TOLERANCE * max_bps

    def _declare_for_client(self, probe: Probe, echo: Probe, elapsed_s: float) -> None:
        flow, unit_bps, demand = self.flow, self.flow.unit_bps, self.flow.demand
        if (share := 1 / len(flow.circuits)) < 1:
            demand = portion(demand, share)
        law = self._stand_in = self._stand_in or flow.algorithm.source(demand)
        law.demand = demand
        law.update(
            PathSample(
                echo.price,
                echo.congested,
                echo.bottleneck_bps / unit_bps,
                elapsed_s,
                elapsed_s,
                echo.rate_bps / unit_bps,
                echo.load_percent / 100,
            )
        )
        rate = law.rate if law.declared is None else law.declared
        probe.rate_bps = rate * unit_bps if rate > 0 else 0.0
        probe.hints, probe.basis = law.hints, echo.number
