"""Applies a node's `allow` to packets from the network. Replies and related ICMP pass too.

A connection is known by its headers as they arrive: source, destination, protocol and ports. The
tables are apart, so that no flood of short or incoming connections pushes out a long one of ours.
"""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

from ofcproto.ip import icmp
from ofcproto.ip.headers import Headers
from ofcproto.model.ip import ICMP, ICMPV6, TCP, AllowRule, MatchRule, address_of

Key = tuple[int, ...]

# A table keeps at least this many connections, and at most twice as many.
TRACKED = 16_384
# What is silent for this long may be forgotten, unless it is open TCP. RFC 4787 asks as much.
IDLE_S = 120.0
REFUSALS_KEPT = 16
# The most rules that a file may have must fit in one message.
_TEXT_CHARACTERS = 120
_FIN_OR_RST, _SYN, _ACK = 0x05, 0x02, 0x10


class _Recent:
    """A set that forgets whatever has not been added since the last `age` but one."""

    def __init__(self) -> None:
        self._new: set[Key] = set()
        self._old: set[Key] = set()

    def __contains__(self, key: Key) -> bool:
        return key in self._new or key in self._old

    def add(self, key: Key) -> None:
        self._new.add(key)
        if len(self._new) >= TRACKED:
            self.age()

    def discard(self, key: Key) -> None:
        self._new.discard(key)
        self._old.discard(key)

    def age(self) -> None:
        self._new, self._old = set(), self._new


class Firewall:
    """Tracks connections, and counts each rule's packets and those that are refused."""

    def __init__(self, rules: Sequence[AllowRule], now: float) -> None:
        self.hits = Counter[str]()
        """By the text of each rule."""
        self.refusals = Counter[str]()
        """The latest kinds of packet that were refused."""
        self._open = _Recent()
        """TCP connections that this side has opened."""
        self._brief = _Recent()
        """All else that it has begun, and its TCP while that opens or closes."""
        self._admitted = _Recent()
        """What others have opened. Each of its packets needs a rule, so one that goes ends it."""
        self._fragments = _Recent()
        self._age_s = now + IDLE_S
        self.configure(rules)

    def configure(self, rules: Sequence[AllowRule]) -> None:
        self._rules = rules
        self._find = lru_cache(TRACKED)(self._search)

    def poll(self, now: float) -> None:
        if now >= self._age_s:
            self._age_s = now + IDLE_S
            for table in (self._brief, self._admitted, self._fragments):
                table.age()

    def report(self) -> tuple[list[tuple[str, int]], list[tuple[str, int]]]:
        """The packets of each rule, and of each refusal with the latest first."""
        allowed = [(text[:_TEXT_CHARACTERS], self.hits[text]) for text in map(str, self._rules)]
        return allowed, list(reversed(self.refusals.items()))

    def note_outgoing(self, packet: bytes, headers: Headers) -> None:
        source, to, protocol, source_port, port = headers[:5]
        if protocol in (ICMP, ICMPV6):
            if (number := icmp.echo_id(packet, headers, is_reply=False)) is not None:
                self._brief.add((to, source, protocol, number, 0))
        elif headers.transport_at:
            key, flags = (to, source, protocol, port, source_port), _tcp_flags(packet, headers)
            if flags & (_SYN | _ACK) == _SYN:
                self._admitted.discard(key)
                self._brief.add(key)
            elif key in self._admitted:
                self._admitted.add(key)
            else:
                self._track(key, flags)

    def _track(self, key: Key, flags: int) -> None:
        # TCP that is in neither table was open before this process started.
        is_open = flags & _SYN or key in self._open or key not in self._brief
        if key[2] == TCP and is_open and not flags & _FIN_OR_RST:
            self._open.add(key)
        else:
            self._open.discard(key)
            self._brief.add(key)

    def admits(self, caller: str, packet: bytes, headers: Headers) -> bool:
        """`caller` is the node that has the packet's source. The internet, as "", fits no rule."""
        if headers.fragment_id is None:
            return self._admits(caller, packet, headers)
        # Only the first fragment has the ports.
        whole = *headers[:3], headers.fragment_id
        if not headers.transport_at:
            return whole in self._fragments
        is_admitted = self._admits(caller, packet, headers)
        (self._fragments.add if is_admitted else self._fragments.discard)(whole)
        return is_admitted

    def _admits(self, caller: str, packet: bytes, headers: Headers) -> bool:
        source, to, protocol, _, port = key = headers[:5]
        flags = _tcp_flags(packet, headers)
        if protocol in (ICMP, ICMPV6):
            if self._is_related(packet, headers):
                return True
        elif (key in self._open or key in self._brief) and flags & (_SYN | _ACK) != _SYN:
            self._track(key, flags)
            return True
        if caller and (rule := self._find(caller, source, to, protocol, port, headers.dscp)):
            self.hits[rule] += 1
            self._admitted.add(key)
            return True
        self._note_refusal(caller, headers)
        return False

    def _is_related(self, packet: bytes, headers: Headers) -> bool:
        if (number := icmp.echo_id(packet, headers, is_reply=True)) is not None:
            return (*headers[:3], number, 0) in self._brief
        if not (quoted := icmp.quoted(packet, headers)) or quoted[0] != headers.destination:
            return False
        source, to, protocol, source_port, port = quoted
        key = to, source, protocol, port, source_port
        return key in self._open or key in self._brief or key in self._admitted

    def _search(
        self, caller: str, source: int, to: int, protocol: int, port: int, dscp: int
    ) -> str:
        for rule in self._rules:
            is_named = not rule.callers or caller in rule.callers
            if is_named and rule.match.fits(source, to, protocol, port, port, dscp):
                return str(rule)
        return ""

    def _note_refusal(self, caller: str, headers: Headers) -> None:
        port, protocol = headers.destination_port, headers.protocol
        ports = (range(port, port + 1),) if port else ()
        what = MatchRule((ICMP if protocol == ICMPV6 else protocol,), ports)
        text = f"from {caller or 'the internet'} to {address_of(headers.destination)}, {what}"
        self.refusals[text] = self.refusals.pop(text, 0) + 1
        if len(self.refusals) > REFUSALS_KEPT:
            del self.refusals[next(iter(self.refusals))]


def _tcp_flags(packet: bytes, headers: Headers) -> int:
    at = headers.transport_at + 13
    return packet[at] if headers.protocol == TCP and at < len(packet) else 0
