"""The answering side of direct requests. Whoever has no token and is no member gets no answer."""

import secrets
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from ofcproto.crypto.keys import KEY_BYTES, public_key_of
from ofcproto.errors import PacketError
from ofcproto.membership import direct
from ofcproto.membership.direct import KEY_QUERY, Credential, OpenedRequest, Verdict
from ofcproto.membership.history import key_id
from ofcproto.membership.messages import CHUNK_BYTES, FETCH, JOIN, Chunk
from ofcproto.membership.tokens import Issuer, Terms
from ofcproto.membership.vetting import VettedFile
from ofcproto.token_bucket import TokenBucket

# A reply costs two X25519 operations. These bound what one asker can cost, and still let the
# largest file through in five seconds.
_REQUESTS_PER_S = 200.0
_BURST = 100.0
# Of each asker's requests, to know a replayed one by. A fetch of 250 kB fits.
_REMEMBERED = 256


class Claim(NamedTuple):
    """A newcomer's wish to take an invitation's place."""

    invitation: bytes
    public_key: bytes


class _Asker(NamedTuple):
    """The holder of a token or of a member's key."""

    budget: TokenBucket
    references: deque[bytes]


class DirectServer:
    """Answers direct requests from the file that it is given.

    The caller takes each of `claims`, makes a file that grants it, and then calls `settle`.
    """

    def __init__(self, unix_time: Callable[[], float], now: float) -> None:
        self.claims: dict[bytes, Claim] = {}
        """By invitation, so that the first to claim one gets it."""
        self._unix_time = unix_time
        self._askers: dict[bytes, _Asker] = {}
        self._replay_budget = TokenBucket(_REQUESTS_PER_S, _BURST, now)
        self._failures: dict[Claim, str] = {}
        self._members: dict[bytes, bytes] = {}
        self._member_credentials: dict[bytes, list[Credential]] = {}

    def configure(
        self,
        file: VettedFile,
        private_key: bytes,
        issuer: Issuer | None,
        held_keys: Sequence[bytes] = (),
    ) -> None:
        """`issuer` is None on a host that does not have the signing key.

        An asker may know this node by any of `held_keys`, which are private keys too.
        """
        self._file, self._issuer = file, issuer
        self._private_keys = list(dict.fromkeys([private_key, *held_keys]))
        self._public_key = public_key_of(private_key)
        self._members = {direct.member_id(key): key for key in file.members}
        self._member_credentials = {}

    def settle(self, claim: Claim, failure: str) -> None:
        del self.claims[claim.invitation]
        self._failures = {claim: failure} if failure else {}

    def answer(self, packet: bytes, now: float) -> bytes:
        """The reply, or PacketError."""
        kind, claimed_id = direct.claimed_by(packet)
        if kind == KEY_QUERY and (key := self._members.get(claimed_id)):
            return direct.answer_key_query(packet, key, self._public_key, secrets.token_bytes(32))
        if kind == direct.REMOVAL_QUERY:
            return self._confirm_removal(packet, claimed_id, now)
        request = _open(packet, self._credentials(kind, claimed_id))
        self._spend(claimed_id, request.reference, now)
        if kind == JOIN:
            claim = Claim(claimed_id, request.payload[:KEY_BYTES])
            reason = self._failures.pop(claim, "") or self._fault_of(claim)
            verdict = Verdict.FAILED if reason else self._judge(claim)
            payload = bytes([verdict]) + reason.encode(errors="replace")[:CHUNK_BYTES]
        else:
            payload = Chunk.of(self._file.signed, int.from_bytes(request.payload[:4])).encode()
        return request.reply(payload, secrets.token_bytes(32))

    def _confirm_removal(self, packet: bytes, salt: bytes, now: float) -> bytes:
        key = direct.asker_of(packet, self._public_key)
        removed = {each.key for each in self._file.signed.history.retired if not each.successor}
        is_removed = key_id(key) in removed and key not in self._file.members
        if not (is_removed and self._replay_budget.take(1.0, 1, now)):
            raise PacketError("stranger")
        return direct.removal_notice(salt, self._private_keys[0], key)

    def _credentials(self, kind: int, claimed_id: bytes) -> list[Credential]:
        """What a request with this id may have been made with. A forged one costs no X25519."""
        if kind == FETCH and (key := self._members.get(claimed_id)):
            if claimed_id not in self._member_credentials:
                self._member_credentials[claimed_id] = [
                    direct.member_credential(claimed_id, own, key) for own in self._private_keys
                ]
            return self._member_credentials[claimed_id]
        if kind == JOIN and self._issuer and self._issuer.has_issued(claimed_id):
            return [direct.token_credential(claimed_id, self._issuer.secret(claimed_id))]
        raise PacketError("stranger")

    def _spend(self, asker_id: bytes, reference: bytes, now: float) -> None:
        """Each asker has its own budget, and replays share one, so none can spend another's."""
        if asker_id not in self._askers:
            budget = TokenBucket(_REQUESTS_PER_S, _BURST, now)
            self._askers[asker_id] = _Asker(budget, deque(maxlen=_REMEMBERED))
        asker = self._askers[asker_id]
        is_replay = reference in asker.references
        if not (self._replay_budget if is_replay else asker.budget).take(1.0, 1, now):
            raise PacketError("stranger")
        if not is_replay:
            asker.references.append(reference)

    def _fault_of(self, claim: Claim) -> str:
        """A key may have been retired because it was stolen."""
        key = claim.public_key
        if claim.invitation not in self._file.invited or key in self._file.members:
            return ""
        if key_id(key) not in {each.key for each in self._file.signed.history.retired}:
            return ""
        return "its key has been removed from the network. Delete its .node.key, and join again."

    def _judge(self, claim: Claim) -> Verdict:
        terms = Terms.of(claim.invitation)
        if claim.public_key in self._file.members:  # an earlier reply may have been lost
            return Verdict.JOINED
        if terms.version > self._file.version:  # `ofcd invite` has only just written it
            return Verdict.PENDING
        if claim.invitation not in self._file.invited:
            return Verdict.USED
        # A claim that came in time is granted, however long that takes.
        if self._unix_time() >= terms.expiry_s and self.claims.get(claim.invitation) != claim:
            return Verdict.EXPIRED
        self.claims.setdefault(claim.invitation, claim)
        return Verdict.PENDING


def _open(packet: bytes, credentials: list[Credential]) -> OpenedRequest:
    for credential in credentials:
        with suppress(PacketError):
            return OpenedRequest(packet, credential)
    raise PacketError("unauthentic")
