"""`ofc stability`."""

import json
import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Literal

import click

from ofc.commands.flags import choice, json_option, option, seed_option
from ofcd.runtime.console import print_table

if TYPE_CHECKING:
    from ofc.lab import Stability

FORMAT = 1
_ROUNDED = ("spectral_radius", "linear_step", "simulated_step")
_ONLY = "Use only the linearised model, or only the search in the simulator."


@click.command()
@click.argument("scenario")
@option("--only", choice("model", "search"), _ONLY)
@seed_option
@json_option
def stability(
    scenario: str, only: Literal["model", "search"] | None, seed: int, as_json: bool
) -> None:
    """Find the step above which SCENARIO oscillates, given its delays."""
    from ofc import lab
    from ofc.lab.report.wording import span

    loaded = lab.load(scenario)
    found = lab.stability(loaded, only=only, seed=seed)
    if as_json:
        click.echo(json.dumps(_document(loaded.name, found), allow_nan=False))
        return
    print_table(
        ["phase", ">delay, intervals", ">spectral radius", ">linearised", ">simulated"],
        (
            [
                span(phase),
                phase.delay_intervals,
                "-" if phase.spectral_radius is None else f"{phase.spectral_radius:.5g}",
                *map(_cell, (phase.linear_step, phase.simulated_step)),
            ]
            for phase in found.phases
        ),
    )
    if 0 < (critical := found.critical_step) < math.inf:
        verdict = "stable" if found.step < critical else "unstable"
        click.echo(
            f"The critical {found.parameter} is {critical:.3g}, "
            f"so the scenario's {found.step:g} is {verdict}."
        )
    for note in _notes(found):
        click.echo(note)


def _cell(step: float | None) -> str:
    if step is None:
        return "-"
    return {0.0: "never stable", math.inf: "always stable"}.get(step, f"{step:.3g}")


def _notes(found: "Stability") -> Iterator[str]:
    from ofc.lab.dynamics.stability import AGREEMENT

    yield from found.notes
    linear, simulated = found.linear_step, found.simulated_step
    if found.critical_step == math.inf:
        yield f"The rates are stable at every {found.parameter} that was tried."
    if found.critical_step == 0:
        yield f"The rates swing at every {found.parameter} that was tried, for another cause."
    if linear and simulated and not math.isclose(linear, simulated, rel_tol=AGREEMENT):
        yield (
            "The two answers differ. The model knows no noise, loss, queues or limits on rates, "
            "and it averages over the timing of probes."
        )
    searched = sum(phase.simulated_step is not None for phase in found.phases)
    if 0 < searched < len(found.phases):
        yield f"The simulator searched {searched} of the {len(found.phases)} phases."


def _document(name: str, found: "Stability") -> dict[str, object]:
    def tidy(value: float | None) -> float | None:
        return None if value is None or value == math.inf else float(f"{value:.6g}")

    return {
        "format": FORMAT,
        "scenario": name,
        "parameter": found.parameter,
        "step": found.step,
        "critical_step": tidy(found.critical_step),
        "linear_step": tidy(found.linear_step),
        "simulated_step": tidy(found.simulated_step),
        "notes": list(_notes(found)),
        "phases": [
            {key: tidy(x) if key in _ROUNDED else x for key, x in asdict(phase).items()}
            for phase in found.phases
        ],
    }
