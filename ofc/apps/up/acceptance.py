"""What a host's owner has agreed that a pushed file may open there.

The record is kept beside the network file, as ofc.toml.accepted for ofc.toml.
"""

import os
from collections.abc import Callable
from pathlib import Path

import msgspec
from msgspec import structs

from ofcd.runtime.files import locked, write_file
from ofcd.runtime.loader import read_bytes
from ofcproto import limits
from ofcproto.config.version import check_format
from ofcproto.errors import InputError, quote
from ofcproto.model.network import Network
from ofcproto.model.services import Service
from ofcproto.names import EVERYONE, fold

FORMAT = 1


class Opening(msgspec.Struct, frozen=True, omit_defaults=True):
    """What one service opens on one host. Just one of the first four fields is set."""

    connect: str = ""
    receive: str = ""
    listen: str = ""
    is_exit: bool = False
    """It is no service, but the node's `exit`."""
    to: str = ""
    """The node that `listen` leads to."""
    udp: bool = False
    callers: tuple[str, ...] = ()
    """The nodes that may reach `connect` or `receive`."""

    @classmethod
    def of(cls, service: Service, node: str) -> "Opening":
        if node != service.node:
            return cls(listen=str(service.listen[node]), to=service.node, udp=service.udp)
        connect, callers = str(service.connect or ""), tuple(sorted(service.callers))
        return cls(connect, service.receive or "", udp=service.udp, callers=callers)

    def __str__(self) -> str:
        if self.is_exit:
            return "lets the nodes that name it reach the internet from this host's addresses"
        protocol = "UDP" if self.udp else "TCP"
        if self.listen:
            return f"listens on {protocol} {self.listen}, which leads to node {quote(self.to)}"
        who = "every node" if EVERYONE in self.callers else ", ".join(map(quote, self.callers))
        what = (
            f"store files in {self.receive}" if self.receive else f"reach {protocol} {self.connect}"
        )
        return f"lets {who or 'no node'} {what}"


EXIT = Opening(is_exit=True)


def openings(network: Network, node: str) -> dict[str, Opening]:
    """What the file opens on a node, by the name of each service."""
    return {
        service.name: Opening.of(service, node)
        for service in network.services.values()
        if node == service.node or node in service.listen
    }


def all_openings(network: Network, node: str) -> dict[str, Opening]:
    """Those of its services, and its exit."""
    exits = {exit_name(network): EXIT} if network.options(node).is_exit else {}
    return openings(network, node) | exits


def exit_name(network: Network) -> str:
    """No service has a slash in its name."""
    return "/exit" if "exit" in network.services else "exit"


def record_beside(file: Path) -> Path:
    return file.parent / f"{file.name}.accepted"


class _Header(msgspec.Struct):
    format: int


class Acceptance(msgspec.Struct, frozen=True):
    """The record of what has been accepted."""

    format: int = FORMAT
    all: bool = False
    """Every service is accepted, including those of later versions."""
    services: dict[str, Opening] = {}
    """By the folded form of their names."""

    def accepted_part(self, name: str, asked: Opening) -> Opening | None:
        """As much of an opening as may run: a caller that was added later is left out."""
        if self.all:
            return asked
        known = self.services.get(fold(name))
        if known is None or structs.replace(known, callers=asked.callers) != asked:
            return None
        if EVERYONE in known.callers:
            return asked
        if EVERYONE in asked.callers:
            return known
        accepted = set(map(fold, known.callers))
        return structs.replace(
            asked, callers=tuple(n for n in asked.callers if fold(n) in accepted)
        )

    def including(self, accepted: dict[str, Opening]) -> "Acceptance":
        added = {fold(name): opening for name, opening in accepted.items()}
        return structs.replace(self, services=self.services | added)

    def without(self, name: str) -> "Acceptance":
        kept = {key: opening for key, opening in self.services.items() if key != fold(name)}
        return structs.replace(self, services=kept)

    @classmethod
    def read(cls, file: Path) -> "Acceptance":
        if not os.path.lexists(path := record_beside(file)):
            return cls()
        raw = read_bytes(path, limits.FILE_BYTES)
        try:
            check_format(msgspec.json.decode(raw, type=_Header).format, FORMAT, f"{path}: format ")
            return msgspec.json.decode(raw, type=cls)
        except (msgspec.DecodeError, UnicodeError) as error:
            raise InputError(
                f"{path} is damaged: {error}. Remove it, and run ofc accept again."
            ) from None

    @classmethod
    def update(cls, file: Path, change: Callable[["Acceptance"], "Acceptance"]) -> "Acceptance":
        """Change the record as it is now, whoever else is changing it, and return the result."""
        record, path = cls.read(file), record_beside(file)
        if change(record) == record:  # which needs no right to write
            return record
        try:
            with locked(path):
                record = change(cls.read(file))
                # It holds no secret, and another user may run `ofc up`.
                write_file(path, msgspec.json.format(msgspec.json.encode(record)) + b"\n", 0o644)
        except OSError as error:
            raise InputError(
                f"{path}: cannot write it: {error.strerror}. Check that its folder has room, and "
                "run this as the folder's owner."
            ) from None
        return record
