"""Warnings that every connection or datagram could repeat."""

import logging
import time

log = logging.getLogger(__name__)

_QUIET_S = 60.0
# Bounds memory and the log, since a peer chooses some of the texts.
_MAX_TEXTS = 256


class WarningLimiter:
    """Logs each distinct warning at most once a minute."""

    def __init__(self) -> None:
        self._logged_s: dict[str, float] = {}

    def warn(self, text: str) -> None:
        now = time.monotonic()
        self._logged_s = {old: at for old, at in self._logged_s.items() if now - at < _QUIET_S}
        if text not in self._logged_s and len(self._logged_s) < _MAX_TEXTS:
            self._logged_s[text] = now
            log.warning("%s", text)
