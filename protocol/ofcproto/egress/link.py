"""A link's way out: data waits in its tree, and leaves while the window and the pacer allow.

- Control packets never wait.
- A lone class of flows that pace themselves is not paced again. It waits only for the window.
- Light traffic, such as a call, does not wait even for that.
- While an uplink is the tighter limit, it takes from its links' flows in its own order.
"""

import math
from collections.abc import Mapping
from typing import Protocol

from ofcproto.congestion.constants import TEST_S
from ofcproto.congestion.link import LinkController
from ofcproto.egress.flows import Backlog, Fifo, FlowQueue
from ofcproto.egress.line import LineQueue, LinkClass
from ofcproto.egress.pacer import LinkPacer
from ofcproto.egress.tree import ClassTree
from ofcproto.model.network import LineRate
from ofcproto.pricing.pricer import Pricer
from ofcproto.timers import BURST_S
from ofcproto.token_bucket import TokenBucket
from ofcproto.wire.trains import Train, by_circuit

# The most that may wait in FIFOs: a time at the link's rate, between two sizes. Only sources that
# ignore the price, or hear it late, come near it.
_MAX_BACKLOG_S = 2.0
_MAX_BACKLOG_BYTES = (256 * 1024, 32 * 1024 * 1024)
# Light traffic may take this much of its class's share without waiting. More would refill the
# queue of a link that has faded, and less would not carry a call on a slow uplink.
LIGHT_SHARE = 1 / 3
# It may also send this long at that rate at once, as a video call does with each frame.
_LIGHT_BURST_S = 0.02


def max_backlog_bytes(capacity_bps: float) -> float:
    return min(max(_MAX_BACKLOG_S * capacity_bps / 8, _MAX_BACKLOG_BYTES[0]), _MAX_BACKLOG_BYTES[1])


def light_bps(pricer: Pricer, name: str) -> float:
    """How much of a class's light traffic need not wait."""
    return LIGHT_SHARE * pricer.share_of(name) * pricer.capacity_bps


def beyond(held_bits: Mapping[str, float], normal_bits: float) -> dict[str, float]:
    """How far each class's backlog is over what is normal."""
    return {name: bits - normal_bits for name, bits in held_bits.items() if bits > normal_bits}


class Wire(Protocol):
    """What a link's queue needs from its neighbour."""

    line: LineRate
    congestion: LinkController | None

    @property
    def sent_bits(self) -> float: ...

    @property
    def uplink_queue(self) -> LineQueue | None:
        """Of the uplink, while the link is taken to share one."""

    @property
    def is_untried(self) -> bool:
        """Whether a pulled flow may send at once, since the link has never been full."""

    def transmit_data(self, train: Train, is_counted: bool, now: float) -> None: ...

    def beat(self, now: float) -> None: ...

    def touch(self) -> None: ...


class LinkQueue:
    """The tree of one link, and what lets data out of it."""

    def __init__(self, wire: Wire, pricer: Pricer) -> None:
        self.backlog = Backlog()
        self.pacer = LinkPacer(pricer)
        self.tree = ClassTree[FlowQueue](pricer)
        self.pricer = pricer
        self._wire = wire
        self._turns: dict[str, LinkClass] = {}
        self._unlisted: dict[LinkClass, None] = {}
        """The classes that may have data here, and that the uplink has yet to be told of."""
        self._line: LineQueue | None = None
        self._light: dict[str, TokenBucket] = {}
        self._has_emptied = self._was_blocked = False
        self._pushed_s = self._pulled_s = -math.inf

    # Data comes

    def push(self, train: Train, now: float) -> None:
        """Take data that cannot wait at its source."""
        self._pushed_s, wire, pricer = now, self._wire, self.pricer
        bits, line = self._cost_bits(train), wire.uplink_queue
        is_shared = pricer.classes > 1 or (line and (line.tree or line.pricer.classes > 1))
        if self._is_empty() and not is_shared and self._window_bits(now) >= bits:
            self._send_unpaced(train, bits, line, now)
            return
        backlog = self.backlog
        for part in by_circuit(train):
            circuit = part.circuit
            name, fifo = pricer.class_of(circuit), backlog.fifos.get(circuit)
            is_light = not (fifo and fifo.trains) and pricer.is_light(circuit, LIGHT_SHARE)
            if is_light and self.admit_light(name, part, now):
                wire.transmit_data(part, True, now)
            else:
                self._fifo_for(circuit, name, now).add(part)
        if backlog.size > (max_size := max_backlog_bytes(pricer.capacity_bps)):
            backlog.shed(max_size, now)
        self.pull(now)

    def _fifo_for(self, circuit: int, name: str, now: float) -> Fifo:
        """A flow that has changed its class takes its backlog along, for that class to drain."""
        fifo = old = self.backlog.fifos.get(circuit)
        if fifo is None or fifo.traffic_class != name:
            fifo = Fifo(circuit, name, self.pricer.rate_of, self.backlog)
            self.backlog.fifos[circuit] = fifo
        if not fifo.trains:
            self._add(fifo)
        while old and old is not fifo and old.trains:
            fifo.add(*old.take(math.inf, now))
        return fifo

    def _send_unpaced(self, train: Train, bits: float, line: LineQueue | None, now: float) -> None:
        if now - self._pulled_s < 1:  # otherwise nothing reads the pacers
            self.pacer.spend_unpaced(bits, now)
        if line:
            line.pacer.spend_unpaced(bits, now)
        self._wire.transmit_data(train, True, now)

    def offer(self, flow: FlowQueue, now: float) -> None:
        """Note that a flow in this process has data, which stays with it until its turn."""
        wire = self._wire
        while wire.is_untried:
            # The flow's first packets may be in a FIFO, and must not be overtaken.
            fifo = self.backlog.fifos.get(flow.circuit)
            if (source := (fifo and fifo.first()) or flow.first()) is None:
                return
            for train in source.take(math.inf, now):
                wire.transmit_data(train, source is fifo, now)
        self._pulled_s = now
        self._is_empty()
        self._add(flow)
        self.pull(now)

    def _is_empty(self) -> bool:
        if self.tree and self.tree.first():
            return False
        self._has_emptied = True
        return True

    def _add(self, flow: FlowQueue) -> None:
        self.tree.add_to(name := flow.traffic_class, flow)
        if name not in self._turns:
            self._turns[name] = LinkClass(self, name)
        self._unlisted[self._turns[name]] = None

    def admit_light(self, name: str, train: Train, now: float) -> bool:
        """Whether light traffic of a class may leave at once. If so, it has been paid for."""
        pricer, bits = self.pricer, self._cost_bits(train)
        rate_bps = light_bps(pricer, name)
        depth = rate_bps * _LIGHT_BURST_S + 2 * self._wire.line.cost_bits(pricer.packet_size, True)
        bucket = self._light.setdefault(name, TokenBucket(rate_bps, depth, now))
        bucket.set_rate(rate_bps, depth, now)
        if not bucket.take(bits, 1, now):
            return False
        self.charge(name, bits, now)
        return True

    def charge(self, name: str, bits: float, now: float) -> None:
        """Count a packet that goes ahead of the queue. `name` is its class, if it has one."""
        for queue in (self, self._wire.uplink_queue):
            if queue:
                queue.pacer.spend_out_of_turn(bits, now)
                queue.tree.charge_class(name, bits)

    # Data goes

    def pull(self, now: float) -> None:
        """Send what may go. Call it at the pacer's deadline, and when the window has moved."""
        wire = self._wire
        wire.touch()
        self.pacer.wake(now)
        while not self._is_empty():
            if (budget_bits := self.budget_bits(now)) <= 0:
                self._send_burst_if_ready(now)
                return
            if line := wire.uplink_queue:
                if line.tree or (line_bits := line.pacer.budget_bits(now)) <= 0:
                    self._wait_for(line, now)
                    return
                budget_bits = min(budget_bits, line_bits)
            self._serve(budget_bits, now)

    def budget_bits(self, now: float) -> float:
        """What the window and the pacer allow. If that is nothing, `pull` is due once they open."""
        window_bits, self.pacer.burst_bits = self._window_bits(now), self._burst_bits(now)
        tokens = self.pacer.budget_bits(now)
        if self.pacer.burst_bits or tokens <= 0:
            self.pacer.wait(now)
            self._wire.touch()
        self._was_blocked = self._was_blocked or min(window_bits, tokens) <= 0
        return min(window_bits, tokens)

    def _window_bits(self, now: float) -> float:
        """While a test burst is being saved up, the window counts as closed."""
        if (congestion := self._wire.congestion) is None:
            return math.inf
        if now >= congestion.controller.burst_due_s:
            return 0.0
        return congestion.window.limit_bits - self._wire.sent_bits

    def _burst_bits(self, now: float) -> float:
        """The size of the test burst that is due, if the window has room to begin one."""
        congestion = self._wire.congestion
        if not congestion or now < congestion.controller.burst_due_s:
            return 0.0
        is_open = congestion.window.limit_bits > self._wire.sent_bits
        return congestion.controller.burst_bits if is_open else 0.0

    def _send_burst_if_ready(self, now: float) -> None:
        """A beat on each side of a burst shows how far the link spreads it out."""
        wire, burst_bits = self._wire, self.pacer.burst_bits
        if not (wire.congestion and 0 < burst_bits <= self.pacer.budget_bits(now)):
            return
        # Flows that a shared line holds back bring their data more slowly than the tokens come.
        controller = wire.congestion.controller
        is_short = 0 < 8 * self.backlog.size < burst_bits and self._pushed_s > self._pulled_s
        if is_short and now < controller.burst_due_s + TEST_S:
            return
        wire.beat(now)
        while burst_bits > 0 and self.tree.first():
            burst_bits -= self._serve(burst_bits, now)
        wire.beat(now)
        controller.on_burst_sent(now)
        self.pacer.burst_bits = 0.0

    def _wait_for(self, line: LineQueue, now: float) -> None:
        turns = self._unlisted if line is self._line else self._turns.values()
        self._line, self._unlisted = line, {}
        for turn in turns:
            turn.line = line
            line.tree.add_to(turn.name, turn)
        line.pull(now)

    def recall(self, turn: LinkClass) -> None:
        """Take a class out of the uplink's tree until this link's window and pacer have opened."""
        turn.line = self._unlisted[turn] = None

    def _serve(self, budget_bits: float, now: float) -> float:
        flow = self.tree.first()
        assert flow
        bits = self.send_from(flow, budget_bits, now)
        self.tree.charge(bits)
        return bits

    def send_from(self, flow: FlowQueue, budget_bits: float, now: float) -> float:
        """Send a flow's next packets, and return what they cost."""
        wire, bits = self._wire, 0.0
        for train in flow.take(budget_bits / 8, now):
            bits += self._cost_bits(train)
            wire.transmit_data(train, isinstance(flow, Fifo), now)
        self.pacer.spend(bits)
        if line := wire.uplink_queue:
            line.pacer.spend(bits)
        return bits

    def _cost_bits(self, train: Train) -> float:
        data, size = train
        return self._wire.line.cost_bits(size, True) * (len(data) // size)

    # What the controller and the pricer need to know

    def take_is_app_limited(self) -> bool:
        """Whether the flows would have sent no more since the last call, had the link allowed."""
        was_held = self._was_blocked and not self._has_emptied
        self._was_blocked = self._has_emptied = False
        self._is_empty()
        # A price holds back the flows that pace themselves by it, but not those that are pulled.
        is_priced = self.pricer.price > 0 and self._pushed_s >= self._pulled_s - 1
        return not (was_held or is_priced)

    @property
    def _normal_bits(self) -> float:
        """A backlog that clears by itself: a pacer's burst, and a test's."""
        congestion = self._wire.congestion
        test_bits = congestion.controller.burst_bits if congestion else 0.0
        return BURST_S * self.pricer.capacity_bps + test_bits

    @property
    def stuck_bits(self) -> float:
        """The excess backlog, if it is the window or a learnt rate that holds it back."""
        congestion = self._wire.congestion
        if not (congestion and self.backlog.size):
            return 0.0
        is_stuck = self.pricer.is_learnt or congestion.window.limit_bits <= self._wire.sent_bits
        return max(8 * self.backlog.size - self._normal_bits, 0.0) if is_stuck else 0.0

    @property
    def excess_bits(self) -> dict[str, float]:
        """What each class must drain."""
        held_bits = {name: 8 * size for name, size in self.backlog.by_class.items()}
        return beyond(held_bits, self._normal_bits)
