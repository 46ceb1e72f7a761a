"""Moved to `ofc.lab.results.traces`."""

from ofc.lab.results.traces import MAX_ROWS

__all__ = ["MAX_ROWS"]
