"""Finds, reads and prepares the scenarios that the rest of the lab works on."""

from ofc.lab.scenarios.documents import load
from ofc.lab.scenarios.files import locate, shipped

__all__ = ["load", "locate", "shipped"]
