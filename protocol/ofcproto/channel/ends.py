"""The clients that hold channels: a caller has one, and an acceptor any number."""

import math
from collections.abc import Callable
from functools import partial

from ofcproto import limits
from ofcproto.channel.channel import Channel
from ofcproto.client.registration import CONNECT_S, Client, Opener
from ofcproto.errors import InputError, PacketError, quote
from ofcproto.laws import Algorithm
from ofcproto.laws.utilities import Preference
from ofcproto.names import printable
from ofcproto.wire.frames import Ack
from ofcproto.wire.messages import Listen, Open, Settings
from ofcproto.wire.packets import NOTICE, PROBE, Probe, Route, unpack
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train

# A closed channel answers its peer's last packets for this long.
_LINGER_S = 3.0
_RESTARTED = "the other side was restarted, or had given up on this one."


def _is_dead(channel: Channel, timeout_s: float, now: float) -> bool:
    silent_s = channel.idle_timer.silent_s(now)
    if not channel.established:
        return silent_s >= CONNECT_S
    return silent_s >= max(timeout_s, channel.patience_s)


class Connector(Opener):
    def __init__(self, daemon: Endpoint, request: Open, timeout_s: float, now: float) -> None:
        super().__init__(daemon, request, timeout_s, now)
        self.channel: Channel | None = None

    def start(
        self, algorithm: Algorithm, preference: Preference, now: float, first_sequence: int = 0
    ) -> Channel:
        """Begin to probe. The daemon's welcome must have come."""
        assert self.welcome
        self.announce(preference)
        self.channel = Channel(algorithm, self.welcome.settings, preference, self._send_train, now)
        for circuit in self.circuits:
            self.channel.add_lane(circuit, self.welcome.route_bytes, first_sequence, now)
        return self.channel

    @property
    def deadline_s(self) -> float:
        return min(self._refresh_s, self.channel.deadline_s if self.channel else math.inf)

    def poll(self, now: float) -> None:
        super().poll(now)
        if channel := self.channel:
            self.announce(channel.preference)
            if _is_dead(channel, self._timeout_s, now) and channel.farewell is None:
                channel.abandon(str(self.silence()), now)
            channel.poll(now)

    def _packet(self, run: Train, now: float) -> None:
        if self.channel is None or run.circuit not in self.channel.lanes:
            raise PacketError
        if run.kind == NOTICE:
            if self._take_notice(run).code == "down":
                self.channel.leave_lane(run.circuit, -math.inf, now)
        else:
            self._notice = None
            self.channel.receive(run, now)


class Acceptor(Client):
    def __init__(
        self,
        daemon: Endpoint,
        request: Listen,
        load_algorithm: Callable[[Settings], Algorithm],
        timeout_s: float,
        now: float,
    ) -> None:
        # A server outlasts any absence of its daemon.
        super().__init__(daemon, request, math.inf, now)
        self._peer_timeout_s = timeout_s
        self.channels: dict[int, Channel] = {}
        """By their first circuit."""
        self._by_circuit: dict[int, Channel] = {}
        self.accepted: list[tuple[Channel, Route]] = []
        """Whoever takes them up empties it."""
        self.accepting = True
        self._load_algorithm = load_algorithm

    @property
    def deadline_s(self) -> float:
        return min([self._refresh_s, *[channel.deadline_s for channel in self.channels.values()]])

    def poll(self, now: float) -> None:
        super().poll(now)
        for number, channel in list(self.channels.items()):
            if channel.closed:
                if channel.idle_timer.silent_s(now) > _LINGER_S:
                    for circuit in self.channels.pop(number).lanes:
                        del self._by_circuit[circuit]
            elif _is_dead(channel, self._peer_timeout_s, now) and channel.farewell is None:
                silent_s = channel.idle_timer.silent_s(now)
                channel.abandon(f"the other side has been silent for {silent_s:.0f} s.", now)
            elif channel.busy or now >= channel.deadline_s:
                channel.poll(now)

    def _packet(self, run: Train, now: float) -> None:
        if run.circuit not in self._by_circuit and run.kind == PROBE:
            self._join(Probe.decode(run.data), now)
        if (channel := self._by_circuit.get(run.circuit)) is None:
            raise PacketError
        channel.receive(run, now)

    def _join(self, probe: Probe, now: float) -> None:
        """Make a new circuit a lane of its channel."""
        if probe.echo or probe.reverse or probe.closing:
            return
        route: Route = unpack(probe.body, Route)
        number = (probe.circuit - route.lane) & 0xFFFF_FFFF
        if channel := self.channels.get(number) or self._accept(number, probe, route, now):
            try:
                channel.add_lane(probe.circuit, 0, probe.next_sequence, now)
            except InputError:
                raise PacketError from None
            self._by_circuit[probe.circuit] = channel

    def _accept(self, number: int, probe: Probe, route: Route, now: float) -> Channel | None:
        if self.welcome is None:
            return None
        refuse = partial(self._refuse, probe.circuit)
        where = f"port {self.request.port} of node {quote(printable(self.welcome.node))}"
        # A caller that has had an echo is in mid-conversation, and its past is not here.
        if probe.basis:
            refuse(_RESTARTED)
        elif not self.accepting:
            refuse(f"{where} is closing.")
        elif sum(not channel.closed for channel in self.channels.values()) >= limits.CHANNELS:
            refuse(f"{where} is at its limit of {limits.CHANNELS} flows.")
        else:
            settings = self.welcome.settings
            channel = Channel(self._load_algorithm(settings), settings, None, self._send_train, now)
            self.channels[number] = channel
            self.accepted.append((channel, route))
            return channel
        return None

    def _refuse(self, circuit: int, reason: str) -> None:
        self._send(Ack([], reason).encode(circuit, reverse=True))
