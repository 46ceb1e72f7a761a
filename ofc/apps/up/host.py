"""What `ofc up` reads from its files. Reading may block, and changes nothing that runs."""

import os
import pwd
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ofc.apps.up.acceptance import Acceptance
from ofcd.runtime import loader
from ofcd.runtime.identity import identify
from ofcd.runtime.keys import node_key_beside
from ofcd.runtime.received import is_received
from ofcproto import limits
from ofcproto.errors import InputError
from ofcproto.membership.vetting import read_safely
from ofcproto.model.network import Network
from ofcproto.names import Address


@dataclass(frozen=True)
class Host:
    """One reading of the network file, as one node sees it."""

    file: Path
    network: Network
    node: str
    is_received: bool
    """Whether the file came from the network, so that its host's owner has not written it."""
    acceptance: Acceptance
    raw: bytes
    owners: tuple[os.stat_result, ...]
    """Of the file's folder, the node's keys and the file, in that order."""

    @classmethod
    def read(cls, file: Path, node: str | None, copy: Path | None = None) -> "Host":
        """With `copy`, the network is read from that in place of `file`."""
        path = copy or file
        raw = loader.read_bytes(path, limits.FILE_BYTES)
        received = is_received(file)
        network = None if received else loader.parse(path, raw).network
        try:
            network = network or read_safely(raw)
            name = identify(network, file, node)
        except InputError as error:
            raise type(error)(f"{path}, {error}") from None
        paths = file.parent, node_key_beside(file), file.parent / (network.key_file or ""), file
        owners = tuple(each.stat() for each in paths if os.path.exists(each))  # noqa: PTH110
        return cls(file, network, name, received, Acceptance.read(file), raw, owners)

    def with_options(self, **changes: Any) -> "Host":
        """The same, with some of this node's keys overruled."""
        own = {self.node: replace(self.network.options(self.node), **changes)}
        return replace(
            self, network=replace(self.network, node_options=self.network.node_options | own)
        )

    @property
    def users(self) -> frozenset[int]:
        """Those who may run the node's daemon. Each can read its keys or change its file."""
        users = {0, os.geteuid(), *(each.st_uid for each in self.owners)}
        with suppress(KeyError):
            users.add(pwd.getpwnam("ofc").pw_uid)
        return frozenset(users)

    @property
    def daemon(self) -> Address | None:
        """Where the node's daemon serves clients, if the file says."""
        if (own := self.network.nodes[self.node]) is None:
            return None
        return own if own.ip and own.is_loopback else Address("127.0.0.1", own.port)
