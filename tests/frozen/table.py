"""The rows, their frozen figures, and how a result is judged against those."""

import itertools
import math
import random
import tomllib
from functools import partial
from pathlib import Path
from typing import NamedTuple

FILE = Path(__file__).with_name("figures.toml")
SEEDS = 3
ROWS = {}
"""By name, a function of a seed that returns named figures."""


class Kind(NamedTuple):
    """A new bound is the worst figure, made worse by `margin` and by `part` of itself.

    Any change to the code moves each run about as much as another seed would. They allow for that.
    """

    worst: type
    margin: float
    part: float = 0.0


KINDS = {
    "used": Kind(min, 0.02),  # of what the link could carry
    "share": Kind(min, 0.03),  # of what the row compares with, such as the bare line's goodput
    "ms": Kind(max, 2, 0.15),
    "loss": Kind(max, 0.005, 0.15),
    "late": Kind(max, 0.01, 0.15),  # the part of a call that is lost, or takes over 150 ms
    "error": Kind(max, 0.03, 0.15),  # of a ratio or a rate, relative to the right one
    "gap": Kind(max, 0.1),  # between the part of a link that is kept beside TCP, and a half
    "times": Kind(max, 0, 0.1),
}
"""By the last word of a figure's name."""


def row(name, **choices):
    """Add a row for each combination of `choices`, whose values fill the name's braces."""

    def add(case):
        for values in itertools.product(*choices.values()):
            arguments = dict(zip(choices, values, strict=True))
            ROWS[name.format(**arguments)] = partial(case, **arguments)
        return case

    return add


def moment_s(seed):
    """How long a case waits before it starts, so that its timers meet in other ways."""
    return random.Random(seed).uniform(0, 1) if seed else 0.0


def kind_of(figure):
    return KINDS[figure.rpartition("_")[2]]


def worst_of(results):
    return {name: kind_of(name).worst(each[name] for each in results) for name in results[0]}


def is_within(figure, value, entry, seed):
    bound = entry.get(f"seed_{seed}", entry["bound"])
    return value >= bound if kind_of(figure).worst is min else value <= bound


def read():
    return tomllib.loads(FILE.read_text())


def freeze(name, worst):
    """Store a row's worst figures. A bound only ever becomes tighter."""
    table = read()
    for figure, value in worst.items():
        kind, entry = kind_of(figure), table.setdefault(name, {}).setdefault(figure, {})
        slack = kind.margin + kind.part * value
        if kind.worst is min:
            bound = max(value - slack, entry.get("bound", 0))
        else:
            bound = min(value + slack, entry.get("bound", math.inf))
        new = {"frozen": value, "bound": bound}
        table[name][figure] = new | entry | new
    lines = [line for line in FILE.read_text().splitlines() if line.startswith("#")]
    for each in filter(table.get, ROWS):
        lines += ["", f"[{each}]"]
        for figure, entry in table[each].items():
            pairs = ", ".join(f"{key} = {show(figure, value)}" for key, value in entry.items())
            lines.append(f"{figure} = {{ {pairs} }}")
    FILE.write_text("\n".join(lines) + "\n")


def show(figure, value):
    return f"{value:.1f}" if figure.endswith("ms") else f"{value:.3f}"
