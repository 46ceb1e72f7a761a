"""The OFC client library. docs/reference/library.md describes it."""

import importlib
from typing import TYPE_CHECKING

from ofcproto.errors import InputError, OfcError, RunError

if TYPE_CHECKING:
    from ofc.client.datagrams import DatagramFlow, open_datagram_flow, start_datagram_server
    from ofc.client.flow import Allowance, Flow
    from ofc.client.server import Server
    from ofc.client.streams import StreamWriter, open_connection, start_server

__all__ = [
    "Allowance",
    "DatagramFlow",
    "Flow",
    "InputError",
    "OfcError",
    "RunError",
    "Server",
    "StreamWriter",
    "open_connection",
    "open_datagram_flow",
    "start_datagram_server",
    "start_server",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Import on first use, so that the command starts fast."""
        for module in ("flow", "server", "streams", "datagrams") if name in __all__ else ():
            names = vars(importlib.import_module(f"ofc.client.{module}"))
            if name in names:
                return names[name]
        raise AttributeError(f"module 'ofc' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
