"""Makes a scenario file from a published topology."""

from ofc.lab.importer.scenario import ImportOptions, import_topology

__all__ = ["ImportOptions", "import_topology"]
