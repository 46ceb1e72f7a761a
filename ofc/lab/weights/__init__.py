"""Finds the weights under which a wanted allocation is the optimum."""

from ofc.lab.weights.inverse import Weighting, find_weights

__all__ = ["Weighting", "find_weights"]
