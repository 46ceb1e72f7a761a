"""Decides where each packet from the device goes, and which packets from the network may enter."""

from collections import Counter
from collections.abc import Callable, Iterable

from ofcproto.errors import PacketError
from ofcproto.ip import icmp, mss
from ofcproto.ip.classifier import Classifier
from ofcproto.ip.headers import Headers, parse
from ofcproto.ip.routes import Owners, UdpEnd
from ofcproto.ip.sender import mtu_for
from ofcproto.model.ip import UDP, IpAddress, address_of, number_of
from ofcproto.model.network import Network
from ofcproto.token_bucket import TokenBucket

_ANSWERS_PER_S = 20.0
ANSWER_BURST = 20.0
_LIMITED_BROADCAST = 0xFFFF_FFFF


class Gateway:
    """One node's checks and routing, for both directions. `write` gives the device a packet."""

    def __init__(
        self, network: Network, node: str, write: Callable[[bytes], None], now: float
    ) -> None:
        self.counters = Counter[str]()
        self.classifier = Classifier(network.match_rules)
        self._daemon_ends: dict[int, set[int]] = {}
        """The addresses at which the daemon holds each port."""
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
        self._owners = Owners(network)
        self._mtu = mtu_for(network.packet_size)

    def locate_daemon(self, ends: Iterable[UdpEnd], host: Iterable[IpAddress]) -> None:
        """Take the daemon's sockets, and all of the host's addresses."""
        everywhere = set(map(number_of, host))
        self._daemon_ends = {}
        for ip, port in ends:
            self._daemon_ends.setdefault(port, set()).update([number_of(ip)] if ip else everywhere)

    def outgoing(self, packet: bytes, now: float) -> tuple[str, str, bytes, Headers] | None:
        """The far node, the class, and the packet with its headers. None if it goes no further."""
        try:
            headers = parse(packet)
        except PacketError:
            self.counters["malformed"] += 1
            return None
        if headers.protocol == UDP and self._is_daemon(headers.source, headers.source_port):
            self.counters["looped"] += 1
            return None
        if (node := self._owners.of(headers.destination)) and node != self._node:
            self.counters["sent"] += 1
            traffic_class = self.classifier.classify(headers)
            return node, traffic_class, mss.clamp(packet, headers, self._mtu), headers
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
        if self._is_broadcast(headers.source) or self._is_broadcast(headers.destination):
            return
        if self._answers.affordable(1, now) and (answer := icmp.unreachable(packet, headers)):
            self._answers.spend(1)
            self._write(answer)

    def _is_broadcast(self, address: int) -> bool:
        if (subnet := self._owners.subnet_of(address)) and subnet.version == 4:
            return subnet.num_addresses > 2 and address == int(subnet.broadcast_address)
        return address == _LIMITED_BROADCAST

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
            # The daemon's packets never take the device, so its answer would go round it.
            self.counters["looped"] += 1
        else:
            self.counters["received"] += 1
            self.classifier.note_incoming(headers)
            self._write(mss.clamp(packet, headers, self._mtu))

    def _is_daemon(self, address: int, port: int) -> bool:
        return address in self._daemon_ends.get(port, ())
