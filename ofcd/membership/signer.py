"""`ofcd invite`, `remove` and `push`: each signs the next version of the network file.

They only write files. The daemon on this host notices the new version, and spreads it.
"""

import logging
import math
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from ofcd.membership.store import Store, signing_key_beside
from ofcd.runtime.files import remove_drafts
from ofcd.runtime.keys import read_node_keys
from ofcproto import limits
from ofcproto.config.text import decode
from ofcproto.crypto.keys import KEY_BYTES
from ofcproto.errors import InputError, quote
from ofcproto.ip.routes import users_of
from ofcproto.membership import changes, hazards, signing
from ofcproto.membership.addresses import next_ips
from ofcproto.membership.history import key_ids, without_history
from ofcproto.membership.signed import MAX_VERSION, split_header, verifying_key
from ofcproto.membership.tokens import LAST_EXPIRY_S, Issuer, Terms, Token
from ofcproto.membership.vetting import VettedFile, read_safely
from ofcproto.model.ip import Subnet
from ofcproto.names import Address, fold
from ofcproto.units import parse_rate

log = logging.getLogger(__name__)

Confirm = Callable[[str], None]
"""Is given a sentence about a danger, and raises unless the user accepts it."""


class Site(NamedTuple):
    """What makes a newcomer the router of a site."""

    subnets: Sequence[Subnet] = ()
    uplinks: Sequence[tuple[str, str]] = ()
    """The name of each link, and the newcomer's interface for it."""
    internet_via: str | None = None


class Draft:
    """The network file as it stands on disk, with any edits by hand, on its way to being signed."""

    def __init__(self, store: Store, confirm: Confirm) -> None:
        self._store = store
        self._confirm = confirm
        self._current, raw, _ = store.read()
        self._signing_keys = store.signing_keys()
        self._own_keys = read_node_keys(store.file)
        self._has_new_key = False
        with self._naming_file():
            self._base, self._text = split_header(without_history(decode(raw, [])))
            self.network = read_safely(raw)
        self.version = max(self._base or 0, self._current.version if self._current else 0) + 1
        self._apply_forks()

    def _apply_forks(self) -> None:
        """The next version ends the forks, so it must not have the keys that they retired."""
        if (current := self._current) is None:
            return
        old_key = {
            name: current.as_written.options(name).public_key for name in current.revocations
        }
        left = {
            name: new
            for name, new in current.revocations.items()
            if self.network.options(name).public_key == old_key[name]
        }
        if left:
            log.warning("a fork of the file has retired the key of %s.", quote(list(left)))
            self._edit(lambda text: signing.revoked(text, left))

    @contextmanager
    def _naming_file(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self._store.file}, {error}") from None

    def signing_secret(self) -> bytes:
        """Raise InputError unless this host may sign."""
        file, key = self._store.file, self.network.signing_key
        if key is None:
            raise InputError(
                f"{file} has no signing_key, so it does not spread by itself. "
                "To give it one, use ofcd push --new-signing-key."
            )
        trusted = self._current.signing_key if self._current else key
        if not (self._has_new_key or {key, trusted} <= self._signing_keys.keys()):
            fault = "holds another" if self._signing_keys else "is missing"
            raise InputError(
                "only a host with the signing key can change the network, and "
                f"{signing_key_beside(file)} {fault}. Run this where you ran ofcd init."
            )
        return self._signing_keys[key]

    def _edit(self, change: Callable[[str], str]) -> None:
        with self._naming_file():
            self._text = change(self._text)
            self.network = read_safely(self._text.encode())

    def _own_node(self) -> str | None:
        nodes = self.network.node_options.items()
        return next((name for name, each in nodes if each.public_key in self._own_keys), None)

    def invite(
        self,
        name: str,
        lifetime_s: float,
        address: Address | None,
        via: str | None,
        capacity: str,
        site: Site,
    ) -> Token:
        """Add a node that has yet to join. If it is invited already, its links stay as they are."""
        issuer, network, own = Issuer(self.signing_secret()), self.network, self._own_node()
        at = network.nodes[own] if own else None
        if own is None or at is None or at.is_wildcard:
            raise InputError(
                f"a newcomer must reach this host, which has no address in {self._store.file}. "
                "Give it one, or copy the signing key to a node that has, and invite from there."
            )
        expiry_s = min(math.ceil(time.time() + lifetime_s), LAST_EXPIRY_S)
        version = min(self.version, MAX_VERSION)
        own_key = network.options(own).public_key
        assert own_key
        assert network.signing_key
        invitation = issuer.issue(Terms.pinning(network.signing_key, own_key, version, expiry_s))
        asked = {
            "invitation": invitation.hex(),
            "address": address and str(address),
            "subnets": list(map(str, site.subnets)),
            "internet_via": site.internet_via,
        }
        keys = {key: value for key, value in asked.items() if value}
        if fold(name) not in map(fold, network.nodes):
            neighbour = network.node(via or own)
            if not (address or network.nodes[neighbour]):
                raise InputError(
                    f"{quote(neighbour)} has no address to dial. Choose another --via, "
                    "or give the newcomer an --address."
                )
            link = {"between": [neighbour, name], "capacity": capacity}
            links = [link | {"name": each, "interfaces": ["", at]} for each, at in site.uplinks]
            dialled = filter(None, [address and address.ip])
            avoided = [*signing.spent_ips(self._current), *site.subnets, *dialled]
            with self._naming_file():
                ips = list(map(str, next_ips(network, own, avoided)))
            ip = {"ip": ips[0] if len(ips) == 1 else ips} if ips else {}
            self._edit(lambda text: changes.add_node(text, name, {**keys, **ip}, *links or [link]))
        elif not network.options(network.node(name)).invitation:
            raise InputError(
                f"{quote(network.node(name))} is a member already. Choose another name, or take "
                "that node out first with ofcd remove."
            )
        elif not self._has_link(network.node(name), via, capacity, site):
            raise InputError(
                f"{quote(name)} is invited already, with another link. Edit that in the file, or "
                "take the node out first with ofcd remove."
            )
        else:
            self._edit(lambda text: changes.set_node_keys(text, name, keys))
        return Token(invitation, issuer.secret(invitation), own_key, at, is_pinned=True)

    def _has_link(self, node: str, via: str | None, capacity: str, site: Site) -> bool:
        """Whether an invited node's link is as these options ask, as when a command is repeated."""
        links = self.network.outgoing[node]
        if not {(link.name, link.interface) for link in links}.issuperset(site.uplinks):
            return False
        if via:
            links = [link for link in links if link.head == self.network.node(via)]
        if fold(capacity) != "auto":
            return any(link.capacity == parse_rate(capacity) for link in links)
        return bool(links) or not via

    def remove(self, name: str) -> str:
        """Return the node's name as the file spelt it."""
        self.signing_secret()
        node = self.network.node(name)
        if len(self.network.nodes) == 1:
            raise InputError(f"{quote(node)} is the only node. Stop its daemon instead.")
        users = users_of(self.network, node)
        self._edit(lambda text: changes.remove_node(text, node))
        if users:
            log.warning("the internet traffic of %s will go the direct way.", quote(users))
        return node

    def replace_signing_key(self) -> bool:
        """Return whether the other nodes will take the new key by themselves."""
        trusted = self._current.signing_key if self._current else self.network.signing_key
        can_hand_over = trusted in self._signing_keys
        if trusted and not can_hand_over:
            self._confirm(
                "this host does not have the network's signing key, so no other node will take "
                "the new file until you copy it there."
            )
        secret = secrets.token_bytes(KEY_BYTES)
        # The key in force must not be the one that falls off the end.
        older = sorted(self._signing_keys.items(), key=lambda pair: pair[0] != trusted)
        self._signing_keys = dict([(verifying_key(secret), secret), *older][: limits.KEYS])
        self._has_new_key = True
        if not can_hand_over and self.version > MAX_VERSION // 2:
            self.version = 1  # a thief can use the numbers up
        self._edit(lambda text: changes.set_signing_key(text, verifying_key(secret)))
        return can_hand_over

    def publish(self) -> VettedFile:
        """Sign it, have what is dangerous confirmed, and store it."""
        self.signing_secret()
        keys = list(self._signing_keys.values())
        with self._naming_file():
            new = signing.sign_successor(self._current, self.version, self._text, keys)
        if current := self._current:
            if self._base is not None and self._base < current.version:
                self._confirm(
                    f"{self._store.file} was made from version {self._base}, which is older than "
                    f"the network's {current.version}. Signing it undoes every change since."
                )
            elif back := _brought_back(current, new):
                self._confirm(f"this would let {quote(back)} in again, with a retired key.")
            for warning in hazards.warnings(current, new, self._own_node()):
                log.warning("%s", warning)
            own = next((current.members[k] for k in self._own_keys if k in current.members), None)
            if own and (danger := hazards.cut_off(current, new, own, self._own_keys)):
                self._confirm(danger)
        if self._has_new_key:
            self._store.write_signing_keys(keys)
        self._store.write(new)
        return new


def _brought_back(current: VettedFile, new: VettedFile) -> list[str]:
    retired = {each.key for each in new.signed.history.retired} - key_ids(current.network).keys()
    return [name for key, name in key_ids(new.network).items() if key in retired]


@contextmanager
def drafting(file: Path, ask: Confirm | None) -> Iterator[Draft]:
    """Inside, no other change to the file is lost. With no `ask`, dangers are only logged."""
    store, lock = Store(file), ExitStack()

    def confirm(danger: str) -> None:
        if ask is None:
            log.warning("%s", danger)
            return
        before = store.stamp()
        lock.close()  # an open prompt must not keep a removal from the daemon
        ask(danger)
        lock.enter_context(store.locked())
        if store.stamp() != before:
            raise InputError(
                f"{file} or a key beside it changed while you were asked, so nothing was signed. "
                "Check the file, and run the command again."
            )

    if not read_node_keys(file):
        Draft(store, confirm).signing_secret()  # its errors say more than a missing key does
    with lock:
        lock.enter_context(store.locked())
        remove_drafts(signing_key_beside(file))  # a killed command's copy of the secret
        yield Draft(store, confirm)
