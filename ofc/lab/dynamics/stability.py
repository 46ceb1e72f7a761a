"""The critical step: the largest at which a scenario's optimum is stable under its delays."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from ofc.lab.jobs.progress_bar import ProgressBar
from ofc.lab.optimum import Optimum, live_part, solve
from ofc.lab.optimum.problem import Floats
from ofc.lab.results.result import Result
from ofc.lab.results.traces import SWING_COLUMN, path_name
from ofc.lab.scenarios.timing import Timing
from ofc.lab.simulation import Simulation
from ofc.lab.theory.linear import LinearModel, NotLinearError, TooLargeError
from ofc.lab.theory.loops import loops_of
from ofc.lab.theory.traits import has_prices
from ofcproto.errors import InputError, quote
from ofcproto.laws.base import Clocked
from ofcproto.laws.registry import step_keys
from ofcproto.model.network import Overrides
from ofcproto.model.scenario import Initial, PreferenceEvent, Scenario

Method = Literal["model", "search"]

# The phases that the simulator searches: the least stable by the model, or else the first.
MAX_SEARCHES = 8
# Answers that are further apart than this share get a note.
AGREEMENT = 0.1
# Steps are tried up to this many times the scenario's, and down to its inverse.
_FURTHEST = 1e9
# A trial lasts this many periods of the oscillation that its delay allows, which is long enough to
# tell a step from one that is 1% larger.
_TRIAL_PERIODS = 100
_MIN_TRIAL_INTERVALS = 600
# A trial is stable if its swing halves from its second quarter to its last. At the critical step
# itself, the swing falls by 42%.
_FADING = 0.5
# Noise never fades. So a trial is also stable if it ends within this many times the swing at a far
# smaller step, and that limit is kept between these shares of the optimum.
_NOISES = 10.0
_SMALL_STEP = 0.1
_CALM = (0.003, 0.05)
# A trial starts from prices that are up to this share above the optimum's.
_NUDGE = 0.1


@dataclass(frozen=True)
class PhaseStability:
    """One phase's critical step. It is 0 if no step is stable, and infinite if every step is."""

    start_s: float
    end_s: float
    delay_intervals: int
    """The longest delay of any link's feedback."""
    spectral_radius: float | None
    """At the scenario's own step."""
    linear_step: float | None
    simulated_step: float | None
    """Each is None if it was not asked for."""


@dataclass(frozen=True)
class Stability:
    """The critical step of each phase that has flows, and of the whole scenario."""

    parameter: str
    """The key of `[control]` that the steps are values of. Other steps keep their ratio to it."""
    step: float
    phases: list[PhaseStability]
    notes: list[str]

    @property
    def linear_step(self) -> float | None:
        return min((p.linear_step for p in self.phases if p.linear_step is not None), default=None)

    @property
    def simulated_step(self) -> float | None:
        steps = (p.simulated_step for p in self.phases if p.simulated_step is not None)
        return min(steps, default=None)

    @property
    def critical_step(self) -> float:
        """The simulator's, if it searched."""
        found = (self.simulated_step, self.linear_step)
        return next(step for step in found if step is not None)


def find_stability(
    scenario: Scenario, only: Method | None, seed: int, bar: ProgressBar
) -> Stability:
    if only not in (None, "model", "search"):
        raise InputError(f'only: expected "model" or "search", not {quote(only)}.')
    control, optima = scenario.network.control, solve(scenario)
    algorithm = control.algorithm
    keys = [key for key in step_keys(type(algorithm)) if getattr(algorithm, key)]
    if not (keys and isinstance(algorithm, Clocked)):
        raise InputError(
            f"{scenario.name}: the algorithm {quote(control.name)} has no linearisation, and no "
            'step and interval to search. Use one that has them, such as "gradient".'
        )
    if not (optima := [optimum for optimum in optima if any(optimum.rates_bps.values())]):
        raise InputError(
            f"{scenario.name}: no listed flow sends, so there is no optimum to be stable at. "
            "Add [[flows]]."
        )
    step = getattr(algorithm, keys[0])
    radii: dict[int, float] = {}
    linear: dict[int, float] = {}
    notes = []
    if scenario.lock_step and any(k.emulation.delay_s for k in scenario.network.links.values()):
        notes.append("Lock-step has no delays. Remove lock_step to allow for the links' delays.")
    try:
        for index, optimum in enumerate(optima) if only != "search" else ():
            radii[index] = LinearModel(scenario, optimum).spectral_radius()
            linear[index] = _critical(partial(_fades, scenario, optimum), 1.0, 4.0, 1.0005)
    except NotLinearError as error:
        if only or not isinstance(error, TooLargeError):
            raise InputError(
                f"{scenario.name}: {error} Use --only search for the simulator's answer alone."
            ) from None
        radii, linear = {}, {}
        notes.append(f"Only the simulator was used, because {error}")
    simulated = {}
    weakest = sorted(range(len(optima)), key=lambda index: linear.get(index, 0.0))
    searched = [] if only == "model" else weakest[:MAX_SEARCHES]
    bar.expect(len(searched))
    for index in searched:
        simulated[index] = _search(_trial(scenario, optima[index]), seed, linear.get(index, 0.0))
        bar.advance()
    phases = [
        PhaseStability(
            optimum.phase.start_s,
            optimum.phase.end_s,
            _delay(scenario, optimum),
            radii.get(index),
            *(step * found[index] if index in found else None for found in (linear, simulated)),
        )
        for index, optimum in enumerate(optima)
    ]
    return Stability(keys[0], step, phases, notes)


def _critical(
    is_stable: Callable[[float], bool], start: float, stride: float, ratio: float
) -> float:
    """The factor at which `is_stable` turns false, to within `ratio`."""
    low, high, factor = 0.0, math.inf, start
    while not low * ratio >= high:
        if not 1 / _FURTHEST <= factor <= _FURTHEST:
            return math.inf if low else 0.0
        low, high = (factor, high) if is_stable(factor) else (low, factor)
        if low and high < math.inf:
            factor = math.sqrt(low * high)
        else:
            factor, stride = factor * stride if low else factor / stride, min(stride**2, 16.0)
    return math.sqrt(low * high)


def _scaled(scenario: Scenario, factor: float) -> Scenario:
    """The scenario with every step multiplied, those of single links and flows too."""
    algorithm = scenario.network.control.algorithm
    keys = step_keys(type(algorithm))

    def scale(values: Overrides) -> Overrides:
        return tuple((k, factor * float(v) if k in keys else v) for k, v in values)

    own = algorithm.changed(scale(tuple((key, getattr(algorithm, key)) for key in keys)))
    return scenario.with_algorithm(own).with_controls(scale)


def _fades(scenario: Scenario, optimum: Optimum, factor: float) -> bool:
    scaled = _scaled(scenario, factor)
    own = {flow.name: flow.control for flow in scaled.flows}
    flows = tuple(dataclasses.replace(f, control=own[f.name]) for f in optimum.phase.flows)
    optimum = dataclasses.replace(optimum, phase=dataclasses.replace(optimum.phase, flows=flows))
    return LinearModel(scaled, optimum).spectral_radius() <= 1


def _intervals_s(scenario: Scenario, optimum: Optimum) -> list[float]:
    algorithm, flows = scenario.network.control.algorithm, optimum.phase.flows
    controls = {link.control for flow in flows for path in flow.resources for link in path}
    return [algorithm.changed(control).link_interval_s(1) for control in controls]


def _delay(scenario: Scenario, optimum: Optimum) -> int:
    interval_s = min(_intervals_s(scenario, optimum))
    return max(loop.delay(interval_s) for loop in loops_of(scenario, optimum))


def _trial(scenario: Scenario, optimum: Optimum) -> Scenario:
    """One phase made long enough to judge, which starts near its optimum."""
    phase, intervals_s = optimum.phase, _intervals_s(scenario, optimum)
    period_s = (4 * _delay(scenario, optimum) + 2) * min(intervals_s)
    samples = math.ceil(
        max(_TRIAL_PERIODS * period_s, _MIN_TRIAL_INTERVALS * max(intervals_s)) / min(intervals_s)
    )
    duration_s = samples * min(intervals_s)
    live = {flow.name for flow in live_part(phase).flows}
    priced = [(label, price) for label, price in optimum.link_prices.items() if price]
    # Each price gets another nudge, so that no mode of the network is left at rest.
    prices = {label: price * (1 + _NUDGE / n) for n, (label, price) in enumerate(priced, start=1)}
    return dataclasses.replace(
        scenario,
        network=dataclasses.replace(scenario.network, sample_s=min(intervals_s)),
        duration_s=duration_s,
        tick_s=Timing.of(scenario).tick_s,  # the trial's own sample and flows must not change it
        flows=tuple(
            dataclasses.replace(flow, start_s=0.0, stop_s=duration_s, size_bytes=None)
            for flow in phase.flows
            if flow.name in live
        ),
        events=tuple(
            dataclasses.replace(event, at_s=0.0)
            for event in scenario.events
            if event.at_s <= phase.start_s and not isinstance(event, PreferenceEvent)
        ),
        workloads=(),
        initial=Initial(
            prices if has_prices(scenario.network.control.algorithm) else {},
            {name: tuple(rates_bps) for name, rates_bps in optimum.splits_bps.items()},
        ),
    )


def _search(trial: Scenario, seed: int, guess: float) -> float:
    """The model's `guess` only says where to start, and how far to stride at first."""
    start, stride = (1.1 * guess, 1.25) if 0 < guess < math.inf else (1.0, 4.0)
    _, noise = _swings(_scaled(trial, _SMALL_STEP * start), seed)
    calm = float(np.clip(_NOISES * noise, *_CALM))

    def settles(factor: float) -> bool:
        early, late = _swings(_scaled(trial, factor), seed)
        return late < max(calm, _FADING * early)

    return _critical(settles, start, stride, 1.01)


def _swings(trial: Scenario, seed: int) -> tuple[float, float]:
    """In the second quarter of a run, and in the last."""
    rates, within = _relative_rates(Simulation(trial, seed).run())
    quarter = rates.shape[1] // 4
    early, late = (
        _swing(rates[:, start : start + quarter], within[:, start : start + quarter])
        for start in (quarter, 3 * quarter)
    )
    return early, late


def _relative_rates(result: Result) -> tuple[Floats, Floats]:
    """The rates of flows and paths, and their deviations within samples, over the optimum."""
    (phase,), traces = result.summary.phases, result.traces
    rates, within = [], []
    for row, name in enumerate(traces.flows.names):
        if optimal_bps := (flow := phase.flows[name]).optimal_bps:
            rates.append(traces.flows["allowed_bps"][row] / optimal_bps)
            within.append(traces.flows[SWING_COLUMN][row] / optimal_bps)
            for lane in range(len(flow.paths)):
                rates.append(traces.paths.of(path_name(name, lane))["allowed_bps"] / optimal_bps)
                within.append(np.zeros_like(within[-1]))
    return np.nan_to_num(rates), np.nan_to_num(within)


def _swing(rates: Floats, within: Floats) -> float:
    """The largest deviation of any row from its own trend. A slow approach is no swing."""
    times = np.vander(np.linspace(-1, 1, rates.shape[1]), 2)
    rest = rates.T - times @ np.linalg.lstsq(times, rates.T, rcond=None)[0]
    return float(np.sqrt((rest**2 + within.T**2).mean(axis=0).max()))
