"""Admission and routing of calls. The names here are public; docs/lab/calls.md shows them."""

from ofc.lab.calls.api import save, simulate, solve
from ofc.lab.calls.bound import Bound
from ofc.lab.calls.results import CallResult

__all__ = ["Bound", "CallResult", "save", "simulate", "solve"]
