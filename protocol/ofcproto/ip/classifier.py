"""Puts IP packets into classes by the file's `match` rules. The first rule that fits wins.

A port or a subnet may be at either end of a packet, so both directions of a connection fit the
same rule. Replies seldom carry their request's DSCP, so that is remembered for them.
"""

from collections import OrderedDict
from collections.abc import Sequence
from functools import lru_cache
from typing import TypeVar

from ofcproto.ip.headers import Headers
from ofcproto.model.ip import MatchRule

K = TypeVar("K")
V = TypeVar("V")

# The size of each table of recent connections or fragments.
REMEMBERED = 8192


def _remember(table: OrderedDict[K, V], key: K, value: V) -> None:
    table[key] = value
    table.move_to_end(key)
    if len(table) > REMEMBERED:
        table.popitem(last=False)


class Classifier:
    """Finds each outgoing packet's rule, and counts each rule's hits."""

    def __init__(self, rules: Sequence[tuple[str, MatchRule]]) -> None:
        self.rules = rules
        """Each with its class."""
        self.hits = [0] * len(rules)
        self._dscps = {dscp for _, rule in rules for dscp in rule.dscps} - {0}
        self._reply_dscps: OrderedDict[tuple[int, ...], int] = OrderedDict()
        self._fragments: OrderedDict[tuple[int, ...], int | None] = OrderedDict()
        self._find = lru_cache(REMEMBERED)(self._search)

    def note_incoming(self, headers: Headers) -> None:
        if self._dscps and headers.transport_at:
            source, to, protocol, source_port, port, dscp = headers[:6]
            reply = to, source, protocol, port, source_port
            if dscp in self._dscps:
                _remember(self._reply_dscps, reply, dscp)
            else:
                self._reply_dscps.pop(reply, None)

    def classify(self, headers: Headers) -> str:
        """The packet's class, or "" if no rule fits."""
        if not self.rules:
            return ""
        connection = headers[:5]
        index = self._find(*connection, headers.dscp or self._reply_dscps.get(connection, 0))
        if headers.fragment_id is not None:
            # Only the first fragment has the ports.
            whole = headers.source, headers.destination, headers.fragment_id
            if headers.transport_at:
                _remember(self._fragments, whole, index)
            else:
                index = self._fragments.get(whole, index)
        if index is None:
            return ""
        self.hits[index] += 1
        return self.rules[index][0]

    def _search(self, *headers: int) -> int | None:
        return next((at for at, (_, rule) in enumerate(self.rules) if rule.fits(*headers)), None)
