"""Collects one file from one sender. The receiver asks for each chunk, so it sets the pace."""

import math
from collections import deque

from ofcproto.errors import PacketError
from ofcproto.membership.messages import CHUNK_BYTES, Chunk
from ofcproto.membership.signed import Rank

# The window starts at one chunk, which even the slowest link carries without harm to its flows.
_MAX_WINDOW = 16
_FIRST_TIMEOUT_S = 0.5
_MIN_TIMEOUT_S = 0.1
_MAX_TIMEOUT_S = 4.0


class Download:
    """Says which chunks to ask for and when to ask again, and joins them."""

    def __init__(self, rank: Rank) -> None:
        self.rank = rank
        self._size: int | None = None
        self._chunks: dict[int, bytes] = {}
        self._to_ask = deque([0])
        self._asked_s: dict[int, float] = {}
        self._repeated: set[int] = set()
        self._window = 1
        self._usual_timeout_s = self._timeout_s = _FIRST_TIMEOUT_S

    @property
    def deadline_s(self) -> float:
        return min(self._asked_s.values(), default=math.inf) + self._timeout_s

    @property
    def content(self) -> bytes | None:
        """The file, once all of it has come."""
        if self._size is None or len(self._chunks) * CHUNK_BYTES < self._size:
            return None
        return b"".join(data for _, data in sorted(self._chunks.items()))

    def due(self, now: float) -> list[int]:
        """The offsets to ask for now."""
        late = [offset for offset, at_s in self._asked_s.items() if now >= at_s + self._timeout_s]
        for offset in late:
            del self._asked_s[offset]
        if late:
            self._to_ask.extendleft(late)
            self._repeated.update(late)
            self._window = max(1, self._window // 2)
            self._timeout_s = min(2 * self._timeout_s, _MAX_TIMEOUT_S)
        offsets = []
        while self._to_ask and len(self._asked_s) < self._window:
            if (offset := self._to_ask.popleft()) not in self._chunks:
                self._asked_s[offset] = now
                offsets.append(offset)
        return offsets

    def add(self, chunk: Chunk, now: float) -> None:
        if self._size is None:
            self._size = chunk.size
            self._to_ask.extend(range(CHUNK_BYTES, chunk.size, CHUNK_BYTES))
        elif chunk.size != self._size:
            raise PacketError
        self._chunks[chunk.offset] = chunk.data
        if (asked_s := self._asked_s.pop(chunk.offset, None)) is None:
            return
        # Karn's rule: the answer to a repeated request does not tell the round trip.
        if chunk.offset not in self._repeated:
            self._usual_timeout_s = min(max(3 * (now - asked_s), _MIN_TIMEOUT_S), _MAX_TIMEOUT_S)
        self._timeout_s = self._usual_timeout_s
        self._window = min(self._window + 1, _MAX_WINDOW)
