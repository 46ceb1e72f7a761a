"""Measures a peer's silence."""

# A longer wait between two looks means that this process was suspended, not the peer quiet.
_SUSPENDED_S = 1.0


class IdleTimer:
    def __init__(self, now: float) -> None:
        self._since_s = self._looked_s = now

    def reset(self, now: float) -> None:
        self._since_s = self._looked_s = now

    def silent_s(self, now: float) -> float:
        """Call it at least once a second."""
        if now - self._looked_s > _SUSPENDED_S:
            self._since_s += now - self._looked_s
        self._looked_s = now
        return now - self._since_s
