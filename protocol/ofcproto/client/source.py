"""A source: sends filler at the rate that its paths' prices allow.

idle --start--> sending --close--> closing --final receipt, or no more tries--> done
"""

import enum
import math
from dataclasses import dataclass

from ofcproto.averages import TimeMean
from ofcproto.client.events import ClientWarning, WarningCode
from ofcproto.client.filler import FillerPath
from ofcproto.client.idle_timer import IdleTimer
from ofcproto.client.registration import CONNECT_S, SILENCE_WARNING_S, Opener
from ofcproto.errors import PacketError, RunError
from ofcproto.flow.multipath import MultipathController
from ofcproto.flow.pacer import Pacer
from ofcproto.flow.rate_controller import CLOSING_PROBES, RECEIPT_GAP_S, RateController
from ofcproto.flow.stalls import StallMeter
from ofcproto.laws import Algorithm, Demand
from ofcproto.names import printable
from ofcproto.wire.messages import Open, Row, Settings
from ofcproto.wire.packets import NOTICE, Probe, Receipt, unpack
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train


class State(enum.Enum):
    """Where a source is in its life."""

    IDLE = enum.auto()
    SENDING = enum.auto()
    CLOSING = enum.auto()
    DONE = enum.auto()


@dataclass(slots=True)
class _Period:
    """The totals when a reporting period began, and the means over it."""

    time_s: float
    sent: int
    lost: int
    allowed_bps: TimeMean
    price: TimeMean
    rtt_s: TimeMean


class Source(Opener):
    """Sends one flow of filler over one or more paths, and reports its rate, price and loss."""

    def __init__(self, daemon: Endpoint, request: Open, timeout_s: float, now: float) -> None:
        super().__init__(daemon, request, timeout_s, now)
        self.state = State.IDLE
        self.stalls = StallMeter()
        self.size_packets: int | None = None
        """If set, the source closes once that many have arrived. It makes up for lost ones."""
        self.connect_s = CONNECT_S
        """How long to wait for the first echo."""
        self._fillers: list[FillerPath] = []
        self._rates_bps: list[float] = []
        self._sink_silent = False
        self._closing_left = CLOSING_PROBES
        self._closing_s = self._closed_s = math.inf
        self._rtt_range_s = (math.inf, 0.0)

    @property
    def name(self) -> str:
        return self._flow.flow

    @property
    def controller(self) -> RateController:
        """The first path's rate controller."""
        return self.multipath.controllers[0]

    @property
    def sent(self) -> int:
        return sum(filler.sent for filler in self._fillers)

    @property
    def received(self) -> int:
        return sum(filler.received for filler in self._fillers)

    @property
    def lost(self) -> int:
        return sum(filler.lost for filler in self._fillers)

    def start(self, algorithm: Algorithm, demand: Demand, now: float) -> None:
        """Begin to probe. The daemon's welcome must have come."""
        assert self.welcome
        self._settings: Settings = self.welcome.settings
        self._packet_bits = self._settings.packet_size * 8
        self.multipath = MultipathController(
            algorithm, demand, self._settings.unit_bps, self._settings.packet_size
        )
        for circuit in self.circuits:
            self.multipath.add(circuit, self.welcome.route_bytes, now)
            self._fillers.append(FillerPath(circuit, self._settings.packet_size))
        self._pacer = Pacer(algorithm.catch_up, now)
        self._interval, self._whole = (
            _Period(now, 0, 0, TimeMean(), TimeMean(), TimeMean()) for _ in range(2)
        )
        self._idle_timer = IdleTimer(now)
        self.state = State.SENDING
        self._update_rate(now)

    def change_demand(self, demand: Demand, now: float) -> None:
        if self.state is State.SENDING:
            self.multipath.change_demand(demand)
            self._update_rate(now)

    def close(self, now: float) -> None:
        """Stop sending, tell the links, and ask the sink for its final counts."""
        if self.state is not State.SENDING:
            return
        self.state = State.CLOSING
        self._closing_s = self._closed_s = now
        for period in (self._interval, self._whole):
            for mean in (period.allowed_bps, period.price, period.rtt_s):
                mean.set(None, now)
        for filler in self._fillers:
            filler.allowed_bps.set(None, now)
            filler.price.set(None, now)

    @property
    def deadline_s(self) -> float:
        if self.state is State.SENDING:
            return min(self._refresh_s, self._probe_s, self._pacer.deadline_s)
        return min(self._refresh_s, self._closing_s)

    @property
    def _probe_s(self) -> float:
        return min([controller.deadline_s for controller in self.multipath.controllers])

    def poll(self, now: float) -> None:
        super().poll(now)
        if self.state is State.SENDING:
            self._send_allowed(now)
            if now >= self._probe_s:
                self._send_probe(now)
                self._update_rate(now)
            self._check_peers(now)
        elif now >= self._closing_s:
            self._poll_closing(now)

    def _send_allowed(self, now: float) -> None:
        self.stalls.on_wake(self._pacer.deadline_s, now)
        count = self._pacer.take(now, self.stalls.burst_s)
        if self.size_packets is None:
            self._send_data(count)
            return
        left = max(0, self.size_packets - self.sent + sum(each.missing for each in self._fillers))
        self._send_data(min(count, left))
        if count >= left:  # all is sent, so ask the sink whether it has arrived
            for controller in self.multipath.controllers:
                controller.probe_within(RECEIPT_GAP_S)
                if left:
                    controller.deadline_s = now

    def _send_data(self, count: int) -> None:
        if not count:
            return
        fillers, total_bps = self._fillers, sum(self._rates_bps)
        counts = [count]
        if len(fillers) > 1:
            # Whole packets go to the paths with the most credit, so that each keeps to its rate.
            for filler, rate_bps in zip(fillers, self._rates_bps, strict=True):
                filler.credit = filler.credit + count * rate_bps / total_bps if rate_bps else 0.0
            counts = [max(0, int(filler.credit)) for filler in fillers]
            used = [index for index, rate_bps in enumerate(self._rates_bps) if rate_bps]
            for _ in range(count - sum(counts)):
                counts[max(used, key=lambda index: fillers[index].credit - counts[index])] += 1
            for filler, taken in zip(fillers, counts, strict=True):
                filler.credit -= taken
        for filler, taken in zip(fillers, counts, strict=True):
            for train in filler.fill(taken):
                self._send_train(train)

    def _send_probe(self, now: float) -> None:
        """Send a probe on each path that is due one."""
        closing = self.state is State.CLOSING
        for index, filler in enumerate(self._fillers):
            if closing or now >= self.multipath.controllers[index].deadline_s:
                probe = self.multipath.probe(index, now, closing)
                probe.next_sequence = filler.sent
                self._send(probe.encode())

    def _poll_closing(self, now: float) -> None:
        if not self._closing_left:
            self._finish()
            return
        self._closing_left -= 1
        self._send_probe(now)
        self._closing_s = now + max(each.closing_gap_s for each in self.multipath.controllers)

    def _finish(self) -> None:
        self.state = State.DONE
        self._closing_s = self._refresh_s = math.inf

    def _update_rate(self, now: float) -> None:
        multipath = self.multipath
        rate_bps, price, live = multipath.rate_bps, multipath.price, multipath.live
        self._pacer.set_rate(rate_bps / self._packet_bits, now)
        rtt_s = min([controller.last_rtt_s for controller in live], default=None)
        for period in (self._interval, self._whole):
            period.allowed_bps.set(rate_bps, now)
            period.price.set(price, now)
            period.rtt_s.set(rtt_s, now)
        if len(self._fillers) > 1:
            self._rates_bps = multipath.rates_bps
            for filler, path, own_bps in zip(
                self._fillers, multipath.paths, self._rates_bps, strict=True
            ):
                filler.allowed_bps.set(own_bps, now)
                filler.price.set(path.price if path.up else None, now)

    def _check_peers(self, now: float) -> None:
        assert self.welcome
        if self.welcome.settings != self._settings:
            raise RunError("the daemon came back with other settings. Start the source again.")
        silent_s = self._idle_timer.silent_s(now)
        if self.multipath.price is None:
            if silent_s >= self.connect_s:
                raise self.timeout_error()
        elif silent_s >= max(SILENCE_WARNING_S, self.multipath.echo_timeout_s):
            if silent_s >= self._timeout_s:
                raise self.timeout_error()
            if not self._sink_silent and self._unanswered_s < SILENCE_WARNING_S / 2:
                text = f"backing off: {self.timeout_error()}"
                self._events.append(ClientWarning(WarningCode.SINK_SILENT, text))
            self._sink_silent = True

    @property
    def sink_is_silent(self) -> bool:
        """Whether the sink has never answered, or has been silent for long."""
        return self.multipath.price is None or self._sink_silent

    def _packet(self, train: Train, now: float) -> None:
        index = (train.circuit - self._flow.circuit) & 0xFFFF_FFFF
        if self.state not in (State.SENDING, State.CLOSING) or index >= len(self._fillers):
            raise PacketError
        if train.kind == NOTICE:
            is_down = self._take_notice(train).code == "down"
            has_left = is_down and self.multipath.fail(index, -math.inf, now)
            if has_left and self.state is State.SENDING:
                self._update_rate(now)
            return
        echo = Probe.decode(train.data)
        if echo.revised:
            if self.state is State.SENDING:
                self.multipath.on_revision(index, echo)
                self._update_rate(now)
            return
        receipt: Receipt = unpack(echo.body, Receipt)
        if not echo.echo or echo.reverse or not self.multipath.on_echo(index, echo, now):
            raise PacketError
        self._notice, self._sink_silent = None, False
        self._idle_timer.reset(now)
        low_s, high_s = self._rtt_range_s
        rtt_s = self.multipath.controllers[index].last_rtt_s
        self._rtt_range_s = (min(low_s, rtt_s), max(high_s, rtt_s))
        filler = self._fillers[index]
        lost = filler.lost
        filler.count(receipt, echo.next_sequence)
        if filler.lost > lost:
            self.stalls.on_loss()
        if self.state is State.SENDING:
            self._update_rate(now)
            if self.size_packets is not None and self.received >= self.size_packets:
                self.close(now)
        elif echo.closing:
            filler.closed = True
            pairs = zip(self._fillers, self.multipath.paths, strict=True)
            if all(filler.closed or not path.up for filler, path in pairs):
                # Missing packets may only be late, so they get one more round.
                self._closing_left = min(self._closing_left, 1)
                if self.received == self.sent:
                    self._finish()

    def take_interval(self, now: float) -> Row | None:
        """Report on the time since the last call, or None if the flow was not running in it."""
        period = self._interval
        end_s = min(now, self._closed_s)
        if end_s - period.time_s < 1e-6:
            return None
        row = self._report(period, end_s)
        period.time_s, period.sent, period.lost = now, self.sent, max(period.lost, self.lost)
        return row

    def take_paths(self, now: float) -> list[Row]:
        """Report on each path, if there are several. Call it after a row of `take_interval`."""
        assert self.welcome
        if len(self._fillers) == 1:
            return []
        end_s = min(now, self._closed_s)
        return [
            {
                "flow": self._flow.flow,
                "lane": index,
                "hops": printable(">".join(hops)),
                "up": path.up,
                "allowed_bps": filler.allowed_bps.take(end_s) or 0.0,
                "price": filler.price.take(end_s),
            }
            for index, (filler, path, hops) in enumerate(
                zip(self._fillers, self.multipath.paths, self.welcome.routes, strict=False)
            )
        ]

    def _report(self, period: _Period, end_s: float) -> Row:
        rtt_s = period.rtt_s.take(end_s)
        sent_bits = (self.sent - period.sent) * self._packet_bits
        return {
            "flow": self._flow.flow,
            "allowed_bps": period.allowed_bps.take(end_s) or 0.0,
            "allowed_sd_bps": period.allowed_bps.deviation,
            "price": period.price.take(end_s),
            "rtt_ms": None if rtt_s is None else rtt_s * 1e3,
            "sent_bps": sent_bits / max(end_s - period.time_s, 1e-6),
            "lost": max(0, self.lost - period.lost),
        }

    def summary(self, now: float) -> Row:
        """Report on the whole flow. Call it once."""
        end_s = min(now, self._closed_s)
        duration_s = end_s - self._whole.time_s
        low_s, high_s = self._rtt_range_s
        return self._report(self._whole, end_s) | {
            "duration_s": duration_s,
            "received_bps": self.received * self._packet_bits / max(duration_s, 1e-6),
            "sent": self.sent,
            "received": self.received,
            "unsent": round(self._pacer.forfeited),
            "min_rtt_ms": low_s * 1e3 if low_s < math.inf else None,
            "max_rtt_ms": high_s * 1e3 if low_s < math.inf else None,
        }
