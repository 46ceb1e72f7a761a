"""Reads the file of flow sizes that a workload's `sizes` names."""

import math
import re
from collections.abc import Iterable, Iterator
from itertools import pairwise

from ofcproto.config.schedules import decode_data
from ofcproto.errors import InputError, at_line, quote
from ofcproto.model.sizes import TabulatedSizes
from ofcproto.units import parse_number, parse_size

# A space separates columns, unless a unit follows it.
_SEPARATOR = re.compile(r"\s*[,;]\s*|\s+(?=[\d.+-])")
# Where these separate the columns, a comma belongs to its number.
_WIDE_SEPARATOR = re.compile(r"\s*;\s*|\s*\t\s*(?=[\d.+-])")
_POINTED_THOUSANDS = re.compile(r"\d{1,3}(\.\d{3})?")
# A spreadsheet may write 12.0 or 1.2E+06, but "1,500" could be one number or two.
_THOUSANDS = re.compile(r"\d{1,3}(,\d{3})+")
# A table's stated mean may have been rounded.
_MEAN_TOLERANCE = 0.01


def parse_sizes(raw: bytes) -> TabulatedSizes:
    """Each line has a size, or else each has a size and the share of flows up to that size.

    A table of the second kind may start with its mean, alone on a line, as Homa's do.
    """
    sizes: list[float] = []
    shares: list[float] = []
    columns = last_line = 0
    rows = list(_rows(decode_data(raw)))
    mean_row = rows.pop(0) if [len(cells) for _, cells in rows[:3]] == [1, 2, 2] else None
    _check_points(rows)
    for last_line, cells in rows:
        columns = columns or len(cells)
        with at_line(last_line):
            if len(cells) != columns or columns > 2:
                raise InputError(
                    "give every line a size, or every line a size and the share of flows up to it."
                )
            sizes.append(parse_size(cells[0], zero=columns == 2))
            if columns == 2:
                # A share is at most 100, so its comma can only mark decimals.
                share = cells[1].removesuffix("%").replace(",", ".")
                shares.append(parse_number(share, zero=True))
                if len(shares) > 1 and (sizes[-1] < sizes[-2] or shares[-1] < shares[-2]):
                    raise InputError("a cumulative distribution never falls. Sort the lines.")
    if not any(sizes):
        raise InputError("line 1: there are no sizes. Write one on each line, such as 20kB.")
    if not shares:  # each size is a step of the distribution
        equal = (n / len(sizes) for n in range(len(sizes) + 1))
        return TabulatedSizes(tuple(sorted(sizes * 2)), _doubled(equal))
    if shares[-1] not in (1, 100):
        raise InputError(
            f"line {last_line}: the shares end at {shares[-1]:g}. They are cumulative, so end them "
            "at 1, or at 100 if they are percentages."
        )
    table = TabulatedSizes((sizes[0], *sizes), (0.0, *(share / shares[-1] for share in shares)))
    return _with_mean(table, *mean_row) if mean_row else table


def _with_mean(table: TabulatedSizes, line: int, cells: list[str]) -> TabulatedSizes:
    """In Homa's tables only the listed sizes occur. The stated mean shows whether this is one."""
    with at_line(line):
        mean = parse_size(cells[0])
        if not table.sizes_bytes[0] <= mean <= table.sizes_bytes[-1]:
            raise InputError(
                f"a size alone above a table is its mean, but {quote(cells[0])} is outside the "
                "table's sizes. Give the line a share, or remove it."
            )
    steps = TabulatedSizes(tuple(sorted(table.sizes_bytes[1:] * 2)), _doubled(table.shares))
    nearer = min(table, steps, key=lambda each: abs(each.mean_bytes - mean))
    return nearer if math.isclose(nearer.mean_bytes, mean, rel_tol=_MEAN_TOLERANCE) else table


def _doubled(shares: Iterable[float]) -> tuple[float, ...]:
    """The shares at the foot and the top of each step."""
    return tuple(share for step in pairwise(shares) for share in step)


def _check_points(rows: Iterable[tuple[int, list[str]]]) -> None:
    """Refuse sizes that are all like 2.000 and 150, as much of Europe writes thousands."""
    pointed = None
    for number, (size, *_) in rows:
        if not _POINTED_THOUSANDS.fullmatch(size):
            return
        if "." in size:
            pointed = pointed or (number, size)
    if pointed:
        raise InputError(
            f"line {pointed[0]}: {quote(pointed[1])} is ambiguous: the point could mark thousands "
            "or decimals. Write whole bytes, or add a unit."
        )


def _rows(text: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each line, without comments, blank lines and headings."""
    is_first = in_heading = True
    for number, line in enumerate(text.splitlines(), start=1):
        if not (line := line.partition("#")[0].replace('"', "").strip(" \t,;")):
            continue
        if _THOUSANDS.fullmatch(line) and not line.endswith(",100"):
            raise InputError(
                f"line {number}: {quote(line)} is ambiguous: the comma could mark thousands or "
                "separate columns. Leave it out, or use a space."
            )
        # Below the first line, one with a digit may be a mistyped size, which must not be skipped.
        in_heading &= (is_first and line[0].isalpha()) or not re.search(r"\d", line)
        if not in_heading:
            cells = _WIDE_SEPARATOR.split(line)
            is_wide = len(cells) == 2 and not cells[0].endswith(",")
            yield number, cells if is_wide else _SEPARATOR.split(line)
        is_first = False
