"""The papers' bounds on the step, which assume lock-step, and what is left of them under delay.

If a link acts on prices that are at most d updates old, the error in its gradient is at most the
Lipschitz constant times the last d steps. The descent lemma then holds for a step that is divided
by 2d + 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ofc.lab.optimum import Optimum
from ofc.lab.theory.attraction import best_step
from ofc.lab.theory.loops import Loop, loops_of
from ofcproto.errors import quote
from ofcproto.laws import Gradient, Inexact, Proximal
from ofcproto.model.scenario import Scenario
from ofcproto.units import format_time


class StepBound(NamedTuple):
    """The bound of the scenario's own algorithm."""

    step: float
    """The largest that any link in use takes."""
    in_lock_step: float
    as_run: float | None
    """None if there is a delay, and no theorem for it."""
    delay: int
    """In intervals."""
    cause: str
    """Of the delay. Empty if there is none."""


def step_bound(scenario: Scenario, optima: Sequence[Optimum]) -> StepBound | None:
    """None for a law that the papers give no bound."""
    network = scenario.network
    algorithm = network.control.algorithm
    bounded = [
        (optimum, bound) for optimum in optima if (bound := _in_lock_step(scenario, optimum))
    ]
    if not bounded:
        return None
    used = {
        k for o, _ in bounded for flow in o.phase.flows for path in flow.resources for k in path
    }
    laws = [algorithm.changed(link.control) for link in used]
    steps = [each.step for each in laws if isinstance(each, Gradient | Inexact | Proximal)]
    interval_s = min(each.link_interval_s(1) for each in laws)
    slowest = [
        (max(loops, key=lambda loop: loop.delay(interval_s)), bound)
        for optimum, bound in bounded
        if (loops := list(loops_of(scenario, optimum)))
    ]
    loop, bound = min(slowest, key=lambda pair: pair[1] / (2 * pair[0].delay(interval_s) + 1))
    as_run: float | None = bound / (2 * loop.delay(interval_s) + 1)
    if isinstance(algorithm, Proximal):
        loop = max((loop for loop, _ in slowest), key=lambda loop: loop.delay(interval_s))
        as_run = None if loop.delay(interval_s) else as_run
    delay = loop.delay(interval_s)
    return StepBound(
        max(steps),
        min(bound for _, bound in bounded),
        as_run,
        delay,
        _cause(loop, delay, interval_s) if delay else "",
    )


def _in_lock_step(scenario: Scenario, optimum: Optimum) -> float | None:
    algorithm = scenario.network.control.algorithm
    if isinstance(algorithm, Proximal):
        own = (algorithm.changed(flow.control) for flow in optimum.phase.flows)
        bounds = (each.step_bound(optimum.crowding, each.updates) for each in own)
        return min(bounds) if optimum.crowding else None
    if isinstance(algorithm, Inexact):
        return (best := best_step(scenario.network, [optimum])) and 2 * best
    return optimum.safe_step if isinstance(algorithm, Gradient) else None


def _cause(loop: Loop, delay: int, interval_s: float) -> str:
    def time(time_s: float) -> str:
        return format_time(float(f"{time_s:.3g}"))

    parts = [f"{'updates' if loop.lock_step else 'probes'} every {time(loop.gap_s)}"]
    if loop.rtt_s:
        parts.append(f"has a round trip of {time(loop.rtt_s)}")
    if loop.spread_s:
        parts.append(f"can meet {time(loop.spread_s)} of queues and jitter")
    if max(loop.windows) > 1:
        parts.append("is averaged over several updates")
    if loop.is_measured and not loop.lock_step:
        parts.append("is measured over a whole interval")
    listed = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
    return (
        f"a link's feedback has a delay of up to {delay} interval{'s' if delay > 1 else ''} of "
        f"{time(interval_s)}, because {quote(loop.flow.name)} {listed}"
    )
