"""The client that holds ports and accepts channels."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ofcproto import limits
from ofcproto.channel.channel import Channel
from ofcproto.channel.reasons import Code, Reason
from ofcproto.client.events import ClientEvent
from ofcproto.client.gate import AllowList, Gate
from ofcproto.client.ports import Port, PortHolder
from ofcproto.errors import InputError, PacketError
from ofcproto.laws import Algorithm
from ofcproto.names import describe_port, printable
from ofcproto.timers import Timers
from ofcproto.wire.frames import Ack
from ofcproto.wire.messages import Listen, Settings
from ofcproto.wire.packets import PROBE, Probe, Route, unpack
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train

# A closed channel answers its peer's last packets for this long.
_LINGER_S = 3.0
_SWEEP_S = 0.5
_RESTARTED = "the other side was restarted, or had given up on this one."


@dataclass(frozen=True)
class ChannelAccepted(ClientEvent):
    """A peer has opened a channel. `circuit` is its first, which both ends know it by."""

    channel: Channel
    circuit: int
    route: Route


class Acceptor(PortHolder):
    """Holds ports at the local daemon, and runs the accepting end of each channel to them."""

    def __init__(
        self,
        daemon: Endpoint,
        request: Listen,
        load_algorithm: Callable[[Settings], Algorithm],
        timeout_s: float,
        now: float,
        allowed: AllowList | None = None,
    ) -> None:
        # A server waits for its daemon to come back, however long that takes.
        super().__init__(daemon, request, math.inf, now)
        self._peer_timeout_s = timeout_s
        self.channels: dict[int, Channel] = {}
        """By their first circuit."""
        self._by_circuit: dict[int, Channel] = {}
        self._origins: dict[int, tuple[str, Port]] = {}
        """The node that opened each channel, and the port."""
        # A turn visits only the channels that it concerns, so its cost does not grow with the rest.
        self._timers = Timers[Channel]()
        self._woken: dict[Channel, None] = {}
        self._changed: dict[Channel, None] = {}
        self._sweep_s = now
        self._gates = {request.port: Gate(allowed or AllowList(), self._events.append)}
        """Of the ports that take new channels."""
        self._load_algorithm = load_algorithm

    def add_port(self, request: Listen, allowed: AllowList) -> None:
        self.hold(request)
        self._gates[request.port] = Gate(allowed, self._events.append)

    def stop_accepting(self, port: Port) -> None:
        self._gates.pop(port, None)

    def wake(self, channel: Channel) -> None:
        """Say that a channel has been changed from outside. The next `poll` then includes it."""
        self._woken[channel] = None

    def take_changed(self) -> list[Channel]:
        """The channels that have been polled or have received something since the last call."""
        changed, self._changed = self._changed, {}
        return list(changed)

    @property
    def deadline_s(self) -> float:
        sweep_s = self._sweep_s if self.channels else math.inf
        return min(super().deadline_s, sweep_s, self._timers.deadline_s)

    def poll(self, now: float) -> None:
        super().poll(now)
        if now >= self._sweep_s:
            self._sweep(now)
        due, self._woken = self._woken | dict.fromkeys(self._timers.take_due(now)), {}
        for channel in due:
            if channel.closed:
                self._changed[channel] = None
                continue
            self._touch(channel)
            if channel.busy or now >= channel.deadline_s:
                channel.poll(now)

    def _touch(self, channel: Channel) -> None:
        self._timers.touch(channel)
        self._changed[channel] = None

    def _sweep(self, now: float) -> None:
        """Give up on silent peers, and forget closed channels."""
        self._sweep_s = now + _SWEEP_S
        for number, channel in list(self.channels.items()):
            silent_s = channel.idle_timer.silent_s(now)
            self._touch(channel)
            if channel.has_timed_out(self._peer_timeout_s, now):
                text = f"the other side has been silent for {silent_s:.0f} s."
                channel.abandon(Reason(Code.TIMED_OUT, text), now)
            elif channel.closed and silent_s > _LINGER_S:
                for circuit in self.channels.pop(number).subflows:
                    del self._by_circuit[circuit]
                del self._origins[number]
                self._timers.remove(channel)

    def _packet(self, train: Train, now: float) -> None:
        if train.circuit not in self._by_circuit and train.kind == PROBE:
            self._add_circuit(Probe.decode(train.data), now)
        if (channel := self._by_circuit.get(train.circuit)) is None:
            raise PacketError
        self._touch(channel)
        channel.receive(train, now)

    def _add_circuit(self, probe: Probe, now: float) -> None:
        """Add a new circuit to its channel as a subflow, accepting the channel if it is new."""
        if probe.echo or probe.reverse or probe.closing:
            return
        route: Route = unpack(probe.body, Route)
        number = route.first_circuit(probe.circuit)
        if self._origins.get(number, origin := (route.hops[0], route.port)) != origin:
            raise PacketError  # no node may join a channel that another has opened
        if channel := self.channels.get(number) or self._accept(number, probe, route, now):
            try:
                channel.add_subflow(probe.circuit, 0, probe.next_sequence, now)
            except InputError:
                raise PacketError from None
            self._by_circuit[probe.circuit] = channel

    def _accept(self, number: int, probe: Probe, route: Route, now: float) -> Channel | None:
        if self.welcome is None:
            return None
        refuse = partial(self._refuse, probe.circuit)
        where = describe_port(route.port, printable(self.welcome.node))
        same_port = (self.channels[k] for k, (_, at) in self._origins.items() if at == route.port)
        if (gate := self._gates.get(route.port)) is None:
            refuse(f"{where} is closing.")
        elif denial := gate.check(self.welcome.node, probe.circuit, route):
            refuse(denial)
        # A non-zero basis means that the peer established this channel with an earlier server.
        elif probe.basis:
            refuse(_RESTARTED)
        elif sum(not channel.closed for channel in same_port) >= limits.CHANNELS:
            refuse(f"{where} is at its limit of {limits.CHANNELS} flows.")
        else:
            settings = self.welcome.settings
            channel = Channel(self._load_algorithm(settings), settings, None, self._send_train, now)
            self.channels[number], self._origins[number] = channel, (route.hops[0], route.port)
            self._events.append(ChannelAccepted(channel, number, route))
            return channel
        return None

    def _refuse(self, circuit: int, reason: str) -> None:
        self._send(Ack([], reason).encode(circuit, reverse=True))
