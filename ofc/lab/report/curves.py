"""A sweep's means, arranged by the values of its keys."""

import itertools
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ofc.lab.results.measures import MEASURES
from ofc.lab.sweeps import Sweep
from ofc.lab.sweeps.grid import show
from ofc.lab.sweeps.table import Row, estimate
from ofcproto.errors import InputError
from ofcproto.units import parse_per_second, parse_rate, parse_size, parse_time, split_quantity

# Numbers that differ by more than this factor go on a logarithmic axis.
_WIDE = 15


class Curves:
    """A sweep's means and margins. The key with the most values is the horizontal axis, and each
    combination of the other keys' values is a curve."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        varied = sweep.varied
        self.key = max(
            varied, key=lambda k: (len(varied[k]), bool(_amounts(varied[k]))), default=""
        )
        values = varied.get(self.key, [sweep.scenario])
        self.is_numeric = _are_numbers(values)
        self.labels = _in_order(values)
        self.x = np.sort(np.array(_amounts(values) or range(len(values)), dtype=float))
        self.x_is_log = bool(self.x[-1] > _WIDE * self.x[0] > 0)
        others = [key for key in varied if key != self.key and len(varied[key]) > 1]
        combinations = list(itertools.product(*(_in_order(varied[key]) for key in others)))
        self.other_keys = ", ".join(others)
        self.other_labels = [", ".join(each) for each in combinations]
        self.names = [
            ", ".join(f"{key}={value}" for key, value in zip(others, each, strict=True)) or "mean"
            for each in combinations
        ]
        rows = {each: row for row, each in enumerate(combinations)}
        columns = {label: column for column, label in enumerate(self.labels)}
        self.measures = {key: each for key, each in MEASURES.items() if key in sweep.columns}
        shape = (len(self.names), len(self.x))
        self.means = {key: np.full(shape, np.nan) for key in self.measures}
        self.margins = {key: np.full(shape, np.nan) for key in self.measures}
        self.runs: dict[tuple[int, int], list[Row]] = {}
        """By curve, and place on the horizontal axis."""
        for point, runs in sweep.by_point().items():
            named = dict(zip(varied, point, strict=True))
            cell = rows[tuple(named[k] for k in others)], columns.get(named.get(self.key, ""), 0)
            self.runs[cell] = runs
            for key, measure in self.measures.items():
                if found := estimate(runs, key):
                    self.means[key][cell] = found.mean * measure.scale
                    if found.margin is not None:
                        self.margins[key][cell] = found.margin * measure.scale
        self.measures = {k: m for k, m in self.measures.items() if np.isfinite(self.means[k]).any()}


def _in_order(values: list[object]) -> list[str]:
    order = np.argsort(_amounts(values) or range(len(values)), kind="stable")
    return [show(values[index]) for index in order]


def _are_numbers(values: list[object]) -> bool:
    return len(values) > 1 and all(
        isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300
        for value in values
    )


def _amounts(values: list[object]) -> list[float]:
    """The values in one unit, if there are several and all are amounts of one kind."""
    if _are_numbers(values):
        return list(np.array(values, dtype=float))
    for read in _READERS if len(values) > 1 else ():
        with suppress(InputError):
            numbers, kinds = zip(*map(read, values), strict=True)
            if len(set(kinds)) == 1:
                return list(numbers)
    return []


def _as_written(value: object) -> tuple[float, object]:
    number, unit = split_quantity(value, "")
    return (number / 100, "") if unit == "%" else (number, unit)


def _as_rate(value: object) -> tuple[float, object]:
    rate = parse_rate(value, zero=True)
    return rate.value, rate.in_packets


# Each gives a number, and a kind within which numbers can be compared.
_READERS: tuple[Callable[[object], tuple[float, object]], ...] = (
    lambda value: (parse_time(value, zero=True), None),
    _as_rate,
    lambda value: (parse_size(value, zero=True), None),
    lambda value: (parse_per_second(value, "flows?|calls?", ""), None),
    _as_written,
)
