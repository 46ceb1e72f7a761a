"""The changes that a daemon makes to its own files. Each blocks, and is whole or not made."""

import logging
from typing import NamedTuple

from ofcd.membership.store import Store, Stored
from ofcproto.config.text import decode
from ofcproto.errors import InputError
from ofcproto.membership import changes
from ofcproto.membership.direct_server import Claim
from ofcproto.membership.signed import SignedFile, split_header
from ofcproto.membership.tokens import Issuer
from ofcproto.membership.vetting import VettedFile, read_safely, vet, vet_successor

log = logging.getLogger(__name__)


class Snapshot(NamedTuple):
    """What a daemon needs to know of its files."""

    current: VettedFile
    is_draft: bool
    issuer: Issuer | None


def _read(store: Store) -> tuple[VettedFile, Stored]:
    stored = store.read()
    if stored.current is None:
        raise InputError(
            f"{store.file} has been edited, and no signed version lies beside it. Sign it with "
            "ofcd push, or copy the file from another node."
        )
    return stored.current, stored


def snapshot(store: Store) -> Snapshot:
    with store.locked():
        current, stored = _read(store)
        store.keep_copy(current)
        secret = None
        try:
            secret = store.signing_keys().get(current.signing_key)
        except InputError as error:
            if current.invited:  # otherwise its owner may well keep it from the daemon's user
                log.warning("no host can join: %s", error)
        return Snapshot(current, stored.is_draft, Issuer(secret) if secret else None)


def receive(store: Store, raw: bytes) -> None:
    """Store a file from the network, or raise InputError with the reason not to."""
    with store.locked():
        current, stored = _read(store)
        if raw == current.signed.raw:
            return
        new = vet_successor(raw, current)
        if stored.is_draft:
            store.set_aside(stored.raw, f"{store.file}, with edits that were not pushed,")
        if new.version == current.version and store.can_sign:
            store.set_aside(current.signed.raw, f"this node's version {current.version}")
        store.mark_received()
        store.write(new)


def grant(store: Store, claim: Claim) -> None:
    """Sign a version in which a newcomer has joined, unless its invitation has just gone."""
    with store.locked():
        current, stored = _read(store)
        if (name := current.invited.get(claim.invitation)) is None:
            return
        text = changes.redeem(current.signed.text, name, claim.public_key)
        new = vet(SignedFile.sign(current.version + 1, text, list(store.signing_keys().values())))
        draft = _redeem_in_draft(stored.raw, name, claim, new) if stored.is_draft else None
        if stored.is_draft and draft is None:
            store.set_aside(stored.raw, f"{store.file}, with edits that were not pushed,")
        store.write(new, draft)


def _redeem_in_draft(raw: bytes, name: str, claim: Claim, new: VettedFile) -> bytes | None:
    """Edits by hand stay in the file, and are not signed. None if the draft cannot be kept so."""
    try:
        base, text = split_header(decode(raw, []))
        is_recent = base in (None, new.version - 1)
        if not is_recent or read_safely(raw).options(name).invitation != claim.invitation:
            return None
        text = changes.redeem(text, name, claim.public_key)
    except InputError:
        return None
    return SignedFile(new.version, text, new.signed.signatures).raw
