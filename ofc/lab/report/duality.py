"""Total utility and the dual function, and how fast they close in on the optimum."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ofc.lab.optimum.problem import Floats
from ofc.lab.report import canvas, figures
from ofc.lab.report.canvas import COLOURS, DASHED, DOTTED, INK, Entries
from ofc.lab.report.wording import caption
from ofc.lab.results.result import Result
from ofc.lab.results.summary import samples_within

# Below this share of the values that it is the difference of, an excess is rounding error.
_ROUNDING = 1e-13
# The radii of more phases would overlap.
_MAX_LABELS = 6
# The share of the axis that is added above the curves, for the radii.
_HEADROOM = 0.2


def is_shown(result: Result) -> bool:
    """`auto` keeps headroom and does not descend the dual function, so the figure is not for it."""
    has_values = bool(np.isfinite(result.duality()["utility"]).any())
    return has_values and result.summary.algorithm != "auto"


def draw(result: Result) -> Figure:
    summary, values = result.summary, result.duality()
    lower = [key for key in ("excess", "lyapunov") if (values[key] > 0).any()]
    figure, panels = canvas.panels(1 + len(lower), caption(summary))
    times_s = values["time_s"] - summary.sample_s / 2
    entries: Entries = []
    for key, text, style in (
        ("dual", "dual function", {"color": COLOURS[1]}),
        ("utility", "total utility", {"color": COLOURS[0]}),
        ("optimal_utility", "optimum", {"color": INK, "linestyle": DASHED, "linewidth": 1}),
    ):
        if np.isfinite(values[key]).any():
            (line,) = panels[0].plot(times_s, values[key])
            line.set(**style)
            entries.append((line, text))
    if np.isfinite(values["gap"]).any():
        band = panels[0].fill_between(times_s, values["utility"], values["dual"])
        band.set(color=COLOURS[1], alpha=0.2, linewidth=0)
        entries.append((band, "duality gap"))
    panels[0].set(title="Total utility", ylabel="utility")
    canvas.legend(panels[0], entries)
    for key, axes in zip(lower, panels[1:], strict=True):
        if key == "excess":
            _draw_descent(axes, result, times_s)
        else:
            axes.semilogy(times_s, _above(values[key], _ROUNDING * np.nanmax(values[key])))
            axes.lines[0].set_color(COLOURS[2])
            axes.set(title="Lin and Shroff's Lyapunov function", ylabel="V")
        canvas.label_log_axis(axes.yaxis)
    for axes in panels:
        figures.time_axis(axes, summary, labelled=axes is panels[-1])
    return figure


def _above(values: Floats, floor: Floats | float) -> Floats:
    return np.where(values > floor, values, np.nan)


def _radius(radius: float) -> str:
    """With two digits of its distance from 1, which is what tells one radius from another."""
    decimals = 1 - math.floor(math.log10(abs(1 - radius) or 1))
    return f"{radius:.{max(decimals, 3)}f}"


def _draw_descent(axes: Axes, result: Result, times_s: Floats) -> None:
    summary, values = result.summary, result.duality()
    excess = _above(values["excess"], _ROUNDING * np.abs(values["optimal_utility"]))
    lines = {"measured": axes.semilogy(times_s, excess, color=COLOURS[1])[0]}
    low, high = axes.get_ylim()
    axes.set_ylim(low, high * (high / low) ** _HEADROOM)
    for phase in summary.phases:
        if not (theory := phase.convergence):
            continue
        span = [phase.start_s, phase.end_s]
        if level := theory.attraction_excess:
            (lines["attraction region"],) = axes.plot(span, [level] * 2, color=INK, lw=1)
        radius, interval_s = theory.spectral_radius, theory.interval_s
        if not (radius and interval_s):
            continue
        samples = samples_within(phase.start_s, phase.end_s, summary.sample_s)
        own_s, own = (each[samples.start : samples.stop] for each in (times_s, excess))
        # The excess is quadratic in the error, unless a flow's choice of paths puts a corner in it.
        is_smooth = not any(flow.paths for flow in phase.flows.values())
        if is_smooth and theory.measured_radius and radius < 1 and np.isfinite(own).any():
            logs = np.log(own)
            # The line meets the curve where that first gets half-way to its usual level.
            middle = np.argmax(logs <= (np.nanmax(logs) + np.nanmedian(logs)) / 2)
            powers = logs[middle] + 2 * np.log(radius) * (own_s - own_s[middle]) / interval_s
            shown = np.exp(np.where(powers < np.nanmax(logs), powers, np.nan))
            (lines["linearised"],) = axes.plot(own_s, shown, color=INK, linestyle=DOTTED)
        if len(summary.phases) <= _MAX_LABELS:
            measured = theory.measured_radius and f"\nmeasured {_radius(theory.measured_radius)}"
            axes.annotate(
                f"radius {_radius(radius)}{measured or ''}",
                (phase.end_s, 1),
                (-3, -3),
                xycoords=("data", "axes fraction"),
                textcoords="offset points",
                ha="right",
                va="top",
                fontsize="small",
            )
    axes.set(title="The dual function's descent", ylabel="dual function less optimum")
    canvas.legend(axes, [(line, text) for text, line in lines.items()])
