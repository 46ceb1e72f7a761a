"""The numbers that stand for a whole run in a comparison or a sweep."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit

from ofc.lab.results.result import Result
from ofc.lab.results.summary import PhaseSummary, Summary, samples_within

Values = dict[str, float | None]
"""By the keys of MEASURES. None means that a run has no such value."""


@dataclass(frozen=True)
class Measure:
    """How a number is shown: its title, and the unit in which `scale` times it is."""

    title: str
    unit: str = ""
    scale: float = 1.0

    @property
    def label(self) -> str:
        return f"{self.title} ({self.unit})" if self.unit else self.title


@dataclass(frozen=True)
class Estimate:
    """A mean over seeds, and half the width of its 95% confidence interval if there are several."""

    mean: float
    margin: float | None

    @classmethod
    def of(cls, values: Sequence[float | None]) -> Self | None:
        """Student's interval.

        None if a value is missing: the mean of only the runs that settled would flatter a law.
        """
        known = [value for value in values if value is not None]
        if not known or len(known) < len(values):
            return None
        if (count := len(known)) == 1:
            return cls(known[0], None)
        margin = float(stdtrit(count - 1, 0.975)) * statistics.stdev(known) / math.sqrt(count)
        return cls(statistics.fmean(known), margin)


MEASURES = {
    "utilisation": Measure("Utilisation", "%", 100),
    "delivered_bps": Measure("Delivered, all flows", "Mbit/s", 1e-6),
    "queue_p50_ms": Measure("Queue, median", "ms"),
    "queue_p95_ms": Measure("Queue, 95th pct.", "ms"),
    "loss": Measure("Loss", "%", 100),
    "jain": Measure("Jain's index"),
    "worst_error": Measure("Worst error", "%", 100),
    "median_settle_s": Measure("Median settling", "s"),
    "worst_settle_s": Measure("Worst settling", "s"),
    "completed_flows": Measure("Flows completed"),
    "unfinished_flows": Measure("Flows unfinished"),
    "completion_mean_s": Measure("Completion time, mean", "s"),
    "completion_p95_s": Measure("Completion time, 95th pct.", "s"),
    "completion_p99_s": Measure("Completion time, 99th pct.", "s"),
    "slowdown_p50": Measure("Completion time over the ideal, median"),
    "overload": Measure("Data that arrived too soon", "%", 100),
    "revenue_per_s": Measure("Revenue", "per second"),
    "share_of_bound": Measure("Revenue over its bound", "%", 100),
}


def measured_phases(summary: Summary) -> list[PhaseSummary]:
    """The phases that have flows and hold at least one whole sample."""
    phases = (phase for phase in summary.phases if phase.flows)
    return [p for p in phases if samples_within(p.start_s, p.end_s, summary.sample_s)]


def steady_phases(summary: Summary) -> list[PhaseSummary]:
    """The measured phases whose optimum stands still, so that a law can settle at it."""
    return [phase for phase in measured_phases(summary) if phase.outcome != "varying"]


def used_links(summary: Summary) -> list[str]:
    """The links and shared lines that some flow crosses."""
    crossed = {label for path in summary.paths.values() for label in path}
    crossed |= {k for p in summary.phases for k, link in p.links.items() if link.optimal_load_bps}
    return [label for label in summary.phases[0].links if label in crossed]


def measure(result: Result) -> Values:
    summary = result.summary
    assert summary.totals
    flows = summary.totals.flows.values()
    links = [summary.totals.links[label] for label in used_links(summary)]
    phases = steady_phases(summary)
    errors = [abs(f.error) for p in summary.phases for f in p.flows.values() if f.error is not None]
    settles_s = [math.inf if p.settle_s is None else p.settle_s for p in phases] or [math.inf]
    values = {
        "utilisation": _utilisation(summary),
        "delivered_bps": _delivered_bps(result),
        "queue_p50_ms": max((link.queue_p50_ms for link in links), default=None),
        "queue_p95_ms": max((link.queue_p95_ms for link in links), default=None),
        "loss": statistics.fmean(flow.loss for flow in flows) if flows else None,
        "jain": summary.totals.stated_jain or summary.totals.jain,
        "worst_error": max(errors, default=None),
        "median_settle_s": statistics.median_high(settles_s),
        "worst_settle_s": max(settles_s),
    }
    if pooled := summary.totals.completions:
        values |= {
            "completed_flows": pooled.completed,
            "completion_mean_s": pooled.completion_mean_s,
            "completion_p95_s": pooled.completion_p95_s,
            "slowdown_p50": pooled.slowdown_p50,
            "unfinished_flows": pooled.unfinished,
            "completion_p99_s": pooled.completion_p99_s,
            "overload": summary.overload or 0.0,
        }
    return finite(values)


def finite(values: Values) -> Values:
    return {k: float(v) if v is not None and math.isfinite(v) else None for k, v in values.items()}


def _delivered_bps(result: Result) -> float:
    """Over the whole run, whenever each flow was active."""
    return float(np.nansum(result.traces.flows["received_bps"], axis=0).mean())


def _utilisation(summary: Summary) -> float | None:
    """What arrived over what could have, on the links that the optimum fills.

    A steady phase counts its last quarter. Under a trace, the whole run counts.
    """
    assert summary.totals
    whole_run = {label: link.utilisation for label, link in summary.totals.links.items()}
    shares = [
        whole_run[label] if phase.outcome == "varying" else link.utilisation
        for phase in measured_phases(summary)
        for label, link in phase.links.items()
        if link.optimal_price > 0
    ]
    if known := [share for share in shares if share is not None]:
        return statistics.fmean(known)
    return max((share for share in whole_run.values() if share is not None), default=None)
