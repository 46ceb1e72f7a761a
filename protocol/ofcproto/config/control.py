"""The `[control]` table, whose keys are the fields of the algorithm that it names."""

import dataclasses
import typing
from collections.abc import Callable
from functools import partial

from ofcproto.config.table import Table, parse_text
from ofcproto.errors import InputError, quote, suggest
from ofcproto.laws import registry
from ofcproto.model.network import Control
from ofcproto.units import Rate, parse_integer, parse_number, parse_rate, parse_time

DEFAULT_ALGORITHM = "auto"
DEFAULT_UNIT = Rate(1e6)


def read_control(table: Table) -> Control:
    name = table.get("algorithm", registry.parse_algorithm, DEFAULT_ALGORITHM)
    with table.at("algorithm"):
        algorithm = registry.find(name)
    fields = registry.parameter_fields(algorithm)
    keys = ["algorithm", "unit", *fields]
    for key in registry.all_keys():
        if key in table and key not in keys:
            raise table.error(
                key,
                f'unknown key for the algorithm "{name}"; it belongs to '
                f"{', '.join(registry.owners_of(key))}. Remove it, or change the algorithm. "
                f'"{name}" takes: {", ".join(keys[1:])}.',
            )
    table.allow(keys, f' for the algorithm "{name}"')
    types = typing.get_type_hints(algorithm)
    values = {}
    for key, field in fields.items():
        if key in table or field.default is dataclasses.MISSING:
            values[field.name] = table.need(key, _parser(field, types[field.name]), "0.01")
    with table.at():
        return Control(name, algorithm(**values), table.get("unit", parse_rate, DEFAULT_UNIT))


def _parser(field: "dataclasses.Field[object]", kind: object) -> Callable[[object], object]:
    """Numbers must be above zero, unless zero is their default or the field allows it."""
    zero = field.default == 0 or field.metadata.get("zero", False)
    if field.name.endswith("_s"):
        return partial(parse_time, zero=zero)
    if typing.get_origin(kind) is typing.Literal:
        return partial(_parse_choice, choices=typing.get_args(kind))
    parsers: dict[object, Callable[[object], object]] = {
        int: partial(parse_integer, low=0 if zero else 1, high=10_000),
        bool: _parse_flag,
        str: parse_text,
    }
    return parsers.get(kind, partial(parse_number, zero=zero))


def _parse_choice(value: object, choices: tuple[str, ...]) -> str:
    word = parse_text(value).lower()
    word = {"quantization": "quantisation"}.get(word, word)
    if word not in choices:
        raise InputError(f"{quote(value)} is not known here. {suggest(word, choices)}")
    return word


def _parse_flag(value: object) -> bool:
    if isinstance(value, str) and value.strip().lower() in ("true", "false"):
        return value.strip().lower() == "true"
    if not isinstance(value, bool):
        raise InputError(f"expected true or false, not {quote(value)}.")
    return value
