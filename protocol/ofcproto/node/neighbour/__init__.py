"""The daemon at the far end of a link. Who and where it is, is in `ofcproto.peer`."""

from ofcproto.node.neighbour.neighbour import Neighbour
from ofcproto.node.neighbour.table import NeighbourTable

__all__ = ["Neighbour", "NeighbourTable"]
