"""Moved to `ofc.lab.scenarios.timing`."""

from ofc.lab.scenarios.timing import HOP_S as HOP_S
