"""The contents of `summary.json`: each phase's measurements beside its optimum."""

import math
from typing import Literal

from msgspec import Struct

from ofc.lab.results.convergence import Convergence
from ofc.lab.results.totals import Totals
from ofcproto.wire.messages import Positive, Setting

FORMAT = 1
SETTLED_WITHIN = 0.10

Outcome = Literal["settled", "unsettled", "diverged", "varying", "unmeasured"]
# What sources hear under a law with no prices: a chart's title, and the quantity.
SIGNALS = {
    "count": ("Congested links on each path", "mean count"),
    "offer": ("The least rate that each path offers", "offer in units"),
}


class PathSummary(Struct, frozen=True):
    """The optimal and measured rate and price of one path of a multipath flow, in one phase."""

    nodes: tuple[str, ...]
    optimal_bps: float
    measured_bps: float | None
    optimal_price: float
    measured_price: float | None


class FlowSummary(Struct, frozen=True):
    """The optimal and measured rate and path price of one flow, in one phase."""

    optimal_bps: float
    measured_bps: float | None
    optimal_price: float
    measured_price: float | None
    paths: tuple[PathSummary, ...] = ()
    """Empty for a flow with a single path."""
    split_is_unique: bool = True
    receivers: dict[str, bool] = {}
    """Of a flow with several: whether each can be reached. The one that got least is measured."""

    @property
    def error(self) -> float | None:
        """The measured rate's error, relative to the optimum."""
        if self.measured_bps is None or not self.optimal_bps:
            return None
        return self.measured_bps / self.optimal_bps - 1


class ClassSummary(Struct, frozen=True):
    """The optimal and measured rate of one class at one link, and its optimal price there."""

    optimal_bps: float
    measured_bps: float | None
    """What the sinks received of the class's flows that cross the link."""
    optimal_price: float
    price_is_unique: bool
    capped_by: str
    """The class whose maximum rate holds this one. Empty if none does."""


class LinkSummary(Struct, frozen=True):
    """The optimal and measured load and price of one link, in one phase."""

    capacity_bps: float
    """The capacity that the optimum uses: the lower of the configured and the emulated rate."""
    optimal_load_bps: float
    measured_load_bps: float | None
    optimal_price: float
    measured_price: float | None
    price_is_unique: bool
    attraction_bps: tuple[float, float] | None = None
    """Under inexact prices, the loads to which the link keeps returning."""
    configured_bps: float | None = None
    learnt_bps: float | None = None
    utilisation: float | None = None
    """The data that arrived over what the link could have carried, in the last quarter."""
    classes: dict[str, ClassSummary] = {}
    """Empty unless the phase's links are divided between classes."""


class PhaseSummary(Struct, frozen=True):
    """One phase of a run: whether and when it settled, and its flows and links."""

    start_s: float
    end_s: float
    settle_s: float | None
    outcome: Outcome
    flows: dict[str, FlowSummary]
    links: dict[str, LinkSummary]
    convergence: Convergence | None = None
    """None where there is no one dual function, as with classes, TCP or a varying optimum."""


class Summary(Struct, kw_only=True):
    """A whole run: what was run and where, how it ended, and its phases."""

    format: int = FORMAT
    version: str
    scenario: str
    description: str
    on: str
    speed: float = 1.0
    seed: int | None = None
    lock_step: bool = False
    tick_s: float | None = None
    """The resolution of the simulated hosts' timers, if it was finer than a real host's."""
    machine: str = ""
    algorithm: str
    parameters: dict[str, Setting]
    has_prices: bool = True
    signal: Literal["count", "offer"] = "count"
    """What sources hear if it is no price: the congested links, or the rate that they offer."""
    shows_queue: bool = False
    unit_bps: Positive
    unit_in_packets: bool
    packet_size: int
    sample_s: Positive
    duration_s: Positive
    completed_s: float
    status: str = "complete"
    error: str | None = None
    kept_up: bool = True
    overload: float | None = None
    """The largest share of its data that a link with no emulated rate passed too soon."""
    warnings: list[str] = []
    paths: dict[str, list[str]]
    """Each flow's links."""
    path_counts: dict[str, int] = {}
    """The number of paths of each flow that has several."""
    tcp: dict[str, str] = {}
    """The congestion control of each flow that was the kernel's TCP."""
    classes: dict[str, str] = {}
    """Each flow's class. Empty if the scenario names none."""
    phases: list[PhaseSummary]
    totals: Totals | None = None
    """None in a folder that was written before there were totals."""


def samples_within(start_s: float, end_s: float, sample_s: float) -> range:
    """The samples that lie wholly inside a stretch of time."""
    return range(math.ceil(start_s / sample_s - 1e-6), math.floor(end_s / sample_s + 1e-6))


def last_quarter(start_s: float, end_s: float, sample_s: float) -> slice:
    """The samples that count as a phase's measurement; at least one, if the phase holds any."""
    whole = samples_within(start_s, end_s, sample_s)
    first = samples_within(end_s - (end_s - start_s) / 4, end_s, sample_s).start
    return slice(max(whole.start, min(first, whole.stop - 1)), whole.stop)
