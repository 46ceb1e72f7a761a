"""Moved to `ofc.lab.scenarios.timing`."""

from ofc.lab.scenarios.timing import HOP_S, Timing, alone_s

__all__ = ["HOP_S", "Timing", "alone_s"]
