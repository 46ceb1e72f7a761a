"""The keyword arguments of the library's functions."""

import math
import os
import secrets
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypedDict

from ofcproto import limits, names, units
from ofcproto.client.gate import AllowList
from ofcproto.errors import InputError, suggest
from ofcproto.laws.utilities import Preference, parse_points, parse_utility
from ofcproto.names import Address
from ofcproto.units import Rate
from ofcproto.wire.messages import FlowChange, Open

_TIMEOUT_S = 15.0


class _CommonOptions(TypedDict, total=False):
    daemon: str
    timeout: float | str
    algorithm: str


class ServerOptions(_CommonOptions, total=False):
    """The keyword arguments of a server. docs/reference/library.md describes them."""

    allow: str | Collection[str]


class FlowOptions(_CommonOptions, total=False):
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
    allowed: AllowList | None = None
    """The nodes that a listener admits. None is all of them."""


@dataclass(frozen=True)
class Call:
    """Everything needed to open a flow: where it goes, by which paths, and its preference."""

    access: Access
    to: str
    port: int | str
    """A number, or a service's name."""
    traffic_class: str | None = None
    utility: str = "log"
    weight: float = 1.0
    alpha: float | None = None
    min_rate: Rate | None = None
    max_rate: Rate | None = None
    points: tuple[tuple[Rate, float], ...] | None = None
    name: str | None = None
    paths: int | None = None
    """None leaves it to the daemon, which bonds a channel's paths and gives a source one."""
    hops: tuple[str, ...] = ()
    routes: tuple[tuple[str, ...], ...] = ()
    receivers: tuple[str, ...] | None = None
    """`to` read as a list, if it can be."""

    def request(self, payload_kind: str, control: str = "") -> Open:
        circuit = secrets.randbits(32)
        name = self.name or f"flow-{circuit >> 16:04x}"
        return Open(
            circuit,
            name,
            self.to,
            self.port,
            self.utility,
            self.weight,
            self.hops,
            payload_kind,
            paths=self.paths or 1,
            routes=self.routes,
            traffic_class=self.traffic_class or "",
            control=control,
            receivers=self.receivers,
            bonds=self.paths is None and bool(payload_kind),
        )

    def preference(self, packet_size: int) -> Preference:
        """A rate may be given in packets a second, so this waits for the daemon's welcome."""
        return Preference(
            self.utility,
            self.weight,
            self.alpha,
            self.min_rate.bps(packet_size) if self.min_rate else 0.0,
            self.max_rate.bps(packet_size) if self.max_rate else math.inf,
            tuple((rate.bps(packet_size), worth) for rate, worth in self.points or ()),
        )

    def changed(self, change: FlowChange) -> "Call":
        low_bps, high_bps = change.min_rate_bps, change.max_rate_bps
        return replace(
            self,
            traffic_class=change.traffic_class or self.traffic_class,
            weight=change.weight or self.weight,
            min_rate=self.min_rate if low_bps is None else Rate(low_bps),
            max_rate=self.max_rate if high_bps is None else Rate(high_bps) if high_bps else None,
        )


def _parse_allow(value: object) -> AllowList:
    nodes = value if isinstance(value, Collection) and not isinstance(value, str) else [value]
    return AllowList(map(names.parse_place_name, nodes))


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "node": names.parse_place_name,
    "port": names.parse_port,
    "daemon": names.parse_address,
    "timeout": units.parse_time,
    "algorithm": str,
    "allow": _parse_allow,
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


def parse(key: str, value: object, parser: Callable[[Any], Any] | None = None) -> Any:
    try:
        return (parser or _PARSERS[key])(value)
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
    algorithm, allowed = values.pop("algorithm", None), values.pop("allow", None)
    return Access(values.pop("daemon"), timeout_s, algorithm, allowed)


def read_access(options: ServerOptions) -> Access:
    return _take_access(_parse_all(options, ServerOptions.__annotations__))


def read_call(node: str, port: int | str, options: FlowOptions) -> Call:
    # `class` is a keyword, so it can come only by **, as from a table of a program's own settings.
    given = {"class_" if key == "class" else key: value for key, value in options.items()}
    if len(given) < len(options):
        raise TypeError("'class' and 'class_' are one option. Give only one.")
    values = _parse_all(given, FlowOptions.__annotations__)
    values["traffic_class"] = values.pop("class_", None)
    access = _take_access(values)
    return Call(
        access, parse("node", node), parse("port", port, names.parse_port_or_service), **values
    )
