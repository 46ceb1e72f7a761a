"""The values that an algorithm's parameters may take, whether from a file or from Python."""

import dataclasses
import math
import numbers
import typing
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from ofcproto.errors import InputError, prefixed, quote, suggest
from ofcproto.units import parse_integer, parse_number, parse_time

Parser = Callable[[object], object]

# The metadata of a field that is left out wherever parameters are listed, while it has its default.
# A client builds the algorithm from the list, and an older one would refuse a field that it lacks.
OPTIONAL = {"optional": True}
# A whole number or infinity. The latter is kept as a word, since JSON has no such number.
Endless = int | typing.Literal["inf"]


def parser_for(field: "dataclasses.Field[object]", kind: object) -> Parser:
    """Numbers must be above zero, unless zero is their default or the field allows it."""
    zero = field.default == 0 or field.metadata.get("zero", False)
    if field.name.endswith("_s"):
        return partial(parse_time, zero=zero)
    if typing.get_origin(kind) is typing.Literal:
        return partial(_parse_choice, choices=typing.get_args(kind))
    if kind == Endless:
        return _parse_endless
    if kind is int:
        return partial(parse_integer, low=0 if zero else 1, high=10_000)
    return _parse_flag if kind is bool else partial(parse_number, zero=zero)


def check_arguments(
    algorithm: type[Any], positional: Sequence[object], named: Mapping[str, object]
) -> None:
    """Raise InputError for an argument that `[control]` would refuse.

    Defaults are not checked, nor are fields of types that a file cannot give.
    """
    fields = dataclasses.fields(algorithm)
    in_order = (field.name for field in fields if field.init and not field.kw_only)
    given = dict(zip(in_order, positional, strict=False)) | dict(named)
    if not given:
        return
    try:
        kinds = typing.get_type_hints(algorithm)
    except NameError:  # an annotation names a type that its module does not import at run time
        kinds = {field.name: field.type for field in fields}
    for field in fields:
        if field.name in given and _is_checked(kind := kinds[field.name]):
            with prefixed(f"{algorithm.__name__}, {field.name}: "):
                _check(field, kind, given[field.name])


def _is_checked(kind: object) -> bool:
    is_choice = typing.get_origin(kind) is typing.Literal
    return kind in (int, float, bool, Endless) or (
        is_choice and all(isinstance(choice, str) for choice in typing.get_args(kind))
    )


def _check(field: "dataclasses.Field[object]", kind: object, value: object) -> None:
    if isinstance(value, numbers.Real) and not isinstance(value, int):  # such as numpy's scalars
        value = int(value) if isinstance(value, numbers.Integral) else float(value)
    is_scalar = isinstance(value, int | float | str | None)  # an array cannot be compared
    if is_scalar and (value == field.default or (kind is bool and value in (0, 1))):
        return
    parsed = parser_for(field, kind)(value)
    # A file may say "100ms" or "Measured", but nothing converts those in Python.
    if isinstance(value, str) and parsed != value:
        raise InputError(f"in Python, write {parsed!r} and not {value!r}.")


def _parse_endless(value: object) -> Endless:
    word = value.strip().lower() if isinstance(value, str) else value
    if word in (math.inf, "inf", "infinity", "∞"):
        return "inf"
    return parse_integer(value, low=1, high=10_000)


def _parse_choice(value: object, choices: tuple[str, ...]) -> str:
    word = value.strip().lower() if isinstance(value, str) else quote(value)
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
