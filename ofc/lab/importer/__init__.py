"""Makes a scenario file from a published topology."""

from ofc.lab.importer.quantities import ImportOptions
from ofc.lab.importer.scenario import import_topology

__all__ = ["ImportOptions", "import_topology"]
