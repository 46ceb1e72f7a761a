"""Reads the file of flow sizes that a workload's `sizes` names."""

import re
from collections.abc import Iterator

from ofcproto.config.schedules import MAX_TRACE_BYTES
from ofcproto.config.text import decode
from ofcproto.errors import InputError, quote
from ofcproto.model.sizes import TabulatedSizes
from ofcproto.units import parse_number, parse_size

# A space separates columns, unless a unit follows it.
_SEPARATOR = re.compile(r"\s*[,;]\s*|\s+(?=[\d.+-])")
# A spreadsheet may write 12.0 or 1.2E+06, but "1,500" could be one number or two.
_THOUSANDS = re.compile(r"\d{1,3}(,\d{3})+")


def parse_sizes(raw: bytes) -> TabulatedSizes:
    """Each line has a size, or else each has a size and the share of flows up to that size."""
    if len(raw) > MAX_TRACE_BYTES:
        raise InputError(f"it is over the limit of {MAX_TRACE_BYTES >> 20} MiB. Shorten it.")
    sizes: list[float] = []
    shares: list[float] = []
    columns = last_line = 0
    for last_line, cells in _rows(decode(raw, [])):
        columns = columns or len(cells)
        try:
            if len(cells) != columns or columns > 2:
                raise InputError(
                    "give every line a size, or every line a size and the share of flows up to it."
                )
            sizes.append(parse_size(cells[0], zero=columns == 2))
            if columns == 2:
                shares.append(parse_number(cells[1].removesuffix("%"), zero=True))
                if len(shares) > 1 and (sizes[-1] < sizes[-2] or shares[-1] < shares[-2]):
                    raise InputError("a cumulative distribution never falls. Sort the lines.")
        except InputError as error:
            raise InputError(f"line {last_line}: {error}") from None
    if not any(sizes):
        raise InputError("line 1: there are no sizes. Write one on each line, such as 20kB.")
    if not shares:  # each size is a step of the distribution
        steps = sorted(sizes * 2)
        return TabulatedSizes(
            tuple(steps), tuple((n + 1) // 2 / len(sizes) for n in range(len(steps)))
        )
    if shares[-1] not in (1, 100):
        raise InputError(
            f"line {last_line}: the shares end at {shares[-1]:g}. They are cumulative, so end them "
            "at 1, or at 100 if they are percentages."
        )
    return TabulatedSizes((sizes[0], *sizes), (0.0, *(share / shares[-1] for share in shares)))


def _rows(text: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each line, without comments, blank lines and a heading."""
    is_first = True
    for number, line in enumerate(text.splitlines(), start=1):
        if not (line := line.partition("#")[0].replace('"', "").strip(" \t,;")):
            continue
        if _THOUSANDS.fullmatch(line) and not line.endswith(",100"):
            raise InputError(
                f"line {number}: {quote(line)} is ambiguous: the comma could mark thousands or "
                "separate columns. Leave it out, or use a space."
            )
        if not (is_first and line[0].isalpha()):
            yield number, _SEPARATOR.split(line)
        is_first = False
