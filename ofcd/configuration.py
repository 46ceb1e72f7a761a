"""All that a daemon takes from its files. Reading may block, and changes nothing that runs."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ofcd.bindings import SocketBindings
from ofcd.runtime import loader
from ofcd.runtime.identity import identify
from ofcd.runtime.keys import node_key_beside, read_keys, read_node_keys
from ofcd.runtime.running import running_beside
from ofcproto import limits
from ofcproto.errors import InputError, OfcError, quote
from ofcproto.model.network import Network
from ofcproto.names import Address

if TYPE_CHECKING:
    from ofcd.membership.store import Store
    from ofcproto.membership.history import VersionId
    from ofcproto.membership.signed import Rank

log = logging.getLogger(__name__)


class Source(NamedTuple):
    """A network file's bytes, and the network to run by them."""

    raw: bytes
    network: Network
    ranks: "tuple[Rank, ...]" = ()
    """Of the signed version that it stands for, and its forks. Any other version replaces it."""
    base: "VersionId | None" = None
    """The signed version that it is, or was edited from."""
    is_signed: bool = False
    """The whole network runs it, so this daemon restarts itself if it has to."""

    @classmethod
    def load(cls, path: Path) -> "Source":
        raw = loader.read_bytes(path, limits.FILE_BYTES)
        return cls(raw, loader.parse(path, raw).network)


def keys_of(network: Network, file: Path) -> tuple[bytes, ...]:
    if network.key_file is None:
        return ()
    try:
        return read_keys(file.parent / network.key_file)
    except InputError as error:
        raise InputError(f"{file}, key_file: {error}") from None


def private_key_of(network: Network, file: Path, node: str) -> bytes | None:
    if (public_key := network.options(node).public_key) is None:
        return None
    held, path = read_node_keys(file), node_key_beside(file)
    if public_key not in held:
        found = "holds another key" if held else "is missing"
        raise InputError(
            f"nodes.{node}.public_key: its private key belongs in {path}, which {found}. Is this "
            f"really {quote(node)}? If so, put what ofcd nodekey prints in every host's file."
        )
    return held[public_key]


@dataclass(frozen=True)
class Configuration:
    """One reading of a node's files, with the sockets that it needs already bound."""

    file: Path
    node: str
    keys: tuple[bytes, ...] = field(repr=False)
    private_key: bytes | None = field(repr=False)
    bindings: SocketBindings
    source: Source = field(repr=False)
    store: "Store | None"
    """The files of a signed network."""

    @property
    def network(self) -> Network:
        """As the file has it. That of `bindings` also has what was learnt by resolving names."""
        return self.source.network

    @classmethod
    def at_start(
        cls, file: Path, node: str | None, client_address: Address | None
    ) -> "Configuration":
        """A signed network falls back on the last file that worked, so it can take a correction."""
        try:
            return cls.read(file, node, None, client_address)
        except OfcError as error:
            with suppress(OfcError):
                written = Source.load(last := running_beside(file))
                from ofcd.membership import sources  # `cryptography` is slow to load
                from ofcd.membership.store import Store

                source = sources.last_working(store := Store(file), written)
                configuration = cls._of(file, source, store, node, None, client_address)
                log.warning(
                    "the daemon goes on with %s, the last file that worked: %s", last, error
                )
                return configuration
            raise

    @classmethod
    def read(
        cls,
        file: Path,
        node: str | None,
        running: "Configuration | None" = None,
        client_address: Address | None = None,
    ) -> "Configuration":
        """Take the file as it stands."""
        source, store = Source.load(file), None
        if source.network.signing_key:
            from ofcd.membership import sources  # `cryptography` is slow to load
            from ofcd.membership.store import Store

            store = (running.store if running else None) or Store(file)
            source = sources.as_it_stands(store, source)
        # A signed file knows a node by its key, and may have renamed it.
        node = None if running and store else node
        return cls._of(file, source, store, node, running, client_address)

    def changed_to(self, source: Source) -> "Configuration":
        """Take a signed version. Its ports are bound before any restart that it needs."""
        return self._of(self.file, source, self.store, None, self)

    def narrowed_to(self, source: Source) -> "Configuration":
        """Take the same network with fewer nodes or other keys. No socket can make this fail."""
        private_key = self.private_key
        if source.network.options(self.node) != self.network.options(self.node):
            private_key = private_key_of(source.network, self.file, self.node)
        bindings = SocketBindings(source.network, self.node, self.bindings, is_retry=True)
        return replace(self, source=source, bindings=bindings, private_key=private_key)

    def needs_restart_for(self, network: Network, node: str) -> bool:
        return (network.settings, node) != (self.network.settings, self.node)

    @classmethod
    def _of(
        cls,
        file: Path,
        source: Source,
        store: "Store | None",
        node: str | None,
        running: "Configuration | None",
        client_address: Address | None = None,
    ) -> "Configuration":
        network, wired = source.network, running.bindings if running else None
        keys = keys_of(network, file)
        try:
            name = identify(network, file, node)
            if running and not source.is_signed and running.needs_restart_for(network, name):
                raise InputError(
                    "[control], packet_size, sample and this node's name are fixed while flows "
                    "run. Restart the daemon to change them."
                )
            private_key = private_key_of(network, file, name)
            bindings = SocketBindings(network, name, wired, client_address)
        except InputError as error:
            raise InputError(f"{file}, {error}") from None
        for note in sorted(bindings.notes - (wired.notes if wired else set())):
            log.info("%s", note)
        if not network.is_keyed and (exposed := bindings.exposed_address):
            log.warning(
                "there is no key, so whoever can reach %s can read and forge its traffic. "
                "Make one with ofcd keygen, and name it as key_file in %s.",
                exposed,
                file,
            )
        return cls(file, name, keys, private_key, bindings, source, store)
