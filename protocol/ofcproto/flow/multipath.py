"""The control side of a flow: a rate controller for each of its paths, and the split between them.

A path is up from its first echo. It is down when it falls silent while another still answers, and
up again at its next echo. With one path, all of this is just its controller.
"""

import math
from collections.abc import Sequence

from ofcproto.flow.rate_controller import RateController
from ofcproto.laws import Algorithm, Demand
from ofcproto.laws.splitting import PathState, Splitter, portion
from ofcproto.wire.packets import Probe, Receipt, unpack

# Loss is judged over about this many packets or this long, whichever is less.
_LOSS_PACKETS = 2000.0
_LOSS_S = 10.0
# Less than this is within the noise, and would only make the split wander.
_HARMLESS_LOSS = 0.03
_MIN_DELIVERY = 0.05


class _Losses:
    """The share of a path's packets that arrive, from the receipts in its echoes."""

    def __init__(self) -> None:
        self._last: Receipt | None = None
        self._sent = self._lost = self._counted_s = 0.0

    def delivery(self, receipt: Receipt, now: float) -> float:
        last, self._last = self._last, receipt
        if last and last.first == receipt.first:
            lost = receipt.lost - last.lost
            sent = max(0, receipt.received - last.received + lost)
            kept = math.exp(-sent / _LOSS_PACKETS - (now - self._counted_s) / _LOSS_S)
            self._sent, self._lost = kept * self._sent + sent, max(0.0, kept * self._lost + lost)
        self._counted_s = now
        loss = self._lost / (self._sent + 10)
        return max(1 - max(0.0, loss - _HARMLESS_LOSS), _MIN_DELIVERY)


class MultipathController:
    """Sets the rate of each of a flow's paths. Sources, channels and the simulator all use it."""

    def __init__(
        self, algorithm: Algorithm, demand: Demand, unit_bps: float, packet_size: int
    ) -> None:
        self.controllers: list[RateController] = []
        self.paths: list[PathState] = []
        self.demand = demand
        self._algorithm = algorithm
        self._unit_bps = unit_bps
        self._packet_size = packet_size
        self._splitter: Splitter | None = None
        self._losses: list[_Losses] = []
        self._confined: Sequence[int] = ()

    def add(self, circuit: int, route_bytes: int, now: float) -> int:
        """Add a path, and return its index."""
        demand = self.demand
        if self.controllers:
            self._splitter = self._splitter or self._algorithm.splitter()
            demand = Demand(demand.utility, 0.0, 0.0)
        self.controllers.append(
            RateController(
                self._algorithm,
                demand,
                self._unit_bps,
                circuit,
                route_bytes,
                now,
                self._packet_size,
            )
        )
        for controller in self.controllers:
            controller.is_split = len(self.controllers) > 1
        self.paths.append(PathState())
        self._losses.append(_Losses())
        return len(self.paths) - 1

    def start_from(self, rates_bps: Sequence[float]) -> None:
        """Set the rate that the law starts from on each path. Call it once all are added."""
        rates = [rate_bps / self._unit_bps for rate_bps in rates_bps]
        if self._splitter:
            self._splitter.start_from(rates)
        else:
            self.controllers[0].law.start_from(rates[0])

    @property
    def rates_bps(self) -> list[float]:
        pairs = zip(self.controllers, self.paths, strict=True)
        return [controller.rate_bps if path.up else 0.0 for controller, path in pairs]

    @property
    def rate_bps(self) -> float:
        return sum(self.rates_bps) if self._splitter else self.controllers[0].rate_bps

    @property
    def live(self) -> list[RateController]:
        return [each for each, path in zip(self.controllers, self.paths, strict=True) if path.up]

    @property
    def price(self) -> float | None:
        """That of the cheapest path, or None before the first echo."""
        if not self._splitter:
            return self.controllers[0].price
        return min((path.price for path in self.paths if path.up), default=None)

    @property
    def echo_timeout_s(self) -> float:
        return min(controller.echo_timeout_s for controller in self.live or self.controllers)

    def probe(self, index: int, now: float, closing: bool = False) -> Probe:
        controller = self.controllers[index]
        if self._splitter:
            since_s, timeout_s = controller.silent_since_s(now), controller.echo_timeout_s
            if now - since_s > timeout_s:
                self.fail(index, since_s + timeout_s / 2, now)
        return controller.probe(now, closing)

    def fail(self, index: int, since_s: float, now: float) -> bool:
        """Leave a path, if another has answered since `since_s`. Return whether it was left."""
        controller = self.controllers[index]
        others = (each for each in self.live if each is not controller)
        if not (self.paths[index].up and any(each.heard_s >= since_s for each in others)):
            return False
        self.paths[index].up = False
        self._losses[index] = _Losses()
        self._divide()
        return True

    def on_echo(self, index: int, echo: Probe, now: float) -> bool:
        """Take an echo. Return False for one that is stale or was never asked for."""
        controller, path = self.controllers[index], self.paths[index]
        receipt: Receipt | None = (
            unpack(echo.body, Receipt) if self._splitter and echo.body else None
        )
        if not controller.on_echo(echo, now):
            return False
        was_up, path.up = path.up, True
        path.price, path.bottleneck = controller.price or 0.0, echo.bottleneck_bps / self._unit_bps
        if self._splitter:
            path.echoes += 1
            path.asked_s, path.congested = controller.asked_s, echo.congested
            path.equal_rate = echo.share_bps / self._unit_bps
            if receipt:
                path.delivery = self._losses[index].delivery(receipt, now)
            if not was_up or self._splitter.update(self.demand, self.paths, now):
                self._divide()
        return True

    def on_revision(self, index: int, echo: Probe) -> None:
        """Take a revised echo. The split between paths follows real echoes alone."""
        self.controllers[index].on_revision(echo)

    def change_demand(self, demand: Demand) -> None:
        self.demand = demand
        if self._splitter and self.live:
            self._divide()
        else:
            self.controllers[0].change_demand(demand)

    def confine(self, indices: Sequence[int]) -> None:
        """Give these paths equal parts of the demand. With none given, prices divide it again."""
        if indices != self._confined:
            self._confined = indices
            self.change_demand(self.demand)

    def _divide(self) -> None:
        assert self._splitter
        demands = self._splitter.demands(self.demand, self.paths)
        if self._confined:
            demands = [Demand(self.demand.utility, 0.0, 0.0)] * len(demands)
            for index in self._confined:
                demands[index] = portion(self.demand, 1 / len(self._confined))
        for controller, demand in zip(self.controllers, demands, strict=True):
            controller.change_demand(demand)
