"""`ofcd join`: makes this host's key, has the inviting daemon add it, and fetches the file."""

import itertools
import os
import secrets
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from ofcd.membership.asking import ask
from ofcd.membership.store import Store, make_folder
from ofcd.runtime.keys import node_key_beside, read_node_keys, write_new
from ofcproto.crypto.keys import PRIVATE
from ofcproto.errors import InputError, RunError
from ofcproto.membership.direct import Verdict
from ofcproto.membership.direct_client import Fetch, Join
from ofcproto.membership.signed import SignedFile
from ofcproto.membership.tokens import Terms, Token
from ofcproto.membership.vetting import VettedFile, vet

# The largest file takes about this long at 16 kbit/s.
_MOST_FETCH_S = 600.0
_AGAIN = "Run the same command again."


def join(token: Token, file: Path, timeout_s: float) -> tuple[str, VettedFile]:
    """Return this node's name and the file.

    The key is written first, since a token that has been spent on a lost key is worth nothing. It
    is removed again unless the daemon may have taken it, and a second try uses it.
    """
    if os.path.lexists(file):
        raise InputError(f"{file} exists, and is kept. Remove it, or choose another --out.")
    missing = itertools.takewhile(lambda folder: not os.path.lexists(folder), file.parents)
    new_folders, key_path = list(missing), node_key_beside(file)
    is_new_key, exchange = not os.path.lexists(key_path), None
    try:
        make_folder(file)
        if is_new_key:
            write_new(key_path, PRIVATE)
        public_key, private_key = next(iter(read_node_keys(file).items()))
        exchange = Join(token, public_key, secrets.token_bytes)
        ask(exchange, token.address, timeout_s, timeout_s)
        _check_verdict(exchange, token)
    except BaseException:
        if not (exchange and exchange.verdict in (Verdict.PENDING, Verdict.JOINED)):
            with suppress(OSError):
                if is_new_key:
                    key_path.unlink(missing_ok=True)
                for folder in new_folders:
                    folder.rmdir()
        raise
    fetched = _fetch(token, private_key, timeout_s)
    if public_key not in fetched.members:
        raise RunError("this host was removed as it joined. Ask for a new token.")
    store = Store(file)
    store.mark_received()
    store.write(fetched)
    return fetched.members[public_key], fetched


def _check_verdict(exchange: Join, token: Token) -> None:
    expiry_s = Terms.of(token.invitation).expiry_s
    # Only the inviter's clock counts, but ours can explain its silence.
    if exchange.verdict is Verdict.EXPIRED or (exchange.verdict is None and time.time() > expiry_s):
        raise InputError(f"the token expired at {format_moment(expiry_s)}. Ask for a new one.")
    match exchange.verdict:
        case None:
            raise RunError(
                f"no daemon at {token.address} answers to this token. Check that it runs, that its "
                f"UDP port is open, and that it still has the signing key. {_AGAIN}"
            )
        case Verdict.USED:
            raise InputError(
                "the token has been used already, or was withdrawn. Ask for a new one."
            )
        case Verdict.FAILED:
            raise RunError(f"the daemon at {token.address} cannot add this host: {exchange.reason}")
        case Verdict.PENDING:
            raise RunError(
                f"the daemon at {token.address} has not added this host yet. See its log. {_AGAIN}"
            )


def _fetch(token: Token, private_key: bytes, timeout_s: float) -> VettedFile:
    exchange = Fetch(private_key, token.inviter_key, (0, b""), secrets.token_bytes)
    ask(exchange, token.address, timeout_s, _MOST_FETCH_S)
    if exchange.content is None:
        raise RunError(f"this host has joined, but {token.address} did not send the file. {_AGAIN}")
    try:
        return vet(SignedFile.parse(exchange.content))
    except InputError as error:
        raise RunError(f"the file from {token.address} is refused: {error}") from None


def format_moment(unix_s: float) -> str:
    return f"{datetime.fromtimestamp(unix_s, UTC):%Y-%m-%d %H:%M:%S} UTC"
