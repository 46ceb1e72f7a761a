"""All that a daemon takes from its files. Reading may block, and changes nothing that runs."""

import logging
from dataclasses import dataclass
from pathlib import Path

from ofcd.runtime import loader
from ofcd.runtime.keys import read_keys
from ofcd.wiring import Wiring
from ofcproto.errors import InputError
from ofcproto.model.network import Network

log = logging.getLogger(__name__)


def keys_of(network: Network, file: Path) -> tuple[bytes, ...]:
    if network.key_file is None:
        return ()
    try:
        return read_keys(file.parent / network.key_file)
    except InputError as error:
        raise InputError(f"{file}, key_file: {error}") from None


@dataclass(frozen=True)
class Configuration:
    """One reading of a node's files, with the sockets that it needs already bound."""

    file: Path
    node: str
    keys: tuple[bytes, ...]
    wiring: Wiring

    @classmethod
    def read(cls, file: Path, node: str, running: Wiring | None = None) -> "Configuration":
        network = loader.load(file).network
        keys = keys_of(network, file)
        try:
            name = network.node(node)
            if running and (network.settings != running.network.settings or name != node):
                raise InputError(
                    "[control], packet_size, sample and this node's name are fixed while flows "
                    "run. Restart the daemon to change them."
                )
            wiring = Wiring(network, name, running)
        except InputError as error:
            raise InputError(f"{file}, {error}") from None
        if not keys and (exposed := wiring.exposed_address):
            log.warning(
                "there is no key, so whoever can reach %s can read and forge its traffic. "
                "Make one with ofcd keygen, and name it as key_file in %s.",
                exposed, file,
            )  # fmt: skip
        return cls(file, name, keys, wiring)
