"""Runs several algorithms on one scenario, each with the best step that a search finds."""

from ofc.lab.comparison.choices import plan
from ofc.lab.comparison.runner import Comparison, Score, run

__all__ = ["Comparison", "Score", "plan", "run"]
