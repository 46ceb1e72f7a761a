"""Reads the algorithms that a user wants compared, and checks them all before any is run."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ofc.lab.comparison.search import GOALS
from ofc.lab.optimum import Optimum, safe_step, solve
from ofc.lab.scenarios.arguments import describe_algorithm
from ofc.lab.scenarios.documents import folder_of, importing_from
from ofc.lab.scenarios.physical import with_physical_rates
from ofc.lab.scenarios.timing import with_scaled_interval
from ofc.lab.simulation import Simulation
from ofc.lab.theory.bounds import step_bound
from ofcproto.config.control import read_control
from ofcproto.config.table import Table
from ofcproto.config.writer import network_document
from ofcproto.errors import InputError, quote, suggest
from ofcproto.laws import Algorithm, Auto, Gradient, Inexact, registry
from ofcproto.model.scenario import Scenario

MAX_CHOICES = 8
MAX_SEEDS = 10_000
# Where the search starts for a law that has no default step. The second is Mehyar, Spanos and
# Low's best step at the default tolerance.
_SHARES_OF_SAFE_STEP: dict[type[Algorithm], float] = {Gradient: 0.99, Inexact: 0.25}
# The start if the scenario has no safe step either.
_FIRST_GUESS = 0.01


@dataclass(frozen=True)
class Entrant:
    """One algorithm of a comparison, applied to the scenario."""

    choice: str
    """As the user wrote it."""
    scenario: Scenario
    optima: Sequence[Optimum]
    searches: Sequence[Sequence[str]] = ()
    """For each search in turn, the parameters that it scales together."""
    labels_step: bool = False
    """The law has no default step, so its label says which one it got."""

    @property
    def steps(self) -> dict[str, float]:
        """The parameters that set how fast the law moves, such as `step`, `gain` and `step_up`."""
        algorithm = self.scenario.network.control.algorithm
        keys = [*registry.step_keys(type(algorithm)), *_marked_keys(type(algorithm))]
        values = {key: getattr(algorithm, key) for key in keys}
        return {k: float(v) for k, v in values.items() if type(v) in (int, float) and v > 0}

    @property
    def label(self) -> str:
        return f"{self.choice}:step={self.steps['step']}" if self.labels_step else self.choice

    def scaled(self, factor: float) -> "Entrant":
        """The same with the next search's parameters multiplied, and rounded for typing."""
        if factor == 1:
            return self
        steps = {key: float(f"{self.steps[key] * factor:.3g}") for key in self.searches[0]}
        control = self.scenario.network.control
        algorithm = dataclasses.replace(control.algorithm, **steps)
        return dataclasses.replace(self, scenario=self.scenario.with_algorithm(algorithm))

    def after_search(self, factor: float) -> "Entrant":
        return dataclasses.replace(self.scaled(factor), searches=self.searches[1:])


@dataclass(frozen=True)
class Plan:
    """A comparison that is ready to run."""

    entrants: list[Entrant]
    seeds: range
    goal: str
    folder: Path | None
    """The scenario's, from which a law's module may have to be imported."""


def _marked_keys(law: type[Algorithm]) -> list[str]:
    """The other parameters that must suit the network's scale, by the law's own word."""
    return [field.name for field in dataclasses.fields(law) if field.metadata.get("searched")]


def _searches(law: type[Algorithm], free: set[str]) -> list[list[str]]:
    """Of the `free` parameters, each marked one alone, and then the steps together."""
    searches = [[key] for key in _marked_keys(law) if key in free]
    if steps := [key for key in registry.step_keys(law) if key in free]:
        searches.append(steps)
    return searches


def plan(
    scenario: Scenario,
    choices: Sequence[str | Algorithm],
    seed: int,
    search: bool,
    seeds: object = 1,
    tune: str = "settling",
) -> Plan:
    if not (isinstance(seeds, int) and 1 <= seeds <= MAX_SEEDS):
        raise InputError(f"seeds: {quote(seeds)} will not do. Use a count from 1 to {MAX_SEEDS}.")
    if tune not in GOALS:
        raise InputError(f"--tune: {quote(tune)} is not known here. {suggest(str(tune), GOALS)}")
    is_timed = tune == "completion"
    if is_timed and not (scenario.workloads or any(flow.size_bytes for flow in scenario.flows)):
        raise InputError(
            f"--tune completion: no flow of {scenario.name} has a size, so none completes. "
            "Add size or [[workloads]], or tune for settling."
        )
    if not 1 <= len(choices) <= MAX_CHOICES:
        raise InputError(
            f"--algorithms: there are {len(choices)}, and one plot holds 1 to {MAX_CHOICES}."
        )
    scenario, folder = with_scaled_interval(scenario).with_seed(seed), folder_of(scenario)
    optima = solve(scenario)
    if not scenario.network.control.algorithm.heeds_utility:
        optima = solve(scenario.with_algorithm(Auto()))
    entrants = {}
    with importing_from(folder):
        for choice in choices:
            if isinstance(choice, str):
                entrant = _read_choice(scenario, choice.strip(), optima, search)
            else:
                entrant = Entrant(
                    describe_algorithm(choice), scenario.with_algorithm(choice), optima
                )
            # A law that implies a utility of its own is judged by that utility's optimum.
            if not entrant.scenario.network.control.algorithm.heeds_utility:
                entrant = dataclasses.replace(entrant, optima=solve(entrant.scenario))
            Simulation(entrant.scenario, seed, entrant.optima)  # raises if it cannot be run
            # Where completion times decide, a law that never slows a flow down must not win.
            if is_timed or all(flow.size_bytes for flow in scenario.listed_flows):
                entrant = dataclasses.replace(
                    entrant, scenario=with_physical_rates(entrant.scenario)
                )
            entrants[entrant.choice] = entrant
    return Plan(list(entrants.values()), range(seed, seed + seeds), tune, folder)


def _read_choice(
    scenario: Scenario, choice: str, optima: Sequence[Optimum], search: bool
) -> Entrant:
    """Apply NAME[:KEY=VALUE...]. The scenario's own algorithm keeps its other parameters."""
    parts = choice.split(":")
    name = registry.parse_algorithm(":".join(part for part in parts if "=" not in part))
    law = registry.find(name)
    table = network_document(scenario.network)["control"]
    if law is not type(scenario.network.control.algorithm):
        table = {"algorithm": name, "unit": table["unit"]}
    pairs = (part.partition("=") for part in parts if "=" in part)
    given = {key.strip().lower().replace("-", "_"): value for key, _, value in pairs}
    if "gain" in table and "step" in table and given.keys() & {"gain", "step"}:
        del table["gain"], table["step"]
    table |= given

    fields = registry.parameter_fields(law)
    is_searched = search and not given.keys() & set(registry.step_keys(law))
    lacking = [
        key
        for key in registry.step_keys(law)
        if key in fields and key not in table and fields[key].default is dataclasses.MISSING
    ]
    share, bound = _SHARES_OF_SAFE_STEP.get(law), safe_step(optima)
    if share and bound and lacking and not is_searched:  # this step stays, so it must bear delay
        trial = read_control(Table(table | {"step": bound}, f"--algorithms {quote(choice)}", None))
        found = step_bound(scenario.with_algorithm(trial.algorithm), optima)
        bound /= 2 * found.delay + 1 if found else 1
    if is_searched or (share and bound):
        table |= dict.fromkeys(lacking, float(f"{(share or 1) * (bound or _FIRST_GUESS):.3g}"))
    control = read_control(Table(table, f"--algorithms {quote(choice)}", None))
    if control.unit != scenario.network.control.unit:
        raise InputError(f"--algorithms {quote(choice)}: unit changes the problem. Leave it out.")
    chosen = scenario.with_algorithm(control.algorithm, control.has_default_interval)
    entrant = Entrant(choice, with_scaled_interval(chosen), optima)
    searches = _searches(law, entrant.steps.keys() - given.keys()) if is_searched else []
    return dataclasses.replace(entrant, searches=searches, labels_step="step" in lacking)
