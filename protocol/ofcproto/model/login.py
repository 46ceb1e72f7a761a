"""How the lab logs in to a node's host."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Login:
    """One entry of a scenario's `[ssh]` table."""

    target: str
    """The destination argument of ssh: a host, perhaps after `user@`, with no port or brackets."""
    program: str = ""
    """The path of `ofc` on the host. Empty means that the usual places are searched."""
    port: int | None = None
    """None leaves it to ssh's own configuration."""

    @property
    def options(self) -> list[str]:
        """The options of ssh that go with the target."""
        return ["-p", str(self.port)] if self.port else []

    def __str__(self) -> str:
        """The target as `[ssh]` takes it."""
        if not self.port:
            return self.target
        user, at, host = self.target.rpartition("@")
        return f"{user}{at}{f'[{host}]' if ':' in host else host}:{self.port}"
