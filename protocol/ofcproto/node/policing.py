"""Holds what a local client sends onto a link to what the flow's price and weight allow.

- A flow has one account, whatever its number of circuits. Each circuit has a meter.
- The allowance is the most that an honest source could be sending, given the recent echoes.
- A flow that declares more than that, or sends more than it declares, would mislead the links.
  The daemon then declares for it, with the law's own source.
"""

import math

from ofcproto.laws import Algorithm, Demand, PathSample
from ofcproto.laws.base import BestResponse, SourceLaw
from ofcproto.laws.splitting import Portion
from ofcproto.model.network import IPV4_OVERHEAD, Network
from ofcproto.wire.packets import PROBE_HEADER_BYTES, Probe, serial_gap
from ofcproto.wire.trains import Train

# Covers rounding, and the overhead that a channel counts differently.
_TOLERANCE = 1.02
# What may come at once after a stall of the client or the daemon, beyond the law's catching up.
_BURST_S = 0.5
_BURST_PACKETS = 32
# A price counts this long after a newer one has been passed on, for the client to read it.
_HEARING_S = 0.1
_MAX_QUOTES = 16
# Without echoes the allowance halves again and again, later than an honest source's rate does.
_LEAST_PATIENCE_S = 3.0
_PATIENCE_GAPS = 10
# Upper bounds of a source's gap: a probe's share of a link, and its time for each other flow.
_PROBE_SHARE = 0.008
_EXCHANGE_BYTES = 200
_CROWD_S = 0.005
# Longer than any gap between probes.
_LONG_LIFETIME_S = 40.0
# A flow that was running before this daemon knew it is believed until its next echo.
_RESUME_S = 2.0
# What a flow may send without having declared it: a quiet channel's packets, and a rising rate.
_UNDECLARED_PPS = 120
_UNDECLARED_FACTOR = 1.3
_UNDECLARED_S = 0.25
_DISTRUST_S = 2.0
# Each packet that a client is given pays for an answer: an echo, an ACK or a short frame.
_ANSWER_BYTES = 200
_MAX_ANSWER_BYTES = 32 * 1024
_SHORT_BYTES = 96
_PROBE_BURST = 32.0
_LEAST_GAP_S = 0.001


class _Bucket:
    """A token bucket of full packets."""

    def __init__(self, now: float) -> None:
        self._pps = 0.0
        self._balance = self._depth = float(_BURST_PACKETS)
        self._counted_s = now

    def set_rate(self, pps: float, burst_s: float, now: float) -> None:
        self.affords(1.0, now)
        self._pps, self._depth = pps, _BURST_PACKETS + pps * burst_s

    def affords(self, cost: float, now: float) -> int:
        # What was saved at a higher rate is kept, as the source may still be making it up.
        if self._balance < self._depth:
            self._balance = min(self._balance + self._pps * (now - self._counted_s), self._depth)
        self._counted_s = now
        return int(self._balance / cost)

    def spend(self, cost: float) -> None:
        self._balance -= cost


class FlowPolicer:
    """One flow, in the direction that leaves this node. Costs are in full packets."""

    def __init__(self, network: Network, demand: Demand, now: float) -> None:
        self.algorithm: Algorithm = network.control.algorithm
        self.demand = demand
        self.meters: list[CircuitPolicer] = []
        self.allowed_bps = 0.0
        self.distrusted_s = -math.inf
        """Until when the daemon declares for the flow."""
        self.unit_bps = network.unit_bps
        self.packet_size = network.packet_size
        self._bucket = _Bucket(now)
        self._spare = _Bucket(now)
        self._spare.set_rate(_UNDECLARED_PPS, _UNDECLARED_S, now)
        self._review_s = math.inf

    def excuse(self, undeclared: float, now: float) -> bool:
        """Whether packets that no declaration covers are few enough for a quiet flow."""
        spare = self._spare.affords(1.0, now)
        self._spare.spend(min(undeclared, spare))
        return undeclared <= spare

    def change_demand(self, demand: Demand, now: float) -> None:
        if demand != self.demand:
            # The source keeps its old rate until its next echo.
            for meter in self.meters:
                meter.keep_rate()
            self.demand = demand
            self.review(now)

    def review(self, now: float) -> None:
        """Each path may carry what its own price allows, and all of them what the cheapest does."""
        meters, demand, unit_bps = self.meters, self.demand, self.unit_bps
        burst_s = _BURST_S + self.algorithm.catch_up
        pps_per_bps = _TOLERANCE / 8 / self.packet_size
        total_bps = kept_bps = paths_bps = 0.0
        self._review_s = math.inf
        for meter in meters:
            floor_bps, rate_bps = meter.floor_bps(now), 0.0
            if meter.echo:
                trust = meter.trust(now)
                rate_bps = demand.rate_at(meter.price) * unit_bps
                total_bps = max(total_bps, rate_bps * trust if trust else 0.0)
                if demand.max_rate == math.inf:
                    most_bps = BestResponse.OVERSHOOT * meter.room_bps
                    rate_bps = min(rate_bps, max(most_bps, demand.min_rate * unit_bps))
                rate_bps *= trust
            meter.allowed_bps = max(rate_bps, floor_bps)
            meter.bucket.set_rate(meter.allowed_bps * pps_per_bps, burst_s, now)
            kept_bps, paths_bps = kept_bps + floor_bps, paths_bps + meter.allowed_bps
            self._review_s = min(self._review_s, meter.review_s(now))
        self.allowed_bps = min(max(total_bps, kept_bps), paths_bps)
        self._bucket.set_rate(self.allowed_bps * pps_per_bps, burst_s, now)

    def pay(self, meter: "CircuitPolicer", cost: float, count: int, now: float) -> int:
        """Pay for as many as possible of some packets, and return how many."""
        if now >= self._review_s:
            self.review(now)
        count = min(count, self._bucket.affords(cost, now))
        if len(self.meters) > 1:
            count = min(count, meter.bucket.affords(cost, now))
            meter.bucket.spend(count * cost)
        self._bucket.spend(count * cost)
        return count


class CircuitPolicer:
    """One circuit of a flow, between the client and its first link."""

    def __init__(self, account: FlowPolicer, route_bytes: int, now: float) -> None:
        self.account = account
        self.echo: Probe | None = None
        """The latest."""
        self.price = self.room_bps = 0.0
        """The lowest price and the widest bottleneck that the source may be going by."""
        self.allowed_bps = 0.0
        self.bucket = _Bucket(now)
        self.dropped = 0
        self._route_bytes = route_bytes
        self._quotes: list[tuple[float, float, float]] = []
        """The time, price and bottleneck of recent echoes."""
        self._patience_s = _LEAST_PATIENCE_S
        self._floor = (0.0, -math.inf)
        """A rate that is allowed whatever the price, and until when."""
        self._resumed = False
        self._answer_bytes = _MAX_ANSWER_BYTES
        self._probes = _PROBE_BURST
        self._probe_pps = 1.5 / max(account.algorithm.probe_gap_s(0.0, 0.0), _LEAST_GAP_S)
        self._probed_s = now
        self._declared_pps = self._undeclared = 0.0
        self._stand_in: SourceLaw | None = None
        account.meters.append(self)

    def trust(self, now: float) -> float:
        return math.pow(0.5, (now - self._quotes[-1][0]) // self._patience_s)

    def floor_bps(self, now: float) -> float:
        rate_bps, until_s = self._floor
        return rate_bps if now < until_s else 0.0

    def keep_rate(self) -> None:
        if self._quotes:
            self._floor = (self.allowed_bps, self._quotes[-1][0] + self._patience_s)

    def review_s(self, now: float) -> float:
        """When the allowance next changes if no echo comes."""
        until_s = self._floor[1] if now < self._floor[1] else math.inf
        if not self._quotes:
            return until_s
        return min(until_s, now + self._patience_s - (now - self._quotes[-1][0]) % self._patience_s)

    def deliver(self, packets: int) -> None:
        """Note packets that the client is given."""
        self._answer_bytes = min(self._answer_bytes + packets * _ANSWER_BYTES, _MAX_ANSWER_BYTES)

    def pass_probe(self, probe: Probe, from_client: bool, now: float) -> bool:
        """Take any probe or echo of the circuit. Return whether it may go on."""
        if not from_client:
            if probe.echo:
                self._hear(probe, now)
            else:
                self.deliver(1)
            return True
        if probe.echo:
            return self.admit_answer(PROBE_HEADER_BYTES + len(probe.body), now)
        if probe.reverse:
            probe.body = b""
        return self._admit_probe(probe, now)

    def _hear(self, echo: Probe, now: float) -> None:
        """Take an echo of this client's own probe."""
        if self.echo and serial_gap(echo.number, self.echo.number, 16) <= 0:
            return
        algorithm, quotes = self.account.algorithm, self._quotes
        quotes.append((now, echo.price, echo.bottleneck_bps))
        window = algorithm.windows[1]
        while len(quotes) > window and quotes[window][0] < now - _HEARING_S:
            del quotes[0]
        del quotes[: -window - _MAX_QUOTES]
        _, prices, rooms_bps = zip(*quotes, strict=True)
        self.echo, self.price, self.room_bps = echo, min(prices), max(rooms_bps)
        self._floor = (self._floor[0], min(self._floor[1], now + _HEARING_S))
        affordable_s = max(
            8 * (_EXCHANGE_BYTES + self._route_bytes) / _PROBE_SHARE, _CROWD_S * echo.bottleneck_bps
        )
        gap_s = algorithm.probe_gap_s(affordable_s / echo.share_bps, 0.0)
        self._patience_s = max(_LEAST_PATIENCE_S, min(_PATIENCE_GAPS * gap_s, echo.lifetime_s))
        self.account.review(now)

    def _cost(self, size: int) -> float:
        return (size + IPV4_OVERHEAD) / (self.account.packet_size + IPV4_OVERHEAD)

    def admit_data(self, run: Train, now: float) -> int:
        """Return how many of the packets may go, from the first on."""
        count, cost = run.packets, self._cost(run.size)
        paid = self.account.pay(self, cost, count, now)
        self._undeclared += paid * cost
        if paid < count:
            if run.size <= min(_SHORT_BYTES, self.account.packet_size // 2):
                paid += self._answer(run.size, count - paid)
            self.dropped += count - paid
        return paid

    def admit_answer(self, size: int, now: float) -> bool:
        """For an ACK, a notice or an echo."""
        return bool(self._answer(size, 1)) or self._admit_other(size, now)

    def _answer(self, size: int, count: int) -> int:
        count = min(count, self._answer_bytes // (size + IPV4_OVERHEAD))
        self._answer_bytes -= count * (size + IPV4_OVERHEAD)
        return count

    def _admit_other(self, size: int, now: float) -> bool:
        paid = self.account.pay(self, self._cost(size), 1, now)
        self.dropped += 1 - paid
        return bool(paid)

    def _admit_probe(self, probe: Probe, now: float) -> bool:
        """Return whether the client's own probe may go, and correct what it declares."""
        elapsed_s, self._probed_s = now - self._probed_s, now
        self._probes = min(self._probes + elapsed_s * self._probe_pps, _PROBE_BURST)
        if self._probes >= 1:
            self._probes -= 1
        elif not self._admit_other(_EXCHANGE_BYTES + self._route_bytes, now):
            return False
        probe.lifetime_s = min(probe.lifetime_s, max(self._patience_s, _LONG_LIFETIME_S))
        if self.echo is None:
            self._believe(probe, now)
        elif not probe.closing:
            if not self._is_truthful(probe, elapsed_s):
                self.account.distrusted_s = now + _DISTRUST_S
            if now < self.account.distrusted_s:
                self._declare(probe, self.echo, elapsed_s)
            else:
                self._stand_in = None
        return True

    def _believe(self, probe: Probe, now: float) -> None:
        if probe.basis and not self._resumed:
            self._resumed, self._floor = True, (probe.rate_bps, now + _RESUME_S)
            self.account.review(now)
        probe.rate_bps = min(probe.rate_bps, self.floor_bps(now))
        self._undeclared = 0.0

    def _is_truthful(self, probe: Probe, elapsed_s: float) -> bool:
        before_pps = self._declared_pps
        self._declared_pps = probe.rate_bps / 8 / self.account.packet_size
        excused_pps = _UNDECLARED_FACTOR * max(before_pps, self._declared_pps)
        slack = _UNDECLARED_S * excused_pps
        excess = self._undeclared - excused_pps * elapsed_s
        self._undeclared = min(max(excess, 0.0), slack)
        excused = excess <= slack or self.account.excuse(excess - slack, self._probed_s)
        return excused and probe.rate_bps <= _TOLERANCE * self.allowed_bps

    def _declare(self, probe: Probe, echo: Probe, elapsed_s: float) -> None:
        account, unit_bps = self.account, self.account.unit_bps
        demand = account.demand
        if (share := 1 / len(account.meters)) < 1:
            portion = Portion(demand.utility, share)
            demand = Demand(portion, share * demand.min_rate, share * demand.max_rate)
        law = self._stand_in = self._stand_in or account.algorithm.source(demand)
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
