"""Decides where each packet from the device goes, and which packets from the network may enter."""

from collections import Counter
from collections.abc import Callable, Iterable

from ofcproto.errors import PacketError
from ofcproto.ip import icmp, mss
from ofcproto.ip.classifier import Classifier
from ofcproto.ip.firewall import Firewall
from ofcproto.ip.headers import IP_AT, Headers, parse
from ofcproto.ip.routes import Owners, Prefixes, UdpEnd, users_of
from ofcproto.ip.sender import mtu_for
from ofcproto.ip.talkers import Talkers
from ofcproto.model.ip import (
    ECHO_PORT,
    IPV6_BIT,
    NOT_INTERNET,
    UDP,
    IpAddress,
    address_of,
    number_of,
)
from ofcproto.model.network import Network
from ofcproto.token_bucket import TokenBucket

_ANSWERS_PER_S = 20.0
ANSWER_BURST = 20.0
# Clients take their ports from here up, on Linux and on Windows.
_EPHEMERAL_PORT = 32_768
_LIMITED_BROADCAST = 0xFFFF_FFFF
_is_internet = Prefixes(dict.fromkeys(NOT_INTERNET, False), True).of


class Gateway:
    """One node's checks and routing, for both directions. `write` gives the device a packet."""

    def __init__(
        self, network: Network, node: str, write: Callable[[bytes], None], now: float
    ) -> None:
        self.counters = Counter[str]()
        self.classifier = Classifier(network.match_rules)
        self.talkers = Talkers(now)
        """The hosts on this side. At an exit, its users stand in for the internet's hosts."""
        self.firewall: Firewall | None = None
        self.is_exit = False
        """Whether the host is ready to be the exit that the file makes it, and its owner agrees."""
        self.echoes: list[bytes] = []
        """Answers to the exit's users, which the caller passes to `outgoing`."""
        self._host: set[int] = set()
        self._lacks_ipv6 = False
        self._now = now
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
        options = network.options(self._node)
        self._ips = set(map(number_of, options.device_ips))
        self._exit = options.internet_via if options.internet_via in network.nodes else ""
        self._users = set(users_of(network, self._node))
        if options.allow is None:
            self.firewall = None
        elif self.firewall:
            self.firewall.configure(options.allow)
        else:
            self.firewall = Firewall(options.allow, self._now)

    def poll(self, now: float) -> None:
        """Call this every few seconds."""
        self._now = now
        if self.firewall:
            self.firewall.poll(now)

    def locate_daemon(self, ends: Iterable[UdpEnd], host: Iterable[IpAddress]) -> None:
        """Take the daemon's sockets, and all of the host's addresses."""
        self._host = set(map(number_of, host))
        self._lacks_ipv6 = 0 < max(self._ips & self._host, default=0) < IPV6_BIT
        self._daemon_ends = {}
        for ip, port in ends:
            self._daemon_ends.setdefault(port, set()).update([number_of(ip)] if ip else self._host)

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
        node = self._owners.of(headers.destination) or self._exit_for(headers)
        if node and node != self._node:
            self.counters["sent"] += 1
            if self.is_exit and not self._owners.of(headers.source):
                self.talkers[headers.destination].received += len(packet) - IP_AT
            else:
                self.talkers[headers.source].sent += len(packet) - IP_AT
            if self.firewall and self._is_own(headers.source):
                self.firewall.note_outgoing(packet, headers)
            traffic_class = self.classifier.classify(headers)
            return node, traffic_class, mss.clamp(packet, headers, self._mtu), headers
        # The kernel greets every new interface with multicasts, which are nobody's mistake.
        if not address_of(headers.destination).is_multicast:
            self.counters["no_route"] += 1
            self._answer(packet, headers, now)
        return None

    def host_of(self, headers: Headers) -> int:
        """Whose share a packet counts against: the end that is on a LAN, or else the client."""
        source, destination, _, source_port, destination_port = headers[:5]
        is_from_lan = self._owners.subnet_of(source) is not None
        if is_from_lan != (self._owners.subnet_of(destination) is not None):
            return source if is_from_lan else destination
        if min(source_port, destination_port) >= _EPHEMERAL_PORT or source_port == destination_port:
            return source ^ destination  # either may be the client, so each pair has a share
        return source if source_port > destination_port else destination

    def _exit_for(self, headers: Headers) -> str:
        """The exit would refuse a source that is not this node's, so its sender is told here."""
        is_ours = self._owners.of(headers.source) == self._node
        return self._exit if is_ours and _is_internet(headers.destination) else ""

    def _is_own(self, address: int) -> bool:
        """Whether `allow` guards the address. It does not guard what lies beyond an exit."""
        return address in self._host or self._owners.of(address) == self._node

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
        caller, owner = self._owners.of(headers.source), self._owners.of(headers.destination)
        if sender == self._node or (
            caller != sender and (caller or not self._is_from_internet(sender, packet, headers))
        ):
            self.counters["wrong_source"] += 1
        elif owner != self._node and (
            owner or not (self._serves(sender) and _is_internet(headers.destination))
        ):
            self.counters["wrong_destination"] += 1
        elif self._lacks_ipv6 and not owner and headers.destination >= IPV6_BIT:
            # The kernel would drop it in silence, and the caller be slow to try IPv4.
            self.counters["no_route"] += 1
            self.echoes += filter(None, [icmp.unreachable(packet, headers)])
        elif headers.protocol == UDP and self._is_daemon(
            headers.destination, headers.destination_port
        ):
            # The daemon's packets never take the device, so its answer would go round it.
            self.counters["looped"] += 1
        elif headers.destination_port == ECHO_PORT and self._is_probe(sender, headers):
            if self.is_exit:
                self.echoes.append(_reversed(packet, headers))
        elif (
            self.firewall
            and self._is_own(headers.destination)
            and not self.firewall.admits(caller, packet, headers)
        ):
            self.counters["refused"] += 1
        else:
            self.counters["received"] += 1
            if owner:
                self.talkers[headers.destination].received += len(packet) - IP_AT
            else:
                self.talkers[headers.source].sent += len(packet) - IP_AT
            self.classifier.note_incoming(headers)
            self._write(mss.clamp(packet, headers, self._mtu))

    def _is_from_internet(self, sender: str, packet: bytes, headers: Headers) -> bool:
        """A router beyond the exit may report an error from a private address."""
        is_public = _is_internet(headers.source) and headers.source not in self._host
        return sender == self._exit and (is_public or bool(icmp.quoted(packet, headers)))

    def _serves(self, sender: str) -> bool:
        return self.is_exit and sender in self._users

    def _is_probe(self, sender: str, headers: Headers) -> bool:
        is_for_us = headers.protocol == UDP and headers.destination in self._ips
        return is_for_us and sender in self._users

    def _is_daemon(self, address: int, port: int) -> bool:
        return address in self._daemon_ends.get(port, ())


def _reversed(packet: bytes, headers: Headers) -> bytes:
    """A UDP packet with its ends exchanged, which changes neither of its checksums."""
    changed = bytearray(packet)
    addresses = (IP_AT + 8, 16) if headers.source >= IPV6_BIT else (IP_AT + 12, 4)
    for at, size in (addresses, (headers.transport_at, 2)):
        changed[at : at + 2 * size] = packet[at + size : at + 2 * size] + packet[at : at + size]
    return bytes(changed)
