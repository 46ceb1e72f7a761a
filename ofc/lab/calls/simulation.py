"""Plays every call of a scenario, while links and classes learn."""

import heapq
import math
from collections.abc import Callable

import numpy as np

from ofc.lab.calls import bound
from ofc.lab.calls.accumulator import CallAccumulator, Integers
from ofc.lab.calls.bound import CallPhase
from ofc.lab.calls.learning import AdmissionLearner
from ofc.lab.calls.results import CallResult
from ofc.lab.calls.routing import Routes
from ofc.lab.calls.summary import measured_edges_s, summarise
from ofc.lab.calls.traces import traces_of
from ofc.lab.optimum.problem import Floats
from ofc.lab.results.traces import sample_times_s
from ofc.lab.scenarios.arguments import plain_seed
from ofc.lab.scenarios.documents import ScenarioLike, loaded
from ofcproto.errors import InputError
from ofcproto.model.scenario import Scenario

MAX_CALLS = 200_000_000
MAX_WINDOWS = 1_000_000
MAX_IN_PROGRESS = 5_000_000

# Bounds the memory that one batch of arrivals takes.
_BATCH = 50_000
_LOGNORMAL_SIGMA = 1.0


def simulate(scenario: ScenarioLike, *, seed: int = 0) -> CallResult:
    """Play every call, while the probabilities are learnt from prices."""
    return CallSimulation(loaded(scenario), plain_seed(seed)).run()


class CallSimulation:
    """Simulates the arrival, admission and departure of every call in a scenario."""

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        self.scenario = scenario
        self.time_s = 0.0
        self._calls = calls = bound.calls_of(scenario)
        self.bounds = bound.solve(scenario)
        self._check_size()
        self._seed = seed
        self._random = np.random.default_rng(seed)
        self._interrupted = False
        labels = list(self.bounds[0].phase.capacities_bps)
        self._routes = routes = Routes(calls.classes, labels)
        self._learner = AdmissionLearner(routes, calls.admission)
        shape = (len(calls.classes), len(routes.pairs), len(labels))
        ends_s = sample_times_s(sum(shape), calls.sample_s, scenario.duration_s)
        self._by_sample = CallAccumulator(np.r_[0.0, ends_s], *shape)
        self._by_phase = CallAccumulator(measured_edges_s(self.bounds), *shape)

        self._bandwidths_bps = np.array([each.bandwidth_bps for each in calls.classes])
        self._holdings_s = np.array([each.holding_s for each in calls.classes])
        self._distributions = np.array([each.distribution for each in calls.classes])
        self._capacities_bps = np.zeros(len(labels))
        self._free_bps = [0.0] * len(labels)
        self._departures: list[tuple[float, int]] = [(math.inf, -1)]
        # Bandwidth times holding time, of this window's arrivals.
        self._route_bits = np.zeros(len(routes.pairs))
        self._class_bits = np.zeros(len(calls.classes))

    def _check_size(self) -> None:
        classes, duration_s = self._calls.classes, self.scenario.duration_s
        total = sum(each.arrivals_per_s * (each.stop_s - each.start_s) for each in classes)
        carried = max(
            sum(each.erlangs * sum(b.probabilities[each.name]) for each in b.phase.classes)
            for b in self.bounds
        )
        windows = duration_s / self._calls.admission.window_s
        for count, maximum, what, advice in (
            (total, MAX_CALLS, "calls", "Shorten duration, or lower arrivals"),
            (windows, MAX_WINDOWS, "windows", "Shorten duration, or lengthen admission.window"),
            (min(total, carried), MAX_IN_PROGRESS, "calls at once", "Lower arrivals"),
        ):
            if count > maximum:
                raise InputError(
                    f"{self.scenario.name} needs {count:.3g} {what}, and the simulator's limit is "
                    f"{maximum:.3g}. {advice}."
                )

    def interrupt(self) -> None:
        """End the run early. Safe in a signal handler."""
        self._interrupted = True

    def run(self, on_progress: Callable[[], None] = lambda: None) -> CallResult:
        window_s, windows = self._calls.admission.window_s, 1
        for phase in (each.phase for each in self.bounds):
            rates = self._begin(phase)
            batch_s = _BATCH / rates.sum() if phase.classes else math.inf
            while self.time_s < phase.end_s and not self._interrupted:
                self._play(rates, min(phase.end_s, windows * window_s, self.time_s + batch_s))
                if self.time_s == windows * window_s:
                    windows += 1
                    self._learner.update(self._route_bits / window_s, self._class_bits / window_s)
                    self._route_bits[:] = self._class_bits[:] = 0.0
                on_progress()
        routes = self._routes
        return CallResult(
            summarise(self.scenario, self.bounds, routes, self._by_phase, self.time_s, self._seed),
            traces_of(self.scenario, routes, self._by_sample, self.time_s),
        )

    def _begin(self, phase: CallPhase) -> Floats:
        """Return each class's arrival rate. Calls in progress outlast a cut in capacity."""
        self._learner.begin(phase)
        # The margin keeps rounding from refusing the call that just fills a link.
        capacities_bps = np.array(list(phase.capacities_bps.values())) * (1 + 1e-9)
        self._free_bps = (self._free_bps + capacities_bps - self._capacities_bps).tolist()
        self._capacities_bps = capacities_bps
        active = {each.name for each in phase.classes}
        return np.array([c.arrivals_per_s if c.name in active else 0 for c in self._calls.classes])

    def _play(self, rates: Floats, end_s: float) -> None:
        random, learner, start_s = self._random, self._learner, self.time_s
        classes = np.repeat(np.arange(len(rates)), random.poisson(rates * (end_s - start_s)))
        random.shuffle(classes)
        times_s = np.sort(random.uniform(start_s, end_s, len(classes)))
        holdings_s = self._draw_holdings(classes)
        routes = self._draw_routes(classes)
        tried = routes >= 0

        # Every link of the path sees the set-up message, even if another is full.
        bits = self._bandwidths_bps[classes] * holdings_s
        self._class_bits += np.bincount(classes, bits, len(self._class_bits))
        self._route_bits += np.bincount(routes[tried], bits[tried], len(self._route_bits))

        ends_s = times_s + holdings_s
        fates = np.ones(len(classes), np.int64)
        fates[tried] = self._connect(times_s[tried], ends_s[tried], routes[tried])
        admitted = fates == 0
        # A call pays the fee at which it came for as long as it lasts.
        fees = self._routes.fee_shares(learner.probabilities)[routes[admitted]]
        for accumulator in (self._by_sample, self._by_phase):
            accumulator.count(times_s, classes, fates)
            accumulator.carry(times_s[admitted], ends_s[admitted], routes[admitted], fees)
            accumulator.hold(start_s, end_s, learner.probabilities, learner.prices)
        self.time_s = end_s

    def _draw_holdings(self, classes: Integers) -> Floats:
        factors = np.ones(len(classes))
        chosen = (self._distributions == "exponential")[classes]
        factors[chosen] = self._random.exponential(size=chosen.sum())
        chosen = (self._distributions == "lognormal")[classes]
        sigma = _LOGNORMAL_SIGMA
        factors[chosen] = self._random.lognormal(-(sigma**2) / 2, sigma, chosen.sum())
        factors *= self._holdings_s[classes]
        return factors

    def _draw_routes(self, classes: Integers) -> Integers:
        """-1 stands for a refusal."""
        class_of = self._routes.class_of
        marks = np.concatenate([[0.0], self._learner.probabilities.cumsum()])
        # A class's route probabilities are laid end to end on [0, 1]. A draw beyond their sum is a
        # refusal.
        draws = marks[np.searchsorted(class_of, classes)] + self._random.random(len(classes))
        routes = np.searchsorted(marks, draws, side="right") - 1
        return np.where(np.append(class_of, -1)[routes] == classes, routes, -1)

    def _connect(self, times_s: Floats, ends_s: Floats, routes: Integers) -> list[int]:
        """Return the fate of each call that tries a route."""
        free, departures = self._free_bps, self._departures
        links_of, needs = self._routes.links_of, self._routes.bandwidths_bps.tolist()
        reserves = iter(self._learner.reserves_bps().tolist())
        gates = [
            [(link, need + next(reserves)) for link in links]
            for links, need in zip(links_of, needs, strict=True)
        ]
        fates = []
        for time_s, end_s, route in zip(
            times_s.tolist(), ends_s.tolist(), routes.tolist(), strict=True
        ):
            while departures[0][0] <= time_s:
                _, left = heapq.heappop(departures)
                for link in links_of[left]:
                    free[link] += needs[left]
            for link, needed in gates[route]:
                if free[link] < needed:
                    fates.append(2)
                    break
            else:
                for link in links_of[route]:
                    free[link] -= needs[route]
                heapq.heappush(departures, (end_s, route))
                fates.append(0)
        return fates
