"""Lets a result that an earlier release pickled find its classes, whose modules have moved."""

import importlib
import sys

_MODULES = {
    "class_summary": "results.summary",
    "completions": "results.completions",
    "response": "dynamics.response",
    "summary": "results.summary",
    "theory.convergence": "results.convergence",
    "theory.stability": "dynamics.stability",
    "totals": "results.totals",
    "traces": "results.traces",
}
for old, new in _MODULES.items():
    sys.modules[f"ofc.lab.{old}"] = importlib.import_module(f"ofc.lab.{new}")
