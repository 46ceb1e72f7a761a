"""The asking side of direct requests. Each exchange is given packets and the time."""

import hmac
import math
from collections.abc import Callable

from ofcproto.crypto.keys import public_key_of
from ofcproto.errors import PacketError
from ofcproto.membership import direct, messages
from ofcproto.membership.direct import Credential, KeyQuery, Request, Verdict
from ofcproto.membership.download import Download
from ofcproto.membership.messages import Chunk
from ofcproto.membership.signed import Rank
from ofcproto.membership.tokens import Token
from ofcproto.names import printable

_JOIN_GAP_S = 0.25
# Requests whose replies may still come.
_MAX_OPEN = 64


class Exchange:
    """Sends requests until it `is_done`. The caller sends and empties `outbox`."""

    def __init__(self, credential: Credential, entropy: Callable[[int], bytes]) -> None:
        self.outbox: list[bytes] = []
        self.is_done = False
        self.deadline_s = -math.inf
        self.heard_s = -math.inf
        """When the last authentic reply came."""
        self._credential = credential
        self._entropy = entropy
        self._open: dict[bytes, Request] = {}

    def poll(self, now: float) -> None:
        raise NotImplementedError

    def receive(self, packet: bytes, now: float) -> None:
        """Raise PacketError for anything but an authentic reply."""
        if (request := self._open.get(direct.reference_of(packet))) is None:
            raise PacketError("unauthentic")
        payload = request.open_reply(packet)
        del self._open[request.reference]
        self._on_reply(payload, now)
        self.heard_s = now

    def _on_reply(self, payload: bytes, now: float) -> None:
        raise NotImplementedError

    def _ask(self, payload: bytes) -> None:
        request = Request(self._credential, payload, self._entropy(32))
        self._open[request.reference] = request
        if len(self._open) > _MAX_OPEN:
            del self._open[next(iter(self._open))]
        self.outbox.append(request.packet)


class Join(Exchange):
    """Asks the inviting daemon to put a public key in the place of an invitation."""

    def __init__(self, token: Token, public_key: bytes, entropy: Callable[[int], bytes]) -> None:
        super().__init__(direct.token_credential(token.invitation, token.secret), entropy)
        self.verdict: Verdict | None = None
        self.reason = ""
        self._was_pending = False
        self._public_key = public_key

    @property
    def may_have_joined(self) -> bool:
        """Whether the daemon has the key, or could still take it from a request that was sent."""
        if self.verdict is Verdict.EXPIRED:
            return self._was_pending
        return self.verdict is not Verdict.USED and self.deadline_s > -math.inf

    def poll(self, now: float) -> None:
        self.deadline_s = now + _JOIN_GAP_S
        self._ask(self._public_key)

    def _on_reply(self, payload: bytes, now: float) -> None:
        if not payload or payload[0] > max(Verdict):
            raise PacketError
        self.verdict = Verdict(payload[0])
        self.reason = printable(payload[1:].decode(errors="replace"))
        self.is_done = self.verdict is not Verdict.PENDING
        self._was_pending |= not self.is_done


class Fetch(Exchange):
    """Fetches a daemon's file, unless its rank is no higher than `held`.

    A daemon that is silent is asked whether it has a new key, unless `their_key` is all that
    vouches for the file. The caller checks the file's signature.
    """

    def __init__(
        self,
        private_key: bytes,
        their_key: bytes,
        held: Rank,
        entropy: Callable[[int], bytes],
        follows_key: bool = True,
    ) -> None:
        self._private_key, self._public_key = private_key, public_key_of(private_key)
        super().__init__(self._credential_for(their_key), entropy)
        self.content: bytes | None = None
        self._held = held
        self._download = Download(held)
        self._follows_key = follows_key
        self._is_unanswered = False
        self._queries: dict[bytes, KeyQuery] = {}

    def _credential_for(self, their_key: bytes) -> Credential:
        own_id = direct.member_id(self._public_key)
        return direct.member_credential(own_id, self._private_key, their_key)

    def poll(self, now: float) -> None:
        if offsets := self._download.due(now):
            if self._is_unanswered and self._follows_key:
                query = KeyQuery(self._public_key, self._entropy(32))
                self._queries[query.reference] = query
                self.outbox.append(query.packet)
            self._is_unanswered = True
        for offset in offsets:
            self._ask(offset.to_bytes(4))
        self.deadline_s = self._download.deadline_s

    def receive(self, packet: bytes, now: float) -> None:
        if (query := self._queries.get(direct.reference_of(packet))) is None:
            super().receive(packet, now)
            self._is_unanswered = False
            return
        credential = self._credential_for(query.open_reply(packet))
        self._queries.clear()
        if credential != self._credential:
            self._credential, self._download = credential, Download(self._held)
            self._is_unanswered, self.deadline_s = False, now

    def _on_reply(self, payload: bytes, now: float) -> None:
        if not isinstance(chunk := messages.decode(payload), Chunk):
            raise PacketError
        if chunk.rank <= self._held:
            self.is_done = True
            return
        if chunk.rank > self._download.rank:  # the first reply, or the file has just changed
            self._download = Download(chunk.rank)
        if chunk.rank == self._download.rank:
            self._download.add(chunk, now)
        self.content, self.deadline_s = self._download.content, now
        self.is_done = self.content is not None


class RemovalCheck(Exchange):
    """Asks a daemon whether this node has been removed. It is done only if so."""

    def __init__(self, private_key: bytes, their_key: bytes, salt: bytes) -> None:
        super().__init__(Credential(direct.REMOVAL_QUERY, salt, b""), bytes)
        self._query = direct.removal_query(public_key_of(private_key), their_key, salt)
        self._notice = direct.removal_notice(salt, private_key, their_key)

    def poll(self, now: float) -> None:
        self.deadline_s = math.inf
        self.outbox.append(self._query)

    def receive(self, packet: bytes, now: float) -> None:
        if not hmac.compare_digest(packet, self._notice):
            raise PacketError("unauthentic")
        self.is_done, self.heard_s = True, now
