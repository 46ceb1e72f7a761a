"""Turns what a notebook passes, such as NumPy's numbers, into what a file would hold."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ofcproto.errors import InputError, quote
from ofcproto.laws import Algorithm, registry


def plain(value: Any) -> Any:
    """A NumPy number, a tuple or a path as a file's value. Tables and lists are copied."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def plain_seed(seed: object) -> int:
    number = plain(seed)
    # A row of a data frame holds its seed as a float.
    if isinstance(number, int) or (isinstance(number, float) and number.is_integer()):
        return int(number)
    raise InputError(f"the seed is {quote(number)}. Use a whole number.")


def plain_algorithm(algorithm: object) -> Algorithm:
    if not isinstance(algorithm, Algorithm):
        is_class = isinstance(algorithm, type)
        given = f"the class {getattr(algorithm, '__name__', '')}" if is_class else quote(algorithm)
        raise InputError(
            f"an algorithm is an object such as ofcproto.laws.Gradient(step=0.01), not {given}."
        )
    values = {field.name: getattr(algorithm, field.name) for field in dataclasses.fields(algorithm)}
    changes = {key: value.item() for key, value in values.items() if isinstance(value, np.generic)}
    return dataclasses.replace(algorithm, **changes) if changes else algorithm


def describe_algorithm(algorithm: Algorithm) -> str:
    """The NAME[:KEY=VALUE...] that gives this algorithm."""
    changed = (
        f"{key}={getattr(algorithm, field.name)}"
        for key, field in registry.parameter_fields(type(algorithm)).items()
        if getattr(algorithm, field.name) != field.default
    )
    return ":".join([registry.name_of(type(algorithm)), *changed])
