"""How `proximal` passes noise in the links' loads on to the paths' rates: Lin and Shroff, figure 5.

The theory is the paper's transfer function H, of the algorithm linearised at the optimum. The
measurement is of the law itself, run in lock-step from the optimum with the scenario's noise.
Time counts intervals, and frequencies are in radians an interval.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ofc.lab.optimum import Optimum, solve
from ofc.lab.optimum.problem import Floats
from ofc.lab.scenarios.arguments import plain, plain_seed
from ofc.lab.scenarios.documents import ScenarioLike, loaded
from ofc.lab.simulation.lock_step import check_lock_step
from ofc.lab.simulation.synchronous import SynchronousModel
from ofc.lab.theory.linear import NEGLIGIBLE, demand_slope
from ofcproto.errors import InputError, quote
from ofcproto.laws import Proximal
from ofcproto.laws.utilities import CURVED
from ofcproto.model.scenario import Initial, Scenario

DEFAULT_INTERVALS = 100_000
_MIN_INTERVALS = 1000
# The run is cut into this many segments, whose spectra are averaged.
_SEGMENTS = 6
_BANDS_PER_DECADE = 12
_THEORY_POINTS = 2000
# The theory takes a matrix inverse at each frequency, and the measurement keeps every step.
_MAX_STATES = 100
_MAX_VALUES = 20_000_000


@dataclass(frozen=True)
class Response:
    """The frequency response at one pair of steps, in theory and as measured.

    A gain is the 2-norm of H. A deviation is the root mean square over the paths in use.
    """

    step: float
    anchor_step: float
    frequencies: Floats
    gains: Floats
    deviation_bps: float
    measured_frequencies: Floats
    measured_gains: Floats
    measured_deviation_bps: float


def frequency_response(
    scenario: ScenarioLike,
    steps: Sequence[tuple[float, float]] = (),
    intervals: int = DEFAULT_INTERVALS,
    seed: int = 0,
) -> list[Response]:
    """A response for each pair of `step` and `anchor_step`, or else for the scenario's own."""
    scenario = loaded(scenario)
    if intervals < _MIN_INTERVALS:
        raise InputError(f"{intervals} intervals are too few. Use at least {_MIN_INTERVALS}.")
    own = scenario.network.control.algorithm
    if not (isinstance(own, Proximal) and own.stiffness):
        raise InputError(
            f'{scenario.name}: the frequency response is that of the algorithm "proximal", with a '
            "stiffness above zero. Set those in [control], or try the scenario two-links."
        )
    if own.coordinator() or scenario.has_own_controls:
        raise InputError(
            f"{scenario.name}: the frequency response is that of one [control] for all, and a "
            "finite price_updates. Change the scenario to have those."
        )
    algorithms = [
        dataclasses.replace(own, step=step, anchor_step=anchor_step, steps="constant")
        for step, anchor_step in plain(steps) or [(own.step, own.anchor_step)]
    ]
    check_lock_step(dataclasses.replace(scenario, duration_s=intervals * own.interval_s))
    optimum = max(solve(scenario), key=lambda each: len(each.phase.flows))
    point = _OperatingPoint(scenario, optimum, intervals)
    return [
        Response(
            algorithm.step,
            algorithm.anchor_step,
            *point.theory(algorithm),
            *point.measure(algorithm, plain_seed(seed)),
        )
        for algorithm in algorithms
    ]


class _OperatingPoint:
    """The paths in use and the links with a price at an optimum. No others take part."""

    def __init__(self, scenario: Scenario, optimum: Optimum, intervals: int) -> None:
        self._scenario, self._optimum, self._intervals = scenario, optimum, intervals
        network, flows = scenario.network, optimum.phase.flows
        if straight := [f.name for f in flows if f.preference.utility not in CURVED]:
            raise InputError(
                f"{quote(straight)}: a utility with straight pieces cannot be linearised. "
                f"Use one of: {', '.join(CURVED)}."
            )
        self._paths = [
            (flow, lane)
            for flow in flows
            for lane, rate_bps in enumerate(optimum.splits_bps[flow.name])
            if rate_bps > NEGLIGIBLE * optimum.rates_bps[flow.name]
        ]
        self._labels = [label for label, price in optimum.link_prices.items() if price > 0]
        model = SynchronousModel(network, Initial(), 0)
        model.enter(optimum.phase)
        links = [model.links[label] for label in self._labels]
        self._noise = np.array([k.noise.deviation(k.capacity, len(k.paths)) for k in links])
        if not self._noise.any():
            raise InputError(
                f"{scenario.name}: no full link has any noise to respond to. "
                'Give one emulate = { noise = "10%" }.'
            )
        states = len(self._paths) + len(self._labels)
        if states > _MAX_STATES or states * intervals > _MAX_VALUES:
            raise InputError(
                f"{scenario.name} has {states} paths in use and full links. The limits are "
                f"{_MAX_STATES}, and {_MAX_VALUES:,} for that times the intervals. Use fewer."
            )

    def _coupling(self, stiffness: float) -> Floats:
        """The paper's G: how a flow's utility ties its paths' rates together."""
        blocks, unit_bps = [], self._scenario.network.unit_bps
        for flow in self._optimum.phase.flows:
            if not (count := sum(each is flow for each, _ in self._paths)):
                continue
            slope = demand_slope(flow, self._optimum.rates_bps[flow.name], unit_bps)
            blocks.append(np.full((count, count), 1 / (count + stiffness * slope)))
        return np.asarray(linalg.block_diag(*blocks))

    def theory(self, algorithm: Proximal) -> tuple[Floats, Floats, float]:
        step, stiffness = algorithm.step, algorithm.stiffness
        anchor_step = algorithm.anchor_step / algorithm.updates
        crossed = [[link.label for link in flow.resources[lane]] for flow, lane in self._paths]
        routes = np.array([[float(label in path) for path in crossed] for label in self._labels])
        coupling = self._coupling(stiffness)
        identity = np.eye(len(coupling))
        frequencies = np.geomspace(min(step / stiffness, anchor_step) / 100, np.pi, _THEORY_POINTS)
        s = 1j * frequencies[:, None, None]
        drive = (s / anchor_step + 1) * step / (stiffness * s) * ((identity - coupling) @ routes.T)
        transfer = -np.linalg.solve(s / anchor_step * identity + coupling + drive @ routes, drive)
        power = (np.abs(transfer * self._noise) ** 2).sum(axis=2).mean(axis=1)
        deviation = np.sqrt((power[1:] + power[:-1]) / 2 @ np.diff(frequencies) / np.pi)
        gains = np.linalg.norm(transfer[:, :, self._noise > 0], 2, axis=(1, 2))
        return frequencies, gains, float(deviation) * self._scenario.network.unit_bps

    def measure(self, algorithm: Proximal, seed: int) -> tuple[Floats, Floats, float]:
        optimum, network = self._optimum, self._scenario.with_algorithm(algorithm).network
        rates_bps = {name: tuple(rates) for name, rates in optimum.splits_bps.items()}
        model = SynchronousModel(network, Initial(optimum.link_prices, rates_bps), seed)
        model.enter(optimum.phase)
        paths = [model.flows[flow.name].paths[lane] for flow, lane in self._paths]
        noisy = [link for label in self._labels if (link := model.links[label]).noise]
        rates, errors = (np.empty((self._intervals, len(each))) for each in (paths, noisy))
        for interval in range(self._intervals):
            model.set_rates()
            model.set_prices()
            rates[interval] = [path.rate for path in paths]
            errors[interval] = [link.error for link in noisy]
        deviation_bps = float(np.sqrt(rates.var(axis=0).mean())) * network.unit_bps
        return *_estimate_gains(errors, rates), deviation_bps


def _estimate_gains(inputs: Floats, outputs: Floats) -> tuple[Floats, Floats]:
    """Fit H by least squares in each band of frequencies, to the spectra of several segments."""
    length = len(inputs) // _SEGMENTS

    def spectra(values: Floats) -> NDArray[np.complex128]:
        """By frequency, segment and column."""
        segments = np.lib.stride_tricks.sliding_window_view(values, length, axis=0)[:: length // 2]
        segments = segments - values.mean(axis=0)[:, None]
        return np.fft.rfft(segments * np.hanning(length)).transpose(2, 0, 1)

    heard, answered = spectra(inputs), spectra(outputs)
    bands = max(2, round(_BANDS_PER_DECADE * np.log10(len(heard))))
    edges = np.unique(np.geomspace(1, len(heard), bands).round().astype(int))
    frequencies, gains = [], []
    for low, high in pairwise(edges):
        # A band is narrow, since H's phase turns quickly at its peak.
        band = slice(low, min(high, low + max(1, low // 50, inputs.shape[1] // _SEGMENTS + 1)))
        known, found = (part[band].reshape(-1, part.shape[2]) for part in (heard, answered))
        frequencies.append(np.pi * (band.start + band.stop - 1) / length)
        gains.append(np.linalg.norm(np.linalg.lstsq(known, found, rcond=None)[0], 2))
    return np.array(frequencies), np.array(gains)
