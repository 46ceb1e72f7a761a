"""The daemon at the far end of a link. Parts that the simulator runs too are in `ofcproto.link`."""

from ofcproto.node.neighbour.address import Reach
from ofcproto.node.neighbour.neighbour import Neighbour
from ofcproto.node.neighbour.table import NeighbourTable

__all__ = ["Neighbour", "NeighbourTable", "Reach"]
