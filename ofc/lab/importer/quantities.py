"""Reads an edge's speed and delay from its attributes, and records each assumption made."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

from ofc.lab.importer.graph import Attributes, Edge, Graph, first_of
from ofc.lab.importer.labels import speed_in_label
from ofcproto.errors import InputError, quote
from ofcproto.units import Rate, format_rate, parse_rate, parse_time, split_quantity

# The speed of light in fibre.
_KM_PER_S = 200_000.0
_EARTH_RADIUS_KM = 6371.0
_KM_PER_UNIT = {"km": 1.0, "m": 1e-3, "mi": 1.609344, "miles": 1.609344}
# Each key may end in a unit, as do `delay_ms` and `capacity_mbps`.
_SPEED_KEY = re.compile(r"(?:capacity|bandwidth|bw|speed)[ _-]?\(?([kmgt]?(?:bps|bit|bit/s)|)\)?")
_DELAY_KEY = re.compile(r"(?:delay|latency)[ _-]?\(?(ms|us|s|sec|)\)?")
_LENGTH_KEY = re.compile(r"(?:distance|dist|length|(?=km))[ _-]?\(?(km|m|miles|mi|)\)?")
_LABEL_KEYS = ("linklabel", "linktype", "linknote")
# A speed with no unit that is below this is surely not in bit/s.
_MIN_BARE_BPS = 50_000

Position = tuple[float, float]
"""Latitude and longitude in radians."""


@dataclass(frozen=True)
class ImportOptions:
    """The options of `ofc import`, which supply what a topology leaves out."""

    flows: int | None = None
    seed: int = 0
    duration_s: float = 10.0
    capacity: Rate | None = None
    capacity_unit: Rate | None = None
    delay_s: float | None = None
    delay_unit_s: float | None = None


class QuantityReader:
    """Finds the speeds and delays of one graph's edges."""

    def __init__(self, graph: Graph, options: ImportOptions) -> None:
        self._graph, self._options = graph, options
        self._pos_degrees, self._pos_note = _read_pos(graph)
        self.assumptions = Counter[str]()
        """How many edges each assumption was made for."""

    def capacity_bps(self, edge: Edge) -> float | None:
        value = self._stated_speed(edge.attributes)
        number, unit = split_quantity(value, '"1gbit"') if value is not None else (0.0, "")
        if not number:
            return self._labelled_speed(edge.attributes)
        if unit:
            return parse_rate(value).bps(500)
        if self._options.capacity_unit:
            return number * self._options.capacity_unit.bps(500)
        unit_bps = self._graph.capacity_unit_bps
        if not unit_bps and number < _MIN_BARE_BPS:
            if labelled := self._labelled_speed(edge.attributes):
                return labelled
            raise InputError(
                f"the speed {quote(value)} is ambiguous without a unit. "
                "Say what 1 stands for, as in --capacity-unit 1mbit."
            )
        name = format_rate(unit_bps or 1.0).removeprefix("1 ")
        self.assumptions[f"Read a bare speed as {name} (--capacity-unit sets another)"] += 1
        return number * (unit_bps or 1.0)

    def _stated_speed(self, attributes: Attributes) -> Any:
        if "linkspeedraw" in attributes:
            return _with_unit(attributes["linkspeedraw"], "bit")
        if (value := _find(attributes, _SPEED_KEY)) is not None:
            return value
        if "linkspeed" in attributes:
            return _with_unit(attributes["linkspeed"], attributes.get("linkspeedunits", ""))
        if "module" in attributes and not self._options.capacity:
            self.assumptions[
                "Took the largest module where no capacity is installed (--capacity sets another)"
            ] += 1
            return attributes["module"]
        return None

    def _labelled_speed(self, attributes: Attributes) -> float | None:
        labels = [str(attributes[key]) for key in _LABEL_KEYS if key in attributes]
        for label in labels:
            if speed_bps := speed_in_label(label):
                self.assumptions[f"Read the label {quote(label)} as {format_rate(speed_bps)}"] += 1
                return speed_bps
        if labels:
            self.assumptions[f"Found no speed in the label {quote(labels[0])}"] += 1
        return None

    def delay_s(self, edge: Edge) -> float | None:
        if (value := _find(edge.attributes, _DELAY_KEY)) is not None:
            number, unit = split_quantity(value, '"5ms"')
            if unit or not number:
                return parse_time(value, zero=True)
            if self._options.delay_unit_s:
                return number * self._options.delay_unit_s
            raise InputError(
                f"the delay {quote(value)} is ambiguous without a unit. Say what 1 stands for, "
                f'as in --delay-unit 1ms, or write "{number:g}ms", or call the key delay_ms.'
            )
        if (value := _find(edge.attributes, _LENGTH_KEY)) is not None:
            number, unit = split_quantity(value, "120")
            if not unit:
                self.assumptions["Read a bare length as km"] += 1
            if (km := _KM_PER_UNIT.get(unit.lower() or "km")) is None:
                raise InputError(f"the length {quote(value)} is not in km, m or mi. Convert it.")
            return number * km / _KM_PER_S
        ends = edge.source, edge.target
        nodes = (self._graph.nodes[name] for name in ends)
        if any("pos" in node and None in _coordinates(node) for node in nodes):
            self.assumptions[self._pos_note] += 1
        here, there = map(self._position, ends)
        return _distance_km(here, there) / _KM_PER_S if here and there else None

    def _position(self, name: str) -> Position | None:
        pair = _coordinates(self._graph.nodes[name])
        if None in pair:
            return self._pos_degrees.get(name)
        if not (position := _on_earth(*pair)):
            raise InputError(
                f"{quote(pair)} is not a latitude and longitude. Write degrees, as 52.37."
            )
        return position


def _find(attributes: Attributes, pattern: re.Pattern[str]) -> Any:
    """The value of a key that fits the pattern. A key that names its unit is preferred."""
    matches = [match for key in attributes if (match := pattern.fullmatch(key))]
    best = min(matches, key=lambda match: (not match[1], match.string), default=None)
    return best and _with_unit(attributes[best.string], best[1])


def _with_unit(value: Any, unit: str) -> Any:
    """Add the key's unit to a value that has none of its own."""
    return value if not unit or split_quantity(value, "2.5")[1] else f"{value}{unit}"


def _coordinates(node: Attributes) -> tuple[Any, Any]:
    return first_of(node, "latitude", "lat"), first_of(node, "longitude", "lon", "lng")


def _read_pos(graph: Graph) -> tuple[dict[str, Position], str]:
    """The nodes' `pos` if it is [longitude, latitude], and a note on what it was taken for."""
    positions = {}
    for name, node in graph.nodes.items():
        if isinstance(pos := node.get("pos"), list) and len(pos) == 2:
            if not (position := _on_earth(pos[1], pos[0])):
                return {}, "Took pos for a drawing, since it does not fit on the Earth"
            positions[name] = position
    if not positions:
        return {}, "Left out pos, since it is not a pair of numbers"
    # networkx's layouts and random graphs stay between -1 and 1, where the Earth has only sea.
    if all(abs(angle) <= math.radians(1.001) for pair in positions.values() for angle in pair):
        return {}, "Took pos for a drawing and not for degrees, since it is within the unit square"
    return positions, "Read pos as [longitude, latitude] in degrees"


def _on_earth(latitude: Any, longitude: Any) -> Position | None:
    try:
        north, east = float(latitude), float(longitude)
    except (TypeError, ValueError, OverflowError):
        return None
    fits = abs(north) <= 90 and abs(east) <= 360
    return (math.radians(north), math.radians(east)) if fits else None


def _distance_km(here: Position, there: Position) -> float:
    haversine = (
        math.sin((there[0] - here[0]) / 2) ** 2
        + math.cos(here[0]) * math.cos(there[0]) * math.sin((there[1] - here[1]) / 2) ** 2
    )
    return 2 * _EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(haversine)))
