"""Reads the mahimahi traces that `emulate.trace` names."""

import re
from array import array
from collections.abc import Callable, Sequence
from typing import TypeVar

from ofcproto import limits
from ofcproto.config.text import decode
from ofcproto.errors import InputError, prefixed, quote
from ofcproto.model.schedule import Schedule
from ofcproto.names import printable

MAX_TRACE_BYTES = 16 * 1024 * 1024

Opener = Callable[[str], bytes]
"""Returns a file's bytes, given its name as the network file has it."""

# A spreadsheet may add quotes or decimals.
_WHOLE = re.compile(r'"?\+?([0-9]{1,15})(?:\.0{1,2})?"?')
T = TypeVar("T")


def read_named_file(
    value: object, parse: Callable[[bytes], T], opener: Opener | None, example: str = "web.csv"
) -> T:
    """Parse the file that a key's value names."""
    if not isinstance(value, str) or printable(value) != value or not value.strip():
        raise InputError(f'expected the name of a file, such as "{example}", not {quote(value)}.')
    if opener is None:
        raise InputError("no file can be read here. Load the scenario from a file.")
    raw = opener(name := value.strip())
    with prefixed(f"{name}, "):
        return parse(raw)


def decode_data(raw: bytes) -> str:
    """The text of a trace, or of a table of sizes or traffic."""
    if len(raw) > MAX_TRACE_BYTES:
        raise InputError(f"it is over the limit of {MAX_TRACE_BYTES >> 20} MiB. Shorten it.")
    return decode(raw, [])


def parse_trace(raw: bytes) -> Sequence[int]:
    times_ms, last_ms, last_line = array("q"), 0, 0
    for number, line in enumerate(decode_data(raw).split("\n"), start=1):
        if not (text := line.strip()):
            continue
        if not (match := _WHOLE.fullmatch(text)):
            raise InputError(
                f"line {number}: {quote(text)} is not a whole number. A mahimahi trace has one "
                "time in milliseconds on each line."
            )
        if (time_ms := int(match[1])) < last_ms:
            raise InputError(
                f"line {number}: time goes backwards, from {last_ms} to {time_ms}. Sort the lines."
            )
        if time_ms > limits.MAX_TIME_S * 1e3:
            raise InputError(f"line {number}: {time_ms} ms is years. Count from the trace's start.")
        times_ms.append(last_ms := time_ms)
        last_line = number
    if not times_ms:
        raise InputError("line 1: the trace is empty. The one line 1 would be 12 Mbit/s.")
    if not last_ms:
        raise InputError(f"line {last_line}: the last time is the period, so it cannot be 0.")
    return times_ms


class Schedules:
    """Parses trace files, and reads each only once however many links use it."""

    def __init__(self, opener: Opener | None) -> None:
        self._opener = opener
        self._read: dict[str, Sequence[int]] = {}

    def parse(self, value: object, speed: float) -> Schedule | None:
        if not (name := str(value).strip(" ")):
            return None
        if name not in self._read:
            self._read[name] = read_named_file(value, parse_trace, self._opener, "lte.down")
        return Schedule(name, self._read[name], speed)
