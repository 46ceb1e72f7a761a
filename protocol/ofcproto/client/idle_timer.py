"""Measures a peer's silence."""

# A longer gap between two checks means that this process was suspended.
_SUSPENDED_S = 1.0


class IdleTimer:
    """The time since a peer last sent anything, less any time that we were suspended."""

    def __init__(self, now: float) -> None:
        self._since_s = self._checked_s = now

    def reset(self, now: float) -> None:
        self._since_s = self._checked_s = now

    def silent_s(self, now: float) -> float:
        """Call it at least once a second."""
        if now - self._checked_s > _SUSPENDED_S:
            self._since_s += now - self._checked_s
        self._checked_s = now
        return now - self._since_s
