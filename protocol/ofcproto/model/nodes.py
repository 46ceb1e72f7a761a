"""What a network file can say of a node besides its address."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NodeOptions:
    """The keys of a `[nodes.NAME]` table."""

    public_key: bytes | None = None
    relay: bool = True
    """False keeps the paths of other nodes from passing through this one."""
