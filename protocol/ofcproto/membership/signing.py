"""Makes the next version of a signed file."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ofcproto.membership import changes
from ofcproto.membership.addresses import guessed_ips, held_ips
from ofcproto.membership.history import History, retirements
from ofcproto.membership.revocation import Revocations
from ofcproto.membership.signed import SignedFile
from ofcproto.membership.vetting import VettedFile, read_safely, vet
from ofcproto.model.ip import Subnet, collapsed


def sign_successor(
    current: VettedFile | None, version: int, text: str, secrets: Sequence[bytes]
) -> VettedFile:
    """Sign `text` with the history of `current`. Its forks end here, so apply `revoked` first."""
    history, network = History(), read_safely(text.encode())
    if current:
        before = current.signed.history
        forked = (each for fork in current.forks for each in fork.signed.history.retired)
        inherited = dict.fromkeys([*before.retired, *before.unseen(forked)])
        own = retirements(current.as_written, network, version)
        history = History(
            (current.signed.id, *before.parents),
            tuple(fork.signed.id for fork in current.forks),
            (*inherited, *own),
        )
    history = replace(history, addresses=collapsed([*spent_ips(current), *held_ips(network)]))
    return vet(SignedFile.sign(version, history.added_to(text), secrets))


def spent_ips(current: VettedFile | None) -> Iterator[Subnet]:
    """The addresses that any node has had, up to this version and in its forks."""
    for file in (current, *current.forks) if current else ():
        yield from file.signed.history.addresses
        yield from held_ips(file.as_written)
        if not file.signed.history.parents:
            yield from guessed_ips(file.as_written, file.version)


def revoked(text: str, revocations: Revocations) -> str:
    """The text without the removed nodes, and with the others' new keys."""
    for name, new in revocations.items():
        if new is None:
            text = changes.remove_node(text, name)
        elif new.invitation:
            keys = {"invitation": new.invitation.hex()}
            text = changes.set_node_keys(text, name, keys, "public_key")
        else:
            assert new.public_key
            text = changes.redeem(text, name, new.public_key)
    return text


def merge(current: VettedFile, secrets: Sequence[bytes]) -> VettedFile:
    """End the forks. Hosts that do this at the same time make files with the same digest."""
    text = revoked(current.signed.text, current.revocations)
    return sign_successor(current, current.version + 1, text, secrets)
