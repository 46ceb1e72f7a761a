"""Admission and routing of calls. The names here are public; docs/lab/calls.md shows them."""

from ofc.lab.calls.bound import Bound, solve
from ofc.lab.calls.results import CallResult
from ofc.lab.calls.simulation import simulate
from ofc.lab.results.folder import save

__all__ = ["Bound", "CallResult", "save", "simulate", "solve"]
