"""The simulator: runs a scenario with the daemon's own control code on a virtual clock."""

from ofc.lab.simulation.runner import Simulation

__all__ = ["Simulation"]
