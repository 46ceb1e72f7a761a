"""All that a daemon takes from its files. Reading may block, and changes nothing that runs."""

import logging
from dataclasses import dataclass, field
from pathlib import Path

from ofcd.runtime import loader
from ofcd.runtime.identity import identify
from ofcd.runtime.keys import node_key_beside, read_keys, read_node_keys
from ofcd.wiring import Wiring
from ofcproto.errors import InputError, quote
from ofcproto.model.network import Network
from ofcproto.names import Address

log = logging.getLogger(__name__)


class NeedsRestartError(InputError):
    """The file is valid, but changes what a running daemon cannot."""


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
    wiring: Wiring
    network: Network
    """As the file has it. That of `wiring` also has what was learnt by resolving names."""

    @classmethod
    def read(
        cls,
        file: Path,
        node: str | None,
        running: Wiring | None = None,
        client_address: Address | None = None,
    ) -> "Configuration":
        network = loader.load(file).network
        keys = keys_of(network, file)
        try:
            # A signed file knows a node by its key, and may have renamed it.
            name = identify(network, file, None if running and network.signing_key else node)
            if running and (network.settings != running.network.settings or name != node):
                raise NeedsRestartError(
                    "[control], packet_size, sample and this node's name are fixed while flows "
                    "run. Restart the daemon to change them."
                )
            private_key = private_key_of(network, file, name)
            wiring = Wiring(network, name, running, client_address)
        except InputError as error:
            raise type(error)(f"{file}, {error}") from None
        for note in sorted(wiring.notes - (running.notes if running else set())):
            log.info("%s", note)
        if not network.is_keyed and (exposed := wiring.exposed_address):
            log.warning(
                "there is no key, so whoever can reach %s can read and forge its traffic. "
                "Make one with ofcd keygen, and name it as key_file in %s.",
                exposed, file,
            )  # fmt: skip
        return cls(file, name, keys, private_key, wiring, network)
