"""The answering side of direct requests. Whoever has no token and is no member gets no answer."""

import secrets
from collections.abc import Callable
from typing import NamedTuple

from ofcproto.control.token_bucket import TokenBucket
from ofcproto.crypto.keys import KEY_BYTES
from ofcproto.errors import PacketError
from ofcproto.membership import direct
from ofcproto.membership.direct import Credential, OpenedRequest, Verdict
from ofcproto.membership.messages import CHUNK_BYTES, FETCH, JOIN, Chunk
from ofcproto.membership.tokens import Issuer, Terms
from ofcproto.membership.vetting import VettedFile

# Only a request with a known id costs more than a hash. These bound what replaying one can cost,
# and still let the largest file through in five seconds.
_REQUESTS_PER_S = 200.0
_BURST = 100.0


class Claim(NamedTuple):
    """A newcomer's wish to take an invitation's place."""

    invitation: bytes
    public_key: bytes


class DirectServer:
    """Answers direct requests from the file that it is given.

    The caller takes each of `claims`, makes a file that grants it, and then calls `settle`.
    """

    def __init__(self, unix_time: Callable[[], float], now: float) -> None:
        self.claims: dict[bytes, Claim] = {}
        """By invitation, so that the first to claim one gets it."""
        self._unix_time = unix_time
        self._budget = TokenBucket(_REQUESTS_PER_S, _BURST, now)
        self._failures: dict[Claim, str] = {}
        self._members: dict[bytes, bytes] = {}

    def configure(self, file: VettedFile, private_key: bytes, issuer: Issuer | None) -> None:
        """`issuer` is None on a host that does not have the signing key."""
        self._file, self._private_key, self._issuer = file, private_key, issuer
        self._members = {direct.member_id(key): key for key in file.members}

    def settle(self, claim: Claim, failure: str) -> None:
        del self.claims[claim.invitation]
        self._failures = {claim: failure} if failure else {}

    def answer(self, packet: bytes, now: float) -> bytes:
        """The reply, or PacketError."""
        credential = self._credential(*direct.claimed_by(packet), now)
        request = OpenedRequest(packet, credential)
        if credential.kind == JOIN:
            claim = Claim(credential.id, request.payload[:KEY_BYTES])
            reason = self._failures.pop(claim, "")
            verdict = Verdict.FAILED if reason else self._judge(claim)
            payload = bytes([verdict]) + reason.encode(errors="replace")[:CHUNK_BYTES]
        else:
            payload = Chunk.of(self._file.signed, int.from_bytes(request.payload[:4])).encode()
        return request.reply(payload, secrets.token_bytes(32))

    def _credential(self, kind: int, claimed_id: bytes, now: float) -> Credential:
        if kind == FETCH and (key := self._members.get(claimed_id)):
            self._spend(now)
            return direct.member_credential(claimed_id, self._private_key, key)
        if kind == JOIN and self._issuer and self._issuer.has_issued(claimed_id):
            self._spend(now)
            return direct.token_credential(claimed_id, self._issuer.secret(claimed_id))
        raise PacketError("stranger")

    def _spend(self, now: float) -> None:
        if not self._budget.take(1.0, 1, now):
            raise PacketError("stranger")

    def _judge(self, claim: Claim) -> Verdict:
        terms = Terms.of(claim.invitation)
        if claim.public_key in self._file.members:  # an earlier reply may have been lost
            return Verdict.JOINED
        if terms.version > self._file.version:  # `ofcd invite` has only just written it
            return Verdict.PENDING
        if claim.invitation not in self._file.invited:
            return Verdict.USED
        if self._unix_time() >= terms.expiry_s:
            return Verdict.EXPIRED
        self.claims.setdefault(claim.invitation, claim)
        return Verdict.PENDING
