"""The optimum: the rates that maximise total utility, and the link prices that produce them."""

from ofc.lab.optimum.ideal import Ideal, play_ideal, solve
from ofc.lab.optimum.solver import (
    Optimum,
    demand_of,
    live_part,
    rtt_of,
    safe_step,
    solve_phase,
    solve_phases,
    unit_pps,
)

__all__ = [
    "Ideal",
    "Optimum",
    "demand_of",
    "live_part",
    "play_ideal",
    "rtt_of",
    "safe_step",
    "solve",
    "solve_phase",
    "solve_phases",
    "unit_pps",
]
