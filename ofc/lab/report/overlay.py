"""Several runs in one figure, such as the simulator's and the daemons'."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ofc.lab.report import canvas, figures, sums, wording, workloads
from ofc.lab.report.canvas import COLOURS, DASHED, INK
from ofc.lab.results.measures import used_links
from ofc.lab.results.result import Result
from ofc.lab.results.traces import Series
from ofcproto.errors import InputError, quote
from ofcproto.model.network import describe_parameters

Runs = Mapping[str, Result]

# Flows or links beyond this many would hide each other. Each gets a panel, and each run a colour.
_MAX_PANELS = 4


def named(results: Sequence[Result]) -> dict[str, Result]:
    """Each run under the first of its facts that tells it from the others."""
    summaries = [result.summary for result in results]
    settings = [describe_parameters(summary.parameters) for summary in summaries]
    facts = [
        (
            "simulator" if s.on == "simulator" else "daemons",
            s.algorithm,
            ", ".join(each for each in own if any(each not in other for other in settings)),
            s.scenario,
            f"seed {s.seed}",
            wording.place(s),
        )
        for s, own in zip(summaries, settings, strict=True)
    ]
    for names in zip(*facts, strict=True):
        if len(set(names)) == len(results) and all(names):
            return dict(zip(names, results, strict=True))
    return {f"run {number}": result for number, result in enumerate(results, start=1)}


def of(runs: Runs) -> canvas.Figures:
    if not 1 <= len(runs) <= len(COLOURS):
        raise InputError(f"there are {len(runs)} runs, and one figure holds 1 to {len(COLOURS)}.")
    runs = {label: sums.summed(result) for label, result in runs.items()}
    first = next(iter(runs.values()))
    for label, result in runs.items():
        if set(result.traces.flows.names).isdisjoint(first.traces.flows.names):
            raise InputError(
                f"the run {quote(label)} has none of the first run's flows. "
                "Overlay runs whose flows have the same names."
            )
    found: canvas.Figures = {
        "rates": lambda: _over_time(runs, "Receive rate", "flows", "received_bps", "optimal_bps"),
        "prices": lambda: _over_time(runs, "Price", "links", "price", "optimal_price"),
        "queues": lambda: _over_time(runs, "Queue", "links", "queue_ms", None),
    }
    if any(workloads.completions(result.summary).size for result in runs.values()):
        summaries = {label: result.summary for label, result in runs.items()}
        found["completions"] = lambda: workloads.draw_together(summaries, _caption(runs))
    return found


def _caption(runs: Runs) -> str:
    return ", ".join(dict.fromkeys(result.summary.scenario for result in runs.values()))


def _largest(runs: Runs, kind: str, column: str) -> tuple[list[str], int]:
    """The flows or links that get a panel, and how many there are in all."""
    totals: dict[str, float] = {}
    for result in runs.values():
        series: Series = getattr(result.traces, kind)
        used = set(used_links(result.summary) if kind == "links" else series.names)
        for name, total in zip(series.names, np.nansum(series[column], axis=1), strict=True):
            if name in used:
                totals[name] = totals.get(name, 0.0) + total
    chosen = sorted(totals, key=lambda name: -totals[name])[:_MAX_PANELS]
    return [name for name in totals if name in chosen], len(totals)


def _over_time(runs: Runs, title: str, kind: str, column: str, optimal: str | None) -> Figure:
    names, count = _largest(runs, kind, column)
    some = f": the {len(names)} highest of {count} {kind}" if count > len(names) else ""
    figure, panels = canvas.panels(len(names), _caption(runs) + some)
    if len(names) > 1 and not canvas.is_narrow():
        figure.set_figheight(0.75 * figure.get_figheight())
    longest = max((result.summary for result in runs.values()), key=lambda s: s.duration_s)
    size = figures.rate_unit(longest)[0] if kind == "flows" else 1.0
    keys: dict[str, Line2D] = {}
    for axes, name in zip(panels, names, strict=True):
        keys |= _draw_runs(axes, runs, kind, name, (column, optimal), size)
        axes.set_title(f"{title} of {canvas.label(name)}")
        if kind == "flows":
            figures.rate_axis(axes, longest)
        else:
            axes.set_ylabel("price" if optimal else "ms")
        figures.time_axis(axes, longest, labelled=axes is panels[-1])
    entries: canvas.Entries = [(line, label) for label, line in keys.items()]
    canvas.legend(panels[0 if canvas.fits_beside(entries) else -1], entries)
    return figure


def _draw_runs(
    axes: Axes, runs: Runs, kind: str, name: str, columns: tuple[str, str | None], size: float
) -> dict[str, Line2D]:
    """One flow or link in every run. If their optima differ, each is in its run's colour."""
    keys, optima = {}, []
    for place, (label, result) in enumerate(runs.items()):
        if name not in (series := getattr(result.traces, kind)).names:
            continue
        values = series.of(name)
        # Rates are means over a sample, which belong at its middle.
        times_s = series.times_s - (result.summary.sample_s / 2 if kind == "flows" else 0.0)
        # Later lines are thinner, so that runs which agree all stay visible.
        width = 2.6 - 1.6 * place / max(len(runs) - 1, 1)
        (keys[label],) = axes.plot(times_s, values[columns[0]] / size, c=COLOURS[place], lw=width)
        if columns[1] and np.isfinite(values[columns[1]]).any():
            optima.append((times_s, values[columns[1]] / size, COLOURS[place]))
    if optima:
        levels = [np.unique(each[np.isfinite(each)]) for _, each, _ in optima]
        if all(x.shape == levels[0].shape and np.allclose(x, levels[0], atol=0) for x in levels):
            optima = [(*optima[0][:2], INK)]
        for times_s, level, colour in optima:
            axes.plot(times_s, level, c=colour, lw=1, ls=DASHED, drawstyle="steps-mid", zorder=3)
        keys["optimum"] = canvas.key_line(DASHED)
        # One spike must not flatten the rest.
        known = np.concatenate([level[level > 0] for _, level, _ in optima])
        if known.size:
            axes.set_ylim(top=min(axes.get_ylim()[1], 4 * np.percentile(known, 80)))
    axes.set_ylim(bottom=-0.02 * axes.get_ylim()[1])
    return keys
