"""The lab: solves, simulates and compares scenarios. docs/lab/sweeps.md describes these names."""

from ofc.lab import moved as moved
from ofc.lab.api import compare, find_weights, overlay, replay, simulate, solve, stability, sweep
from ofc.lab.comparison import Comparison
from ofc.lab.dynamics.response import Response, frequency_response
from ofc.lab.dynamics.stability import Stability
from ofc.lab.optimum import Optimum
from ofc.lab.results.folder import save
from ofc.lab.results.result import Result
from ofc.lab.scenarios.documents import load, parse
from ofc.lab.sweeps import Sweep
from ofc.lab.weights import Weighting
from ofcproto.errors import InputError, OfcError, RunError
from ofcproto.model.scenario import Scenario

__all__ = [
    "Comparison",
    "InputError",
    "OfcError",
    "Optimum",
    "Response",
    "Result",
    "RunError",
    "Scenario",
    "Stability",
    "Sweep",
    "Weighting",
    "compare",
    "find_weights",
    "frequency_response",
    "load",
    "overlay",
    "parse",
    "replay",
    "save",
    "simulate",
    "solve",
    "stability",
    "sweep",
]
