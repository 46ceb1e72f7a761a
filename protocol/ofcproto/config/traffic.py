"""Reads where a workload's flows run: patterns of nodes, a traffic matrix, or a list of flows."""

import csv
import re
from collections.abc import Iterator
from fnmatch import fnmatchcase

from ofcproto.config.schedules import decode_data
from ofcproto.config.table import as_list
from ofcproto.errors import InputError, at_line, quote
from ofcproto.model.network import Network
from ofcproto.model.traffic import Arrival, Matrix
from ofcproto.names import fold, parse_name
from ofcproto.units import parse_rate, parse_size, parse_time

# The headings that each column may have. Those with a unit are the ones in completions.csv.
_HEADINGS = {
    "from": ("from", "src", "source"),
    "to": ("to", "dst", "destination", "target"),
    "start": ("start", "start_s"),
    "size": ("size", "size_bytes"),
    "rate": ("rate", "rate_bps", "demand"),
}

# As in 0,005 or 2,5. One before exactly three digits, as in 1,500, may mark thousands instead.
_DECIMAL_COMMA = re.compile(r"(\b0|\d(?!,\d{3}\b)),(?=\d)")

Row = tuple[int, list[str]]
"""A line's number and its cells."""


def parse_nodes(value: object, network: Network) -> tuple[str, ...]:
    """The nodes that a name, a pattern such as "h*", or a list of those stands for."""
    if value == []:
        raise InputError('the list is empty. Give it a node, or a pattern such as "h*".')
    names = map(parse_name, as_list(value))
    return tuple(dict.fromkeys(node for name in names for node in _matching(name, network)))


def is_group(value: object, network: Network) -> bool:
    """Whether the value is written as a list or a pattern, however many nodes it matches."""
    return isinstance(value, list) or _is_pattern(parse_name(value), network)


def _is_pattern(name: str, network: Network) -> bool:
    """A node's own name is never one."""
    return bool(re.search(r"[*?\[]", name)) and fold(name) not in map(fold, network.nodes)


def _matching(name: str, network: Network) -> list[str]:
    if not _is_pattern(name, network):
        return [network.node(name)]
    if found := [node for node in network.nodes if fnmatchcase(fold(node), fold(name))]:
        return found
    raise InputError(
        f"the pattern {quote(name)} matches no node. Change it to fit names such as "
        f"{quote(list(network.nodes)[:3])}. * stands for any text, and ? for one character."
    )


def parse_matrix(raw: bytes, network: Network) -> Matrix:
    """Either columns from, to and rate, or a row for each origin and a column for each destination.

    What a node sends to itself crosses no link, and is left out.
    """
    rows = _rows(raw)
    demands_bps = []
    records = _records(rows, ("from", "to", "rate"))
    for number, (origin, to, cell) in _grid(rows) if records is None else records:
        with at_line(number):
            ends = network.node(origin), network.node(to)
            # In a grid, a blank cell is a pair with no demand. In a list, it is an oversight.
            is_absent = cell == "-" or (not cell and records is None)
            if ends[0] != ends[1] and not is_absent:
                demands_bps.append((ends, parse_rate(cell, zero=True).bps(network.packet_size)))
    if not (positive := [(ends, bps) for ends, bps in demands_bps if bps]):
        raise InputError("line 1: there is no demand between two nodes. Give one above zero.")
    return Matrix(*zip(*positive, strict=True))


def parse_flow_list(raw: bytes, network: Network) -> tuple[Arrival, ...]:
    """The flows in order of time."""
    flows = []
    for number, (origin, to, start, size) in (
        _records(_rows(raw), ("from", "to", "start", "size")) or ()
    ):
        with at_line(number):
            if (ends := (network.node(origin), network.node(to)))[0] == ends[1]:
                raise InputError(f"the flow starts and ends at {quote(to)}. Send to another node.")
            flows.append(Arrival(parse_time(start, zero=True), round(parse_size(size)), ends))
    if not flows:
        raise InputError(
            "line 1: there are no flows. Write the headings from,to,start,size and below them a "
            "line for each flow, such as h1,h2,5ms,1MB."
        )
    return tuple(sorted(flows, key=lambda flow: flow.start_s))


def _rows(raw: bytes) -> list[Row]:
    """Without comments and empty lines. Spaces separate the cells if nothing else does."""
    lines = ["" if x.lstrip().startswith("#") else x for x in decode_data(raw).split("\n")]
    filled = [line for line in lines if line.strip()]
    common = (mark for mark in "\t;," if 2 * sum(mark in x for x in filled) >= len(filled))
    delimiter = next(common, " ")
    if delimiter in "\t;":
        lines = [_DECIMAL_COMMA.sub(r"\1.", line) for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}. Save the file as CSV.") from None
    return [(number, cells) for number, cells in rows if any(cells)]


def _records(rows: list[Row], columns: tuple[str, ...]) -> list[Row] | None:
    """The named columns of the rows below their headings, or None if there are no such headings."""
    for index, (_, cells) in enumerate(rows):
        places = {fold(cell): place for place, cell in enumerate(cells)}
        found = [places[h] for key in columns for h in _HEADINGS[key] if h in places]
        if len(found) == len(columns):
            return [(n, _pick(n, below, found)) for n, below in rows[index + 1 :]]
    return None


def _pick(number: int, cells: list[str], places: list[int]) -> list[str]:
    if len(cells) <= max(places):
        raise InputError(f"line {number}: it has fewer columns than the headings. Complete it.")
    return [cells[place] for place in places]


def _grid(rows: list[Row]) -> Iterator[Row]:
    """Each cell of a square table, with the names of its row and its column."""
    rows = [(number, cells) for number, cells in rows if any(cells[1:])]  # without titles
    if len(rows) < 2:
        return
    headings = [cell for cell in rows[0][1] if cell]
    widest = max(len(cells) - 1 for _, cells in rows[1:])
    # The corner may be empty, or hold any text.
    has_corner = rows[0][1][0] and len(rows[0][1]) > widest
    destinations = headings[1:] if has_corner else headings
    for number, (origin, *cells) in rows[1:]:
        if len(cells) < len(destinations) or any(cells[len(destinations) :]):
            raise InputError(
                f"line {number}: expected a node and {len(destinations)} rates, one for each "
                "node in the first line. Or use the headings from,to,rate."
            )
        yield from ((number, [origin, *pair]) for pair in zip(destinations, cells, strict=False))
