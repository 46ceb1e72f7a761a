"""Warns of rates such as `capacity = 10`, which is valid but means ten bits a second."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from ofcproto.config.table import Table
from ofcproto.errors import InputError
from ofcproto.units import bare_rate_warning

_RATE_KEYS = {
    "links": ("capacity",),
    "flows": ("min_rate", "max_rate"),
    "workloads": ("max_rate",),
    "events": ("capacity", "rate"),
    "calls": ("bandwidth",),
}
_RATE_KEYS_BY_NAME = {
    "nodes": ("uplink", "downlink"),
    "caps": ("min_rate",),
    "classes": ("min_rate", "max_rate"),
}
_MAX_NOTES = 5


def bare_rate_notes(document: object) -> list[str]:
    """One note for each of the first few such rates. Faults are left for the reader to report."""
    with suppress(InputError):
        return list(islice(_notes(Table(document, "", None)), _MAX_NOTES))
    return []


def _notes(top: Table) -> Iterator[str]:
    for table, key in _rates(top):
        written = table.get(key, lambda value: value, [])
        written = list(written.values()) if isinstance(written, dict) else written
        values = written if isinstance(written, list) else [written]
        for warning in dict.fromkeys(filter(None, map(_warning, values))):
            yield f"{table.place}.{key}: {warning}"


def _rates(top: Table) -> Iterator[tuple[Table, str]]:
    for section, keys in _RATE_KEYS.items():
        for table in top.tables(section, None, sys.maxsize):
            yield from ((table, key) for key in keys)
            if "emulate" in table:
                yield table.table("emulate", None), "rate"
    for section, keys in _RATE_KEYS_BY_NAME.items():
        named = top.get(section, lambda value: value, {})
        for name, value in named.items() if isinstance(named, dict) else ():
            if isinstance(value, dict):
                yield from ((Table(value, f"{section}.{name}", None), key) for key in keys)


def _warning(value: object) -> str | None:
    with suppress(InputError):  # "auto" and "" are not quantities
        return bare_rate_warning(value)
    return None
