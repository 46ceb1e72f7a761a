"""What a network file can say of a node besides its address."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NodeOptions:
    """The keys of a `[nodes.NAME]` table."""
