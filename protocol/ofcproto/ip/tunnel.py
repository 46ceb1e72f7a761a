"""Joins an IP device to the network. A packet's way in either direction is in this file.

The tunnel is several clients of one daemon: an acceptor on the IP port, and a flow for each far
node and class in use. Each client has a socket number, which is the first half of its endpoint.
"""

import ipaddress
import itertools
import random
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from msgspec import structs

from ofcproto.channel.acceptor import ChannelAccepted
from ofcproto.channel.reasons import Code, Reason
from ofcproto.client.events import ClientWarning
from ofcproto.errors import InputError, OfcError, quote
from ofcproto.events import Event, EventQueue
from ofcproto.ip.facts import DeviceFacts
from ofcproto.ip.flow import PAYLOAD_KIND, IpAcceptor, IpFlow
from ofcproto.ip.gateway import Gateway
from ofcproto.ip.receiver import PacketReceiver
from ofcproto.ip.routes import UdpEnd
from ofcproto.ip.sender import PacketSender
from ofcproto.laws import Algorithm
from ofcproto.model.network import Network
from ofcproto.model.routes import bonded_paths
from ofcproto.names import IP_PORT
from ofcproto.timers import Timers
from ofcproto.wire.messages import (
    DEVICE_PROBLEMS,
    REFRESH_S,
    DeviceState,
    FlowChange,
    Listen,
    Open,
    Settings,
)
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train

_REDIAL_S = 0.2
_STOPPED = Reason(Code.ABORTED, "the program at the other end was stopped.")

FlowKey = tuple[str, str]
"""A far node and a class."""


class DeviceTrouble(Event):
    """The IP device cannot carry some packets as the file asks."""

    code = "device_trouble"
    reason: str

    @property
    def text(self) -> str:
        return self.reason


class Tunnel:
    """A StateMachine that also takes a device's packets, and fills `to_device`."""

    def __init__(
        self,
        network: Network,
        node: str,
        facts: DeviceFacts,
        daemon_at: Callable[[int], Endpoint],
        load_algorithm: Callable[[Settings], Algorithm],
        rng: random.Random,
        now: float,
        timeout_s: float = 15.0,
    ) -> None:
        """`daemon_at` gives the daemon's endpoint as seen from the socket with that number."""
        self.network = network
        self.outbox: list[tuple[Endpoint, Train]] = []
        self.to_device: list[bytes] = []
        self.events = EventQueue()
        self.gateway = Gateway(network, node, self.to_device.append, now)
        self.flows: dict[FlowKey, IpFlow] = {}
        self.begin_flow = self._begin_policed
        """Is called with each flow that the daemon has welcomed, to open its channel."""
        self._node = node
        self._daemon_at = daemon_at
        self._load_algorithm = load_algorithm
        self._rng = rng
        self._timeout_s = timeout_s
        self._by_socket: dict[int, IpFlow] = {}
        self._places: dict[IpFlow, tuple[FlowKey, int]] = {}
        self._timers = Timers[IpFlow]()
        self._listen(now)
        self.follow(facts)

    def follow(self, facts: DeviceFacts) -> None:
        self.facts, parse = facts, ipaddress.ip_address
        ends = [UdpEnd(parse(ip) if ip else None, port) for ip, port in facts.daemon_ends]
        self.gateway.locate_daemon(ends, map(parse, facts.addresses))
        self.gateway.is_exit = facts.is_exit

    def configure(self, network: Network, now: float) -> None:
        """Follow a changed file. A flow that would now be opened otherwise is ended."""
        self.network = network
        self.gateway.configure(network)
        for key, flow in list(self.flows.items()):
            old = flow.request
            assert isinstance(old, Open)
            with suppress(InputError):  # its node has left
                new = self._request(key, old.circuit, now)
                if (new.flow, new.weight, new.paths) == (old.flow, old.weight, old.paths):
                    continue
            self._end(flow, now)

    def amend(self, circuit: int, change: FlowChange, now: float) -> None:
        """Do what `ofc set` asks of a flow. It holds until the flow ends."""
        for flow in list(self.flows.values()):
            if flow.channel and circuit in flow.channel.subflows:
                with suppress(InputError):  # `ofc set` says that the change is not in force
                    flow.channel.prefer(change.adjust(flow.asked), now)
                if change.traffic_class:
                    flow.set_class(change.traffic_class)
                self._poll_flow(flow, now)

    def close(self, now: float) -> None:
        """Tell the far ends, and give the port up."""
        for flow in list(self.flows.values()):
            self._end(flow, now)
        for channel in self.acceptor.channels.values():
            channel.abandon(_STOPPED, now)
        self.acceptor.leave()

    def _warn(self, text: str, topic: str, now: float) -> None:
        self.events.add_limited(DeviceTrouble(text), topic, now)

    # From the device to the network

    def send_packets(self, packets: Iterable[bytes], now: float) -> None:
        """Take packets that were read from the device."""
        outgoing, used = self.gateway.outgoing, dict[IpFlow, None]()
        for packet in packets:
            if found := outgoing(packet, now):
                flow = self.flows.get(key := found[:2]) or self._open(key, None, now)
                flow.add(found[2], found[3], self.gateway.host_of(found[3]), now)
                used[flow] = None
        for flow in used:
            if not (flow.bond and flow.is_answered and flow.bond.send_at_once(now)):
                self._poll_flow(flow, now)

    def _request(self, key: FlowKey, circuit: int, now: float) -> Open:
        (to, traffic_class), network = key, self.network
        ends = self._node, to
        try:
            for node in ends:
                network.class_at(node, traffic_class)
        except InputError as error:
            self._warn(f"IP packets that match a rule go without its class: {error}", str(key), now)
            traffic_class = ""
        name = f"ip-{traffic_class}"[:32] if traffic_class else "ip"
        weight = min([1.0, *(network.caps[node].weight for node in ends if node in network.caps)])
        request = Open(circuit, name, to, IP_PORT, "log", weight, payload_kind=PAYLOAD_KIND)
        paths = len(bonded_paths(network, self._node, to, network.is_redundant(traffic_class))) or 1
        control = self.facts.control
        return structs.replace(request, paths=paths, traffic_class=traffic_class, control=control)

    def _open(self, key: FlowKey, sender: PacketSender | None, now: float) -> IpFlow:
        size, salt = self.network.packet_size, self._rng.getrandbits(64)
        sender = sender or PacketSender(size, salt, self.gateway.counters)
        number = next(each for each in itertools.count(1) if each not in self._by_socket)
        request = self._request(key, self._rng.getrandbits(32), now)
        flow = IpFlow(self._daemon_at(number), request, sender, self._timeout_s, now)
        flow.outbox = self.outbox
        self.flows[key] = self._by_socket[number] = flow
        self._places[flow] = key, number
        self._timers.touch(flow)
        return flow

    def _begin_policed(self, flow: IpFlow, now: float) -> None:
        assert flow.welcome
        flow.begin(self._load_algorithm(flow.welcome.settings), None, now)

    def _poll_flow(self, flow: IpFlow, now: float) -> None:
        try:
            flow.poll(now)
        except OfcError as error:
            self._fail(flow, str(error), now)
        else:
            self._review(flow, now)

    def _review(self, flow: IpFlow, now: float) -> None:
        """Act on what a call to a flow has changed."""
        self._timers.touch(flow)
        for event in flow.take_events():
            if isinstance(event, ClientWarning):
                self._warn(event.text, event.code.name, now)
        if not ((channel := flow.channel) and channel.close_reason):
            return
        if not flow.is_answered:
            self._fail(flow, channel.close_reason.text, now)
        elif channel.closed:
            key = self._end(flow, now)
            if flow.sender.queued_bytes:
                self._open(key, flow.sender, now + _REDIAL_S)

    def _fail(self, flow: IpFlow, why: str, now: float) -> None:
        to, _ = self._end(flow, now)
        self._warn(f"IP packets cannot reach node {quote(to)}: {why}", to, now)
        for packet in flow.undelivered():
            self.gateway.bounce(packet, now)

    def _end(self, flow: IpFlow, now: float) -> FlowKey:
        if flow.channel and not flow.channel.closed:
            flow.channel.abandon(_STOPPED, now)
        if flow.bond:
            flow.bond.close()
        key, number = self._places.pop(flow)
        del self.flows[key], self._by_socket[number]
        self._timers.remove(flow)
        return key

    # From the network to the device

    def _listen(self, start_s: float) -> None:
        request, daemon = Listen(IP_PORT, PAYLOAD_KIND), self._daemon_at(0)
        self.acceptor = IpAcceptor(daemon, request, self._load_algorithm, self._timeout_s, start_s)
        self.acceptor.outbox = self.outbox
        self._report_s = start_s

    def receive(self, train: Train, sender: Endpoint, now: float) -> None:
        if sender[0] == 0:
            self._run_acceptor(now, self.acceptor.receive, train, sender, now)
        elif flow := self._by_socket.get(sender[0]):
            try:
                flow.receive(train, sender, now)
                if flow.welcome and not flow.channel:
                    self.begin_flow(flow, now)
                    flow.poll(now)
            except OfcError as error:
                self._fail(flow, str(error), now)
            else:
                self._review(flow, now)

    def _run_acceptor(self, now: float, call: Callable[..., None], *arguments: object) -> None:
        try:
            call(*arguments)
        except OfcError as error:
            why = "the IP device receives nothing:"
            if isinstance(error, InputError):
                why = "the daemon refuses the IP device. Is it too old?"
            self._warn(f"{why} {error}", "", now)
            self._listen(now + REFRESH_S)
        if echoes := self.gateway.echoes:
            self.gateway.echoes = []
            self.send_packets(echoes, now)
        for event in self.acceptor.take_events():
            if isinstance(event, ChannelAccepted):
                self._accept(event)
            elif isinstance(event, ClientWarning):
                self._warn(event.text, event.code.name, now)

    def _accept(self, event: ChannelAccepted) -> None:
        channel, sender = event.channel, event.route.hops[0]
        with suppress(InputError):  # a node that the file lacks owns no address
            sender = self.network.node(sender)
        deliver, counters = partial(self.gateway.incoming, sender), self.gateway.counters
        channel.carrier = PacketReceiver(channel.payload_size, channel.subflows, deliver, counters)

    # Timers

    @property
    def deadline_s(self) -> float:
        return min(self.acceptor.deadline_s, self._timers.deadline_s)

    def poll(self, now: float) -> None:
        if now >= self.acceptor.deadline_s:
            if now >= self._report_s:
                self._report_s = now + REFRESH_S / 2
                self.gateway.poll(now)
                self.acceptor.request = structs.replace(
                    self.acceptor.request, device=self._state(now)
                )
            self._run_acceptor(now, self.acceptor.poll, now)
            for channel in self.acceptor.take_changed():
                channel.take_events()
        for flow in self._timers.take_due(now):
            self._poll_flow(flow, now)

    def _copy_problems(self) -> set[str]:
        return {
            f"node {quote(to)} is too old to discard copies, so redundant classes send it none."
            for (to, _), flow in self.flows.items()
            if (channel := flow.channel) and channel.takes_copies
            if channel.peer_takes_copies is False
        }

    def _state(self, now: float) -> DeviceState:
        """What `ofcd status` shows. It goes with each renewal of the port."""
        classifier, facts = self.gateway.classifier, self.facts
        counts = zip(classifier.rules, classifier.hits, strict=True)
        hits = [(rule.key(name), count) for (name, rule), count in counts if count]
        counters, hosts = dict(self.gateway.counters), self.gateway.talkers.busiest(now)
        allowed, refused = firewall.report() if (firewall := self.gateway.firewall) else ([], [])
        problems = [*facts.problems, *self._copy_problems()][:DEVICE_PROBLEMS]
        return DeviceState(facts.name, counters, hits, problems, hosts, allowed, refused)
