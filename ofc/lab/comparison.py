"""Several algorithms on one scenario, by the same measures."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ofc.lab.optimum import Optimum, safe_step, solve
from ofc.lab.results import Result
from ofc.lab.simulation import Simulation
from ofc.lab.summary import last_quarter, samples_within
from ofcproto.config.control import read_control
from ofcproto.config.table import Table
from ofcproto.config.writer import network_document
from ofcproto.errors import InputError, quote
from ofcproto.laws import Algorithm, Auto, Gradient, Inexact, registry
from ofcproto.model.scenario import Scenario

MAX_CHOICES = 8
# For the laws that need a step. The second is the best step at the default tolerance.
_SHARES_OF_SAFE_STEP: dict[type[Algorithm], float] = {Gradient: 0.99, Inexact: 0.25}


def prepare(scenario: Scenario, choices: Sequence[str], seed: int) -> dict[str, Simulation]:
    """A simulation for each choice, by label, all checked before any is run."""
    if len(choices) > MAX_CHOICES:
        raise InputError(f"--algorithms: one plot holds at most {MAX_CHOICES}. Name fewer.")
    optima = solve(scenario)
    if not scenario.network.control.algorithm.heeds_utility:
        optima = solve(scenario.with_algorithm(Auto()))
    chosen = dict(_with_choice(scenario, choice, optima) for choice in choices)
    # A law that implies a utility of its own is judged by that.
    return {
        label: Simulation(
            each, seed, optima if each.network.control.algorithm.heeds_utility else None
        )
        for label, each in chosen.items()
    }


def _with_choice(
    scenario: Scenario, choice: str, optima: Sequence[Optimum]
) -> tuple[str, Scenario]:
    """Apply NAME[:KEY=VALUE...]. Return a label too, which shows a step that was chosen here."""
    parts = choice.split(":")
    name = registry.parse_algorithm(":".join(part for part in parts if "=" not in part))
    own = network_document(scenario.network)["control"]
    table = own if own["algorithm"] == name else {"algorithm": name, "unit": own["unit"]}
    given = {
        k.strip().lower(): v for k, _, v in (part.partition("=") for part in parts if "=" in part)
    }
    if "gain" in table and "step" in table and given.keys() & {"gain", "step"}:
        del table["gain"], table["step"]
    table |= given
    label = choice
    share = _SHARES_OF_SAFE_STEP.get(registry.find(name))
    if share and "step" not in table and (bound := safe_step(optima)):
        table["step"] = float(f"{share * bound:.3g}")
        label += f":step={table['step']}"
    control = read_control(Table(table, f"--algorithms {quote(choice)}", None))
    if control.unit != scenario.network.control.unit:
        raise InputError(f"--algorithms {quote(choice)}: unit changes the problem. Leave it out.")
    return label, scenario.with_algorithm(control.algorithm)


@dataclass(frozen=True)
class Score:
    algorithm: str
    median_settle_s: float | None
    """Over the phases, as is the worst. None stands for never."""
    worst_settle_s: float | None
    error: float | None
    """The largest of any flow's measured rate in any phase."""
    utilisation: float | None
    """The mean over the links that the optimum fills, in the last quarter of each phase."""
    queue_ms: float | None
    """The 95th percentile over those links, from start to end."""


def score(label: str, result: Result) -> Score:
    summary, links = result.summary, result.traces.links
    phases = [phase for phase in summary.phases if phase.flows]
    errors = [abs(f.error) for p in phases for f in p.flows.values() if f.error is not None]
    settles_s, used, queues_ms = [], [], []
    for phase in phases:
        if not (samples := samples_within(phase.start_s, phase.end_s, summary.sample_s)):
            continue
        settles_s.append(np.inf if phase.settle_s is None else phase.settle_s)
        quarter = last_quarter(phase.start_s, phase.end_s, summary.sample_s)
        for row, name in enumerate(links.names):
            if (link := phase.links[name]).optimal_price > 0:
                # Load beyond capacity is queue, not use.
                used.append(
                    np.minimum(links["load_bps"][row, quarter] / link.capacity_bps, 1).mean()
                )
                queues_ms.append(links["queue_ms"][row, samples.start : samples.stop])

    def finite(value: float) -> float | None:
        return float(value) if np.isfinite(value) else None

    return Score(
        label,
        finite(statistics.median_high(settles_s or [np.inf])),
        finite(max(settles_s, default=np.inf)),
        max(errors, default=None),
        float(np.mean(used)) if used else None,
        float(np.percentile(np.concatenate(queues_ms), 95)) if queues_ms else None,
    )
