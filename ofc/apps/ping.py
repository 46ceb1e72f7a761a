"""Asks every node on a path for its price, and times the answers."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ofcd.runtime.query import DaemonQuery
from ofcproto.errors import InputError, RunError, quote
from ofcproto.model.hops import link_labels
from ofcproto.names import printable
from ofcproto.wire.messages import Ping, Pong, Refusal
from ofcproto.wire.packets import Reading


@dataclass
class Round:
    """One ping. `hops` is empty if the local daemon did not answer."""

    hops: tuple[str, ...] = ()
    answers: dict[int, tuple[Reading, float]] = field(default_factory=dict)
    """By index in `hops`: what the node said, and the round trip to it in seconds."""
    avoided: tuple[str, ...] = ()
    """The links at which shorter paths failed."""
    note: str = ""
    """Why the path is not a direct link."""

    @property
    def rtt_s(self) -> float | None:
        last = self.answers.get(len(self.hops) - 1)
        return last[1] if last else None

    @property
    def failure(self) -> str:
        """The best guess at why the last node did not answer."""
        furthest = max(self.answers)
        return printable(self.answers[furthest][0].error) or (
            f"no answer from node {quote(self.hops[furthest + 1].partition(':')[0])}. "
            "Is ofcd running there, with the same addresses and key?"
        )


def ping(query: DaemonQuery, to: str, hops: Sequence[str], timeout_s: float) -> Round:
    """Unless `hops` are given, the daemon tries another path when a link is down."""
    path, result = _trace(query, to, hops, timeout_s)
    if result.avoided and result.rtt_s is not None:
        # The times include the search for this path.
        again = _trace(query, to, path, timeout_s)[1]
        return replace(again, avoided=result.avoided, note=result.note)
    return result


def _trace(
    query: DaemonQuery, to: str, hops: Sequence[str], timeout_s: float
) -> tuple[Sequence[str], Round]:
    """The first path on which every node answers, or else the last that was tried."""
    request = Ping(secrets.randbits(32), to, tuple(hops))
    rounds: dict[Sequence[str], Round] = {}
    failed: list[str] = []
    for reply, took_s in query.ask(request, timeout_s):
        if isinstance(reply, Refusal):
            raise (InputError if reply.code == "bad_request" else RunError)(printable(reply.text))
        if not (isinstance(reply, Pong) and reply.number == request.number):
            continue
        path, reading = reply.hops, reply.reading
        if reading.index >= len(path):
            continue
        result = rounds.setdefault(path, Round(tuple(map(printable, path)), avoided=tuple(failed)))
        result.note = printable(reply.note)
        result.answers.setdefault(reading.index, (reading, took_s))
        if len(result.answers) == len(path):
            return path, result
        if reading.error:
            failed += link_labels(result.hops)[reading.index : reading.index + 1]
    return next(reversed(rounds.items()), ((), Round()))
