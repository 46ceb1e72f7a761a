"""Theory beside measurement. The names here are the lab's public API; docs/python.md shows them."""

import os
from collections.abc import Mapping
from pathlib import Path

from ofc.lab import optimum, scenarios, weights
from ofc.lab.optimum import Optimum
from ofc.lab.results import Result, make_folder
from ofc.lab.simulation import Simulation
from ofc.lab.weights import Weighting
from ofcd.runtime.loader import opener
from ofcproto.config.reader import read_scenario
from ofcproto.config.text import read_toml
from ofcproto.errors import InputError, OfcError, RunError
from ofcproto.laws import Algorithm
from ofcproto.model.scenario import Scenario

__all__ = [
    "InputError",
    "OfcError",
    "Optimum",
    "Result",
    "RunError",
    "Scenario",
    "Weighting",
    "find_weights",
    "load",
    "parse",
    "save",
    "simulate",
    "solve",
]


def load(scenario: str | os.PathLike[str]) -> Scenario:
    """Read a scenario file, or a shipped scenario by its name."""
    return scenarios.load(os.fspath(scenario))


def parse(document: str | Mapping[str, object], name: str = "scenario") -> Scenario:
    """Read a scenario from the text of a file, or from a dict with the same keys."""
    tables = read_toml(document.encode(), []) if isinstance(document, str) else dict(document)
    return scenarios.with_flows(read_scenario(tables, name, opener(Path())))


def _loaded(scenario: Scenario | str | os.PathLike[str]) -> Scenario:
    return scenario if isinstance(scenario, Scenario) else load(scenario)


def solve(scenario: Scenario | str | os.PathLike[str]) -> list[Optimum]:
    """The optimal rates and prices of each phase."""
    return optimum.solve(_loaded(scenario))


def find_weights(
    scenario: Scenario | str | os.PathLike[str],
    rates: Mapping[str, str | float] | None = None,
    *,
    at_s: float | None = None,
) -> list[Weighting]:
    """The weights that make `rates`, or else the max-min fair rates, each phase's optimum."""
    return weights.find_weights(_loaded(scenario), rates, at_s)


def simulate(
    scenario: Scenario | str | os.PathLike[str],
    *,
    algorithm: Algorithm | None = None,
    seed: int = 0,
) -> Result:
    """Run a scenario on a virtual clock. `algorithm` takes the place of the scenario's own."""
    loaded = _loaded(scenario)
    return Simulation(loaded.with_algorithm(algorithm) if algorithm else loaded, seed).run()


def save(result: Result, folder: str | os.PathLike[str]) -> None:
    """Write the files that `ofc simulate --out` writes."""
    from ofc.lab.report import write_report  # matplotlib is slow to import

    made = make_folder(Path(folder), result.summary.scenario)
    result.save(made)
    write_report(result, made)
