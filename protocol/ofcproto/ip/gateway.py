"""Decides where each packet from the device goes, and which packets from the network may enter."""

import bisect
import ipaddress
from collections import Counter
from collections.abc import Callable, Collection

from ofcproto.control.token_bucket import TokenBucket
from ofcproto.errors import PacketError
from ofcproto.ip import icmp
from ofcproto.ip.classifier import Classifier
from ofcproto.ip.headers import Headers, parse
from ofcproto.model.ip import UDP, address_of, number_of, span_of
from ofcproto.model.network import Network

_ANSWERS_PER_S = 20.0
ANSWER_BURST = 20.0


class _Owners:
    """Which node each address belongs to."""

    def __init__(self, network: Network) -> None:
        spans = []
        for node, options in network.node_options.items():
            subnets = list(options.subnets)
            subnets += [
                ipaddress.ip_network(address)
                for address in options.ips
                if not any(address in subnet for subnet in options.subnets)
            ]
            spans += [(span.start, span.stop, node) for span in map(span_of, subnets)]
        self._spans = [(0, 0, ""), *sorted(spans)]
        self._starts = [span[0] for span in self._spans]

    def of(self, address: int) -> str:
        _, stop, node = self._spans[bisect.bisect(self._starts, address) - 1]
        return node if address < stop else ""


class Gateway:
    """One node's checks and routing, for both directions. `write` gives the device a packet."""

    def __init__(
        self, network: Network, node: str, write: Callable[[bytes], None], now: float
    ) -> None:
        self.counters = Counter[str]()
        self.classifier = Classifier(network.match_rules)
        self.host_addresses: Collection[int] = ()
        """Those of all the host's interfaces, by which the daemon's packets are known."""
        self.on_loop: Callable[[int], None] = lambda destination: None
        """Called when the kernel has routed one of the daemon's own packets into the device."""
        self._node = node
        self._write = write
        self._answers = TokenBucket(_ANSWERS_PER_S, ANSWER_BURST, now)
        self.configure(network)

    def configure(self, network: Network) -> None:
        """Follow a changed file. A rule that is still there keeps its count."""
        hits = dict(zip(self.classifier.rules[::-1], self.classifier.hits[::-1], strict=True))
        if network.match_rules != self.classifier.rules:
            self.classifier = Classifier(network.match_rules)
            self.classifier.hits = [hits.pop(each, 0) for each in network.match_rules]
        self._owners = _Owners(network)
        self._listening = {
            (end.port, number_of(end.ip) if end.ip else None)
            for end, _ in map(network.ends, network.outgoing[self._node])
            if end
        }
        self._daemon_ports = {port for port, _ in self._listening}

    def outgoing(self, packet: bytes, now: float) -> tuple[str, str, Headers] | None:
        """A packet's far node, class and headers, or None if it goes no further."""
        try:
            headers = parse(packet)
        except PacketError:
            self.counters["malformed"] += 1
            return None
        if headers.protocol == UDP and self._is_daemon(headers.source, headers.source_port):
            self.counters["looped"] += 1
            self.on_loop(headers.destination)
            return None
        if (node := self._owners.of(headers.destination)) and node != self._node:
            self.counters["sent"] += 1
            return node, self.classifier.classify(headers), headers
        # The kernel greets every new interface with multicasts, which are nobody's mistake.
        if not address_of(headers.destination).is_multicast:
            self.counters["no_route"] += 1
            self._answer(packet, headers, now)
        return None

    def bounce(self, packet: bytes, now: float) -> None:
        """Answer a packet that `outgoing` has passed, but whose node cannot be reached."""
        self.counters["unreachable"] += 1
        self._answer(packet, parse(packet), now)

    def _answer(self, packet: bytes, headers: Headers, now: float) -> None:
        if self._answers.affordable(1, now) and (answer := icmp.unreachable(packet, headers)):
            self._answers.spend(1)
            self._write(answer)

    def incoming(self, sender: str, packet: bytes) -> None:
        """Give the device a packet from the node `sender`, if that node may send it."""
        try:
            headers = parse(packet)
        except PacketError:
            self.counters["malformed"] += 1
            return
        if sender == self._node or self._owners.of(headers.source) != sender:
            self.counters["wrong_source"] += 1
        elif self._owners.of(headers.destination) != self._node:
            self.counters["wrong_destination"] += 1
        elif headers.protocol == UDP and self._is_daemon(
            headers.destination, headers.destination_port
        ):
            # The daemon's answer would look like a loop, and take its address out of the routes.
            self.counters["looped"] += 1
        else:
            self.counters["received"] += 1
            self.classifier.note_incoming(headers)
            self._write(packet)

    def _is_daemon(self, address: int, port: int) -> bool:
        """Only the daemon can bind these, so no other program can have an address taken out of
        the routes. It binds every address unless the file gives one that the host has."""
        if port not in self._daemon_ports or address not in self.host_addresses:
            return False
        return any(
            port == own_port and (own == address or own not in self.host_addresses)
            for own_port, own in self._listening
        )
