"""Simulates a scenario for every combination of some keys' values, with several seeds."""

from ofc.lab.sweeps.grid import MAX_RUNS, Grid
from ofc.lab.sweeps.keys import split_option
from ofc.lab.sweeps.runner import run
from ofc.lab.sweeps.table import Sweep, summary_table

__all__ = ["MAX_RUNS", "Grid", "Sweep", "run", "split_option", "summary_table"]
