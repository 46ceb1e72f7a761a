"""What every client does: it registers with the local daemon, and keeps that up to date."""

import dataclasses
from abc import ABC, abstractmethod

from msgspec import structs

from ofcproto.client.events import ClientEvent, ClientWarning, WarningCode
from ofcproto.congestion.processor import CpuPricer
from ofcproto.errors import InputError, PacketError, RunError
from ofcproto.laws.utilities import CAPPABLE, Preference
from ofcproto.names import Address, describe_port, printable
from ofcproto.wire import messages
from ofcproto.wire.messages import Listen, Open, Refusal, Welcome
from ofcproto.wire.packets import MESSAGE, PROBE, Notice, Probe
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train, by_circuit

# How long a client waits for a peer that has never answered. This lets a script start everything
# at once, in any order.
CONNECT_S = 4.0
# How long a daemon or peer may be silent before the user is warned.
SILENCE_WARNING_S = 2.0

RETRY_S = 0.1
# Longer than the daemon takes to find out that a port's holder is dead.
REFUSED_S = 1.0


class Client(ABC):
    """The base of all clients, and a StateMachine. Its methods raise OfcError to give up."""

    def __init__(
        self, daemon: Endpoint, request: Open | Listen, timeout_s: float, now: float
    ) -> None:
        self.outbox: list[tuple[Endpoint, Train]] = []
        self._events: list[ClientEvent] = []
        self.welcome: Welcome | None = None
        self.request = request
        self.processor: CpuPricer | None = None
        """Prices this process's CPU. It is set only when the client runs on a real socket."""
        self.packets = 0
        self._daemon = daemon
        self._timeout_s = timeout_s
        self._refresh_s = now
        self._unanswered_s = 0.0
        """Counted by requests, so that time spent suspended is not blamed on the daemon."""
        self._refusal: Refusal | None = None
        self._warned = False

    @property
    def deadline_s(self) -> float:
        return self._refresh_s

    @property
    def daemon_sockets(self) -> list[str]:
        """Empty while the daemon is silent, since another program may then get its ports."""
        return self.welcome.sockets if self.welcome and not self._warned else []

    def take_events(self) -> list[ClientEvent]:
        """Return what has happened since the last call, oldest first."""
        events = self._events.copy()
        self._events.clear()
        return events

    @property
    def warnings(self) -> list[ClientWarning]:
        return [event for event in self._events if isinstance(event, ClientWarning)]

    @abstractmethod
    def _packet(self, train: Train, now: float) -> None: ...

    def _send(self, packet: bytes) -> None:
        self._send_train(Train.single(packet))

    def _send_train(self, train: Train) -> None:
        self.outbox.append((self._daemon, train))

    def receive(self, train: Train, sender: Endpoint, now: float) -> None:
        self.packets += train.packets
        if sender != self._daemon:
            return
        for part in by_circuit(train):
            try:
                if part.kind == MESSAGE:
                    self._message(messages.decode(part.data), now)
                elif part.kind == PROBE and self.processor:
                    self._packet(_stamp_cpu_price(part, self.processor, now), now)
                else:
                    self._packet(part, now)
            except PacketError:
                continue  # it is malformed or stale

    def _message(self, message: messages.Message, now: float) -> None:
        match message:
            case Welcome():
                self.welcome, self._refusal = message, None
                self._unanswered_s, self._warned = 0.0, False
                self._refresh_s = max(self._refresh_s, now + messages.REFRESH_S)
            case Refusal(code="bad_request"):
                raise InputError(printable(message.text))
            case Refusal():
                self._refusal = message
            case _:
                raise PacketError

    def poll(self, now: float) -> None:
        if now < self._refresh_s:
            return
        if self._refusal and self._unanswered_s >= REFUSED_S:
            raise RunError(printable(self._refusal.text))
        if self._unanswered_s >= (self._timeout_s if self.welcome else CONNECT_S):
            raise self._no_daemon()
        if self.welcome and self._unanswered_s >= SILENCE_WARNING_S and not self._warned:
            self._events.append(ClientWarning(WarningCode.DAEMON_SILENT, str(self._no_daemon())))
            self._warned = True
        self._send(self.request.encode())
        # A silent daemon may be overloaded, and hundreds of flows must not all add to that.
        gap_s = min(max(RETRY_S, 0.0 if self._refusal else self._unanswered_s), messages.REFRESH_S)
        self._unanswered_s += gap_s
        self._refresh_s = now + gap_s

    def _no_daemon(self) -> RunError:
        return no_daemon(Address(*self._daemon[1][:2]))


class Opener(Client):
    """A client that opens a flow: a source, or a channel's connector."""

    def __init__(self, daemon: Endpoint, request: Open, timeout_s: float, now: float) -> None:
        super().__init__(daemon, request, timeout_s, now)
        self._flow = request
        self._notice: Notice | None = None
        self._announced: Preference | None = None

    def announce(self, preference: Preference) -> None:
        """Send a changed preference to the daemon at once, since it polices the flow by it."""
        if preference is not self._announced:
            self._announced = preference
            if (request := self._flow.with_preference(preference)) != self._flow:
                self.request = self._flow = request
                self._send(request.encode())

    def within_cap(self, preference: Preference) -> Preference:
        """The preference as far as the far node's cap allows it. More would only be policed."""
        assert self.welcome
        max_weight, max_bps = self.welcome.max_weight, self.welcome.max_min_rate_bps
        if max_weight is not None and preference.weight > max_weight:
            preference = dataclasses.replace(preference, weight=max_weight)
        if max_weight is not None and preference.utility not in CAPPABLE:
            preference = dataclasses.replace(preference, utility="log", alpha=None, points=())
        if max_bps is not None and preference.min_rate_bps > max_bps:
            preference = dataclasses.replace(preference, min_rate_bps=max_bps)
        return preference

    def set_class(self, name: str) -> None:
        """Ask for another class, for both directions. Only the daemons need to know."""
        self.request = self._flow = structs.replace(self._flow, traffic_class=name)
        self._send(self._flow.encode())

    def _message(self, message: messages.Message, now: float) -> None:
        if isinstance(message, Welcome):
            before, note = self.welcome, printable(message.note)
            if before is None and self._flow.traffic_class and not message.traffic_class:
                note = "the daemon is too old to know classes, so the flow has none. Upgrade it."
            if note and not (before and before.note == message.note):
                self._events.append(ClientWarning(WarningCode.CLASS_DENIED, note))
        super()._message(message, now)

    @property
    def circuits(self) -> list[int]:
        """One for each path that the daemon's welcome names."""
        assert self.welcome
        count = len(self.welcome.routes) or 1
        return [(self._flow.circuit + index) & 0xFFFF_FFFF for index in range(count)]

    def _take_notice(self, train: Train) -> Notice:
        self._notice = Notice.decode(train.data)
        return self._notice

    def timeout_error(self) -> RunError:
        """An error that gives the likeliest reason why no echo comes."""
        if self._unanswered_s >= SILENCE_WARNING_S / 2:
            return self._no_daemon()
        if self._notice:
            return RunError(printable(self._notice.text))
        return RunError(
            f"no answer from {describe_port(self._flow.port, self._flow.to)}. "
            "Is its listener running, and ofcd on every node on the way?"
        )


def _stamp_cpu_price(packet: Train, processor: CpuPricer, now: float) -> Train:
    if (probe := Probe.decode(packet.data)).echo:
        return packet
    processor.stamp(probe, now)
    return Train.single(probe.encode())


def no_daemon(address: Address) -> RunError:
    return RunError(
        f"no daemon answers at {address}. Start one with ofcd run, "
        "or give its address with --daemon or OFC_DAEMON."
    )
