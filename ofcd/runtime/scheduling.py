"""Has the kernel treat this process as a batch job while it moves bulk data.

A process that is woken normally takes the core from the one that woke it. Where daemons and clients
outnumber the cores, each then handles one train at a time with cold caches. Under SCHED_BATCH the
sender finishes its turn first. The share of the processor stays the same.
"""

import asyncio
import os
import sys
from contextlib import suppress

_PERIOD_S = 0.2
# In and out together. Below this rate, answering at once matters more.
_BULK_BYTES_PER_S = 50e6


class BatchPolicy:
    """Follows the bytes that are counted. It does nothing until `allow` is called."""

    def __init__(self) -> None:
        self._is_allowed = self._is_batch = self._is_watching = False
        self._bytes = 0

    def allow(self) -> None:
        """Only OFC's own commands call this. A policy that the user has chosen is kept."""
        self._is_allowed = sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_OTHER
        self._is_watching = False

    def count(self, size: int) -> None:
        """Call it for each long train."""
        self._bytes += size
        if self._is_allowed and not self._is_watching:
            self._watch()

    def _watch(self) -> None:
        self._is_watching, self._bytes = True, 0
        asyncio.get_running_loop().call_later(_PERIOD_S, self._review)

    def _review(self) -> None:
        is_bulk = self._bytes > _BULK_BYTES_PER_S * _PERIOD_S
        if is_bulk != self._is_batch and sys.platform == "linux":
            with suppress(OSError):  # a sandbox may forbid it
                policy = os.SCHED_BATCH if is_bulk else os.SCHED_OTHER
                os.sched_setscheduler(0, policy, os.sched_param(0))
        self._is_batch = self._is_watching = is_bulk
        if is_bulk:
            self._watch()


batch_policy = BatchPolicy()
