"""The optimum: the rates that maximise total utility, and the link prices that produce them."""

from ofc.lab.optimum.solver import (
    Optimum,
    demand_of,
    rtt_of,
    safe_step,
    solve,
    solve_phase,
    unit_pps,
)

__all__ = ["Optimum", "demand_of", "rtt_of", "safe_step", "solve", "solve_phase", "unit_pps"]
