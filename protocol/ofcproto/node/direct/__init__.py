"""Links between nodes that cannot dial each other until a third has introduced them."""

from ofcproto.node.direct.candidates import Site
from ofcproto.node.direct.lifecycle import DirectLinks

__all__ = ["DirectLinks", "Site"]
