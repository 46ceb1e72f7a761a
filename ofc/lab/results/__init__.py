"""What a run of flows measured, how that compares with the optimum, and the files that keep it."""

from ofc.lab.results.result import Result

__all__ = ["Result"]
