"""Resolves host names in the background, so that a slow or absent resolver delays nothing else."""

import math
import threading
import time
from collections import deque
from collections.abc import Iterable

from ofcd.runtime.resolver import Resolved, resolve
from ofcproto.errors import InputError, quote
from ofcproto.names import Address

_MAX_THREADS = 32

Answer = tuple[Resolved, ...] | str
"""A host's addresses, or why there are none."""


def _look_up(address: Address) -> Answer:
    try:
        return tuple(resolve(address))
    except InputError as error:
        return str(error)


class NameCache:
    """The latest answer for each name. When the resolver fails, the last good answer stays."""

    def __init__(self) -> None:
        self._answers: dict[Address, Answer] = {}
        self._answered_s: dict[Address, float] = {}
        self._waiting: deque[Address] = deque()
        self._unanswered: set[Address] = set()
        self._threads = 0
        self._changed = threading.Condition()

    def get(self, address: Address) -> Answer:
        """Never blocks."""
        if address.ip:
            return _look_up(address)
        return (
            self._answers.get(address) or f"the resolver has not found {quote(address.host)} yet."
        )

    def refresh(self, addresses: Iterable[Address], max_age_s: float = 0.0) -> None:
        """Start to look up those names whose answers are older than this."""
        with self._changed:
            oldest_s = time.monotonic() - max_age_s
            for address in set(addresses) - self._unanswered:
                if self._answered_s.get(address, -math.inf) > oldest_s or address.ip:
                    continue
                self._unanswered.add(address)
                self._waiting.append(address)
                if self._threads < _MAX_THREADS:
                    # A daemon thread, since a lookup must not hold up the exit.
                    threading.Thread(target=self._work, name="resolver", daemon=True).start()
                    self._threads += 1

    def wait(self, timeout_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._unanswered, timeout_s)

    def _work(self) -> None:
        while address := self._take():
            answer = _look_up(address)
            with self._changed:
                if isinstance(answer, tuple) or not isinstance(self._answers.get(address), tuple):
                    self._answers[address] = answer
                self._answered_s[address] = time.monotonic()
                self._unanswered.remove(address)
                self._changed.notify_all()

    def _take(self) -> Address | None:
        with self._changed:
            if self._waiting:
                return self._waiting.popleft()
            self._threads -= 1
            return None
