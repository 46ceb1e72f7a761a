"""A law linearised at an optimum, with the scenario's delays.

For `gradient` in lock-step this is Low and Lapsley's matrix I - step R B R'. Each path's whole
delay is put at its source. Only the full links, and the paths that are in use, take part.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ofc.lab.optimum import Optimum
from ofc.lab.optimum.problem import Floats
from ofc.lab.theory.loops import Loop, loops_of
from ofcproto.errors import InputError, quote
from ofcproto.laws import Gradient, Inexact, KellyDual, KellyPrimal, Proximal, Rem
from ofcproto.laws.utilities import CURVED
from ofcproto.model.capacities import all_resources
from ofcproto.model.scenario import Flow, Scenario

Linear = Gradient | Inexact | KellyDual | KellyPrimal | Proximal | Rem

# A path with less than this share of its flow's rate is unused, and a rate that is so near a limit
# is held by it.
NEGLIGIBLE = 1e-6
# Eigenvalues take the cube of this in time: about a second.
MAX_STATES = 1000
_LONGEST_CYCLE = 1000


class NotLinearError(InputError):
    """The law or the scenario has no linearised model."""


class TooLargeError(NotLinearError):
    """The linearised model would take too long to solve."""


def linear_law(scenario: Scenario) -> Linear:
    control = scenario.network.control
    algorithm, name = control.algorithm, quote(control.name)
    # A user's subclass may have replaced either law.
    if not isinstance(algorithm, Linear) or type(algorithm) not in Linear.__args__:
        raise NotLinearError(
            f"the algorithm {name} has no linearisation here. Those that have one are gradient, "
            "inexact, rem, kelly-dual, kelly-primal and proximal."
        )
    if isinstance(algorithm, Proximal):
        flows = scenario.listed_flows
        is_stiff = all(algorithm.changed(flow.control).stiffness for flow in flows)
        if not is_stiff or algorithm.steps != "constant":
            raise NotLinearError(
                f"the algorithm {name} has no linearisation without a stiffness and constant steps."
            )
    return algorithm


def demand_slope(flow: Flow, rate_bps: float, unit_bps: float) -> float:
    """-1/U'', by which a flow's rate falls for each unit of price. Zero if a limit holds it."""
    demand, rate = flow.preference.demand(unit_bps), rate_bps / unit_bps
    if not demand.min_rate * (1 + NEGLIGIBLE) < rate < demand.max_rate * (1 - NEGLIGIBLE):
        return 0.0
    if flow.preference.utility not in CURVED:
        raise NotLinearError(
            f"{quote(flow.name)}: a utility with straight pieces has no linearisation. "
            f"Those that have one are {', '.join(CURVED)}."
        )
    amplitude, scale, exponent = demand.utility.curve(rate)
    return amplitude * exponent / scale


class _Link(NamedTuple):
    """p(n + 1) = keep * mean of the `past` prices + step * (load + drain * backlog)."""

    keep: float
    past: int
    step: float
    drain: float
    period: int


class _Source(NamedTuple):
    """One flow's paths: rates = from_state @ state + from_price @ prices.

    If it has a state, that first moves by state = keep @ state + push @ prices.
    """

    paths: slice
    from_state: Floats
    from_price: Floats
    keep: Floats
    push: Floats
    period: int


def _link(law: Linear, price: float, capacity: float, period: int) -> _Link:
    match law:
        case Rem():
            # The backlog rests at zero. Its side on which it is not empty is the less stable one.
            step = law.step_at(price, capacity)
            return _Link(1.0, law.past_prices, step, law.backlog_weight, period)
        case KellyDual():
            step = law.step_at(price, capacity)
            keep = 1 / (1 + step * capacity * law.softness / (price + law.softness) ** 2)
            return _Link(keep, 1, keep * step, 0.0, period)
        case KellyPrimal():
            return _Link(0.0, 1, law.steepness * price / capacity, 0.0, period)
        case _:
            return _Link(1.0, 1, law.step, 0.0, period)


def _source(law: Linear, paths: slice, slope: float, rate: float, price: float) -> _Source:
    count = paths.stop - paths.start
    one, none = np.eye(count), np.zeros((count, 0))
    if isinstance(law, KellyPrimal) and slope:
        scale = law.step / (1 + law.step * price)
        return _Source(
            paths, one, 0 * one, (1 - scale * rate / slope) * one, -scale * rate * one, 1
        )
    if isinstance(law, Proximal):
        free = one - 1 / (count + law.stiffness * slope)
        if law.updates == math.inf:  # the anchors wait for the prices
            return _Source(paths, none, -free / law.stiffness, np.zeros((0, 0)), none.T, 1)
        keep, push = one + law.anchor_step * (free - one), -law.anchor_step * free / law.stiffness
        return _Source(paths, free, -free / law.stiffness, keep, push, int(law.updates))
    return _Source(paths, none, -slope * one, np.zeros((0, 0)), none.T, 1)


class LinearModel:
    """How small departures from one phase's optimum grow or fade."""

    def __init__(self, scenario: Scenario, optimum: Optimum) -> None:
        network, phase, law = scenario.network, optimum.phase, linear_law(scenario)
        unit_bps, resources = network.unit_bps, all_resources(network)
        labels = [
            label
            for label, price in optimum.link_prices.items()
            if price > 0 or label in optimum.shared_prices
        ]
        laws = [law.changed(resources[label].control) for label in labels]
        self.interval_s = min((each.interval_s for each in laws), default=law.interval_s)
        self._links = [
            _link(
                each,
                optimum.link_prices[label],
                phase.capacities_bps[label] / unit_bps,
                self._period(each.interval_s),
            )
            for label, each in zip(labels, laws, strict=True)
        ]
        by_flow: dict[str, list[Loop]] = {}
        for loop in loops_of(scenario, optimum):
            name = loop.flow.name
            if optimum.splits_bps[name][loop.lane] > NEGLIGIBLE * optimum.rates_bps[name]:
                by_flow.setdefault(name, []).append(loop)
        loops: list[Loop] = []
        self._sources = []
        for name, own in by_flow.items():
            flow, rate_bps = own[0].flow, optimum.rates_bps[name]
            paths = slice(len(loops), len(loops) + len(own))
            slope, price = demand_slope(flow, rate_bps, unit_bps), optimum.path_prices[name]
            self._sources.append(
                _source(law.changed(flow.control), paths, slope, rate_bps / unit_bps, price)
            )
            loops += own
        crossed = [[link.label for link in loop.flow.resources[loop.lane]] for loop in loops]
        self._routes = np.array([[path.count(k) for path in crossed] for k in labels], float)
        self._weights = [loop.weights(self.interval_s) for loop in loops]
        self._periods = [loop.period(self.interval_s) for loop in loops]
        pasts = (link.past * link.period for link in self._links)
        self._depth = max([1, *map(len, self._weights), *pasts])
        self._held = [path for path, period in enumerate(self._periods) if period > 1]
        self._drained = [row for row, link in enumerate(self._links) if link.drain]
        self._sizes = [
            self._depth * len(labels),
            len(self._drained),
            len(self._held),
            *(len(source.keep) for source in self._sources),
        ]
        periods = [link.period for link in self._links] + [each.period for each in self._sources]
        self._cycle = math.lcm(*self._periods, *periods)

    def _period(self, interval_s: float) -> int:
        ratio = Fraction(interval_s / self.interval_s).limit_denominator(_LONGEST_CYCLE)
        if ratio.denominator > 1:
            raise NotLinearError(
                "the links have no linearisation unless each one's interval is a whole multiple "
                "of the shortest."
            )
        return ratio.numerator

    @property
    def states(self) -> int:
        return sum(self._sizes)

    def spectral_radius(self) -> float:
        """The factor by which the slowest departure shrinks in an interval. Above 1, it grows.

        Moves between equally good optima neither grow nor fade, and are left out.
        """
        if not self._links:
            return 0.0
        if self.states > MAX_STATES or self._cycle > _LONGEST_CYCLE:
            raise TooLargeError(
                f"the linearisation has {self.states} states and a cycle of {self._cycle} "
                f"intervals, and the limits are {MAX_STATES} and {_LONGEST_CYCLE}."
            )
        state = np.eye(self.states)
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(self._cycle):
                state = self._advance(state, step)
        if not np.isfinite(state).all():
            return math.inf
        values = np.linalg.eigvals(state)
        moving = np.abs(values[np.abs(values - 1) > NEGLIGIBLE])
        return float(moving.max() ** (1 / self._cycle)) if moving.size else 1.0

    def _advance(self, state: Floats, step: int) -> Floats:
        """Take every column of `state` through one interval."""
        flat, backlogs, held, *inner = np.split(state.copy(), np.cumsum(self._sizes)[:-1])
        history = flat.reshape(self._depth, len(self._links), -1)
        rates = self._rates(history, inner, step)
        for row, path in enumerate(self._held):
            if step % self._periods[path] == 0:
                held[row] = rates[path]
            rates[path] = held[row]
        loads, prices = self._routes @ rates, history[0].copy()
        for row, link in enumerate(self._links):
            excess = loads[row]
            if link.drain:
                backlog = backlogs[self._drained.index(row)]
                backlog += loads[row] / link.period
                excess = excess + link.drain * backlog
            if (step + 1) % link.period == 0:
                past = history[: link.past * link.period : link.period, row].mean(axis=0)
                prices[row] = link.keep * past + link.step * excess
        return np.vstack([prices, *history[:-1], backlogs, held, *inner])

    def _rates(self, history: Floats, inner: Sequence[Floats], step: int) -> Floats:
        """The paths' rates. The sources' own states move in place."""
        prices = np.array(
            [
                weights @ (route[route > 0] @ history[: len(weights), route > 0])
                for weights, route in zip(self._weights, self._routes.T, strict=True)
            ]
        )
        rates = np.empty_like(prices)
        for source, own in zip(self._sources, inner, strict=True):
            heard = prices[source.paths]
            if step % source.period == 0:
                own[:] = source.keep @ own + source.push @ heard
            rates[source.paths] = source.from_state @ own + source.from_price @ heard
        return rates
