"""Asks every node on a path for its price, and times the answers."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field

from ofcd.runtime.query import DaemonQuery
from ofcproto.errors import InputError, RunError, quote
from ofcproto.names import printable
from ofcproto.wire.messages import Ping, Pong, Refusal
from ofcproto.wire.packets import Reading


@dataclass
class Round:
    """One ping. `hops` is empty if the local daemon did not answer."""

    hops: tuple[str, ...] = ()
    answers: dict[int, tuple[Reading, float]] = field(default_factory=dict)
    """By index in `hops`: what the node said, and the round trip to it in seconds."""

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
    request, result = Ping(secrets.randbits(32), to, tuple(hops)), Round()
    for reply, took_s in query.ask(request, timeout_s):
        if isinstance(reply, Refusal):
            raise (InputError if reply.code == "bad_request" else RunError)(printable(reply.text))
        if isinstance(reply, Pong) and reply.number == request.number:
            if reply.reading.index < len(reply.hops):
                result.hops = tuple(map(printable, reply.hops))
                result.answers.setdefault(reply.reading.index, (reply.reading, took_s))
            if len(result.answers) == len(result.hops):
                break
    return result
