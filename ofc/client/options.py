"""The keyword arguments of the library's functions."""

import os
import secrets
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypedDict

from ofc.client.wishes import Wishes
from ofcproto import limits, names, units
from ofcproto.errors import InputError, suggest
from ofcproto.laws.utilities import parse_points, parse_utility
from ofcproto.names import Address
from ofcproto.wire.messages import Open

_TIMEOUT_S = 15.0


class ServerOptions(TypedDict, total=False):
    """The keyword arguments of a server. docs/library.md describes them."""

    daemon: str
    timeout: float | str
    algorithm: str


class FlowOptions(ServerOptions, total=False):
    """The keyword arguments of a function that opens a flow."""

    class_: str
    weight: float
    utility: str
    alpha: float
    points: str
    min_rate: float | str
    max_rate: float | str
    paths: int
    name: str


@dataclass(frozen=True)
class Access:
    """How a client reaches the network."""

    daemon: Address
    timeout_s: float = _TIMEOUT_S
    algorithm: str | None = None
    """The one module:Name that the user allows to be imported."""


@dataclass(frozen=True)
class Call:
    """Everything needed to open a flow: where it goes, by which paths, and its preference."""

    access: Access
    to: str
    port: int
    wishes: Wishes = field(default_factory=Wishes)
    name: str | None = None
    paths: int = 1
    hops: tuple[str, ...] = ()
    routes: tuple[tuple[str, ...], ...] = ()

    def request(self, payload_kind: str, control: str = "") -> Open:
        circuit = secrets.randbits(32)
        name = self.name or f"flow-{circuit >> 16:04x}"
        return Open(
            circuit, name, self.to, self.port, self.wishes.utility, self.wishes.weight, self.hops,
            payload_kind, paths=self.paths, routes=self.routes,
            traffic_class=self.wishes.traffic_class or "", control=control,
        )  # fmt: skip


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "node": names.parse_place_name,
    "port": names.parse_port,
    "daemon": names.parse_address,
    "timeout": units.parse_time,
    "algorithm": str,
    "class_": names.parse_name,
    "weight": units.parse_weight,
    "utility": parse_utility,
    "alpha": units.parse_alpha,
    "points": parse_points,
    "min_rate": partial(units.parse_rate, zero=True),
    "max_rate": units.parse_rate,
    "paths": partial(units.parse_integer, low=1, high=limits.PATHS),
    "name": names.parse_name,
}


def parse(key: str, value: object) -> Any:
    try:
        return _PARSERS[key](value)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _parse_all(given: Mapping[str, object], known: Collection[str]) -> dict[str, Any]:
    for key in given:
        if key not in known:
            raise TypeError(f"there is no option {key!r}. {suggest(key, known)}")
    defaults = {
        "daemon": os.environ.get("OFC_DAEMON") or "127.0.0.1",
        "algorithm": os.environ.get("OFC_ALGORITHM") or None,
    }
    values = defaults | {key: value for key, value in given.items() if value is not None}
    return {key: parse(key, value) for key, value in values.items() if value is not None}


def _take_access(values: dict[str, Any]) -> Access:
    timeout_s = values.pop("timeout", _TIMEOUT_S)
    return Access(values.pop("daemon"), timeout_s, values.pop("algorithm", None))


def read_access(options: ServerOptions) -> Access:
    return _take_access(_parse_all(options, ServerOptions.__annotations__))


def read_call(node: str, port: int, options: FlowOptions) -> Call:
    # `class` is a keyword, so it can come only by **, as from a table of a program's own settings.
    given = {"class_" if key == "class" else key: value for key, value in options.items()}
    if len(given) < len(options):
        raise TypeError("'class' and 'class_' are one option. Give only one.")
    values = _parse_all(given, FlowOptions.__annotations__)
    values["traffic_class"] = values.pop("class_", None)
    access, name, paths = _take_access(values), values.pop("name", None), values.pop("paths", 1)
    return Call(access, parse("node", node), parse("port", port), Wishes(**values), name, paths)
