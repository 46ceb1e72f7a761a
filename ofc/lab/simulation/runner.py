"""One run of the simulator, from a scenario to its result."""

import dataclasses
import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from ofc.lab import optimum
from ofc.lab.results.result import Result
from ofc.lab.results.summarise import summarise
from ofc.lab.scenarios.timing import Timing, interval_notes, with_scaled_interval
from ofc.lab.simulation.cost import check_cost, check_memory, expected_ends_s, queue_windows_s
from ofc.lab.simulation.engine import Engine
from ofc.lab.simulation.lock_step import LockStepEngine
from ofc.lab.simulation.tree_engine import TreeEngine
from ofcproto.errors import InputError, quote
from ofcproto.model.scenario import Scenario
from ofcproto.timers import TICK_S


@contextmanager
def _no_collection() -> Iterator[None]:
    """Pause the garbage collector: events form no cycles, and its scans slow large runs down."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Simulation:
    """Drives the engine sample by sample, and summarises what it recorded."""

    def __init__(
        self, scenario: Scenario, seed: int = 0, optima: Sequence[optimum.Optimum] | None = None
    ) -> None:
        """Check everything that can be checked before the work starts."""
        if real := next((flow for flow in scenario.flows if flow.is_kernels), None):
            what, key = ("the kernel's TCP", "tcp") if real.tcp else ("a real call", "voice")
            raise InputError(
                f"{scenario.name}: {quote(real.workload or real.name)} is {what}, which "
                f"cannot be simulated. Use ofc replay --on netns, or remove its key {key}."
            )
        check_memory(scenario)
        timing = Timing.of(scenario := with_scaled_interval(scenario))
        self.scenario = scenario = scenario.with_seed(seed)
        self._ideal = optimum.play_ideal(scenario)
        self._tick_s = TICK_S
        expected = scenario.with_ends(expected_ends_s(scenario, self._ideal))
        scenario.check_lock_step()
        self._engine: Engine | LockStepEngine
        if scenario.lock_step:
            self._engine = LockStepEngine(scenario, seed)
        else:
            self._tick_s = timing.tick_s
            windows_s = queue_windows_s(expected, timing)
            check_cost(timing.apply(expected), windows_s)
            kind = TreeEngine if any(flow.branches for flow in scenario.listed_flows) else Engine
            self._engine = kind(timing.apply(scenario), seed, windows_s)
        self.optima = optima or optimum.solve_phases(expected)
        self.traces = self._engine.traces
        self._seed = seed
        self._interrupted = False

    @property
    def time_s(self) -> float:
        return self._engine.now

    def interrupt(self) -> None:
        """End the run after this sample. Safe in a signal handler."""
        self._interrupted = True

    def run(self, on_progress: Callable[[], None] = lambda: None) -> Result:
        samples = 0
        with _no_collection():
            while samples < len(self.traces.times_s) and not self._interrupted:
                self._engine.run_sample()
                samples += 1
                on_progress()
        traces = self.traces.first(samples)
        queue_delays, ends_s = self._engine.queue_delays, self._engine.ends_s
        summary = summarise(
            self.scenario, self.optima, traces, "simulator", queue_delays, ends_s, self._ideal
        )
        summary.seed, summary.lock_step = self._seed, self.scenario.lock_step
        if self._tick_s < TICK_S:
            summary.tick_s = self._tick_s
            summary.warnings += interval_notes(self.scenario)
        if samples < len(self.traces.times_s):
            summary.status = "interrupted"
        return Result(summary, dataclasses.replace(traces, pool=None))
