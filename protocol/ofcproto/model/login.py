"""How the lab logs in to a node's host."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Login:
    """One entry of a scenario's `[ssh]` table."""

    target: str
    """The destination argument of ssh."""
    program: str = ""
    """The path of `ofc` on the host. Empty means that the usual places are searched."""
