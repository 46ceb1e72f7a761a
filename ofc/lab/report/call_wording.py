"""The words and tables that the terminal and the page share."""

from collections.abc import Callable

from ofc.lab.calls.summary import CallPhaseSummary, CallSummary
from ofc.lab.report.wording import Rows, in_phase, rate, route, span
from ofcd.runtime.console import number

_LOSSES = (">to refuse", ">refused", ">blocked")
CLASS_HEADERS = ("phase", "class", ">revenue bound", ">earned", *_LOSSES)
ROUTE_HEADERS = ("phase", "class", "path", ">best probability", ">learnt")
_LOADS = (">capacity", ">load at the bound", ">carried")
LINK_HEADERS = ("phase", "link", *_LOADS, ">price at the bound", ">learnt")


def share(value: float | None) -> str:
    return "-" if value is None else f"{max(0.0, value):.1%}"


def verdicts(summary: CallSummary) -> list[str]:
    return [
        f"{span(phase)}: revenue of {number(phase.measured_revenue_per_s)} a "
        f"second in the last quarter, which is {share(phase.share_of_bound)} of the bound."
        for phase in summary.phases
        if phase.share_of_bound is not None
    ]


def richest(phase: CallPhaseSummary, maximum: int) -> list[str]:
    """A phase's classes; if they are more than `maximum`, those with the most revenue."""
    if len(phase.classes) <= maximum:
        return list(phase.classes)
    return sorted(phase.classes, key=lambda name: -phase.classes[name].bound_revenue_per_s)[
        :maximum
    ]


def class_rows(summary: CallSummary, phase: CallPhaseSummary, maximum: int) -> Rows:
    rows = []
    for name in richest(phase, maximum):
        each = phase.classes[name]
        revenues = map(number, (each.bound_revenue_per_s, each.measured_revenue_per_s))
        losses = map(share, (1 - sum(each.bound_probabilities), each.refused, each.blocked))
        rows.append([name, *revenues, *losses])
    return in_phase(phase, rows, len(phase.classes) - maximum, "smaller classes")


def route_rows(summary: CallSummary, phase: CallPhaseSummary, maximum: int) -> Rows:
    rows = []
    for name in richest(phase, maximum):
        each = phase.classes[name]
        for index, nodes in enumerate(summary.paths[name]):
            learnt = each.measured_probabilities[index] if each.measured_probabilities else None
            best = each.bound_probabilities[index]
            rows.append(["" if index else name, route(nodes), share(best), share(learnt)])
    return in_phase(phase, rows, len(phase.classes) - maximum, "smaller classes")


def link_rows(summary: CallSummary, phase: CallPhaseSummary, maximum: int) -> Rows:
    links = list(phase.links.items())
    if len(links) > maximum:
        links = sorted(links, key=lambda item: -item[1].bound_price)[:maximum]
    rows = [
        [
            label,
            *map(rate, (link.capacity_bps, link.bound_load_bps, link.measured_load_bps)),
            *map(number, (link.bound_price, link.measured_price)),
        ]
        for label, link in links
    ]
    return in_phase(phase, rows, len(phase.links) - maximum, "cheaper links")


RowsOf = Callable[[CallSummary, CallPhaseSummary, int], Rows]
