"""`ofcd join`: makes this host's key, has the inviting daemon add it, and fetches the file."""

import secrets
import time
from datetime import UTC, datetime
from pathlib import Path

from ofcd.membership.asking import ask
from ofcd.membership.founding import finish_storing
from ofcd.membership.store import Store, signing_key_beside
from ofcd.new_files import creating
from ofcd.runtime.keys import node_key_beside, read_or_make
from ofcd.runtime.received import mark_beside, removed_beside
from ofcproto.crypto.keys import PRIVATE, public_key_of
from ofcproto.errors import InputError, RunError, quote
from ofcproto.membership.direct import Verdict
from ofcproto.membership.direct_client import Fetch, Join
from ofcproto.membership.history import key_id
from ofcproto.membership.signed import SignedFile
from ofcproto.membership.tokens import Token
from ofcproto.membership.vetting import VettedFile, vet
from ofcproto.model.nodes import placeholder_key

# The largest file takes about this long at 16 kbit/s.
_MAX_FETCH_S = 600.0
# For a fetch from a daemon that has not answered to the token.
_LAST_TRY_S = 2.0
_AGAIN = "Run the same command again."
_ELSEWHERE = "To join as another node, choose another folder with --out, or remove that key."


def join(token: Token, file: Path, timeout_s: float) -> tuple[str, VettedFile]:
    """Return this node's name and the file.

    The key is written first, since a token that has been spent on a lost key is worth nothing. A
    request may be granted long after it was sent, so only a refusal removes the key again.
    """
    store, key_path = Store(file), node_key_beside(file)
    reused = [
        path for path in (*store.paths, mark_beside(file)) if path != signing_key_beside(file)
    ]
    with creating(f"join {token.invitation.hex()}", file, [], reused) as new:
        private_key, *older_keys = read_or_make(key_path, PRIVATE)
        if older_keys:
            raise InputError(f"{key_path} holds the keys of a node that has run. {_ELSEWHERE}")
        public_key, is_new_key = public_key_of(private_key), key_path in new
        joined = None if file in new else finish_storing(store)
        if joined is None:
            new.discard(key_path)
            exchange = Join(token, public_key, secrets.token_bytes)
            try:
                ask(exchange, token.address, timeout_s, timeout_s)
            finally:
                if is_new_key and not exchange.may_have_joined:
                    new.add(key_path)
            joined = _collect(exchange, token, private_key, is_new_key, timeout_s)
        if (name := joined.members.get(public_key)) is None:
            raise RunError("this host was removed as it joined. Ask for a new token.")
        if not _was_spent_on(public_key, token, joined):
            raise InputError(
                f"{key_path} is the key of {quote(name)}, which is a member already, and not by "
                f"this token. {_ELSEWHERE}"
            )
        if file in new:
            # Left by an earlier node of this host, it would lift the new one's block.
            removed_beside(file).unlink(missing_ok=True)
            store.mark_received()
            store.write(joined)
    return name, joined


def _was_spent_on(public_key: bytes, token: Token, file: VettedFile) -> bool:
    """A daemon tells every member's key that it has joined, whatever the token."""
    if token.invitation in file.invited or file.version <= token.terms.version:
        return False
    invited = key_id(placeholder_key(token.invitation))
    retired = file.signed.history.retired
    return all(each.successor == key_id(public_key) for each in retired if each.key == invited)


def _collect(
    exchange: Join, token: Token, private_key: bytes, is_new_key: bool, timeout_s: float
) -> VettedFile:
    """Fetch the file, or say why the daemon has not let this host in."""
    at, expiry = token.address, format_moment(token.terms.expiry_s)
    match exchange.verdict:
        case Verdict.JOINED:
            if fetched := _fetch(token, private_key, timeout_s):
                return fetched
            raise RunError(
                f"this host has joined, but {at} did not send the file. {_AGAIN} If that fails "
                "too, copy the file from there to beside this host's key."
            )
        case Verdict.EXPIRED:
            raise InputError(f"the token expired at {expiry}. Ask for a new one.")
        case Verdict.USED:
            raise InputError(
                "the token has been used already, or was withdrawn. Ask for a new one."
            )
        case Verdict.FAILED:
            raise RunError(f"the daemon at {at} cannot add this host: {exchange.reason}")
        case Verdict.PENDING:
            raise RunError(f"the daemon at {at} has not added this host yet. See its log. {_AGAIN}")
    # An earlier try may have been granted, and the signing key taken off that host since.
    if not is_new_key and (fetched := _fetch(token, private_key, min(timeout_s, _LAST_TRY_S))):
        return fetched
    # Only the inviter's clock counts, but ours can explain its silence.
    if time.time() > token.terms.expiry_s:
        raise InputError(f"the token expired at {expiry}, and {at} is silent. Ask for a new one.")
    raise RunError(
        f"no daemon at {at} answers to this token. Check that it runs, that its UDP port is open, "
        f"and that it still has the signing key. {_AGAIN}"
    )


def _fetch(token: Token, private_key: bytes, timeout_s: float) -> VettedFile | None:
    exchange = Fetch(private_key, token.inviter_key, (0, b""), secrets.token_bytes, token.is_pinned)
    ask(exchange, token.address, timeout_s, _MAX_FETCH_S)
    if exchange.content is None:
        return None
    try:
        vetted = vet(SignedFile.parse(exchange.content))
        if not token.trusts(vetted.signing_key):
            raise InputError("it is not signed with the key that made the token.")
        return vetted
    except InputError as error:
        raise RunError(f"the file from {token.address} is refused: {error}") from None


def format_moment(unix_s: float) -> str:
    return f"{datetime.fromtimestamp(unix_s, UTC):%Y-%m-%d %H:%M:%S} UTC"
